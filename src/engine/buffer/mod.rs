//! Byte buffers that come from a per-thread pool and go back to it.
#![allow(unsafe_code)]

pub(crate) mod owner;
pub(crate) mod pool;

use alloc::vec::Vec;
use core::mem;
use core::ops::{Deref, DerefMut};

/// How far into its allocation a large buffer begins.
///
/// Allocators put large blocks at the very start of a page, and so does the kernel with socket
/// data. AMD's Zen copies at half speed or less between two such places, which made an echo of
/// 1 MiB cost half as much again.
pub(crate) const SKEW: usize = 2032;

#[inline]
const fn skew_for(capacity: usize) -> usize {
    if capacity > 32 << 10 { SKEW } else { 0 }
}

/// A `Vec<u8>` that remembers how much of its spare capacity was ever written, so that a reader
/// can be lent that space without zeroing it again.
#[derive(Default)]
pub(crate) struct Buffer {
    /// The contents, behind `skew` bytes that mean nothing.
    bytes: Vec<u8>,
    /// Bytes below this offset are initialized, as are those below `bytes.len()`.
    initialized: usize,
    skew: usize,
}

impl Buffer {
    #[inline]
    pub fn with_capacity(capacity: usize) -> Self {
        let (mut bytes, skew) = (pool::take(capacity), skew_for(capacity));
        let initialized = bytes.len();
        bytes.resize(skew, 0);
        Self { bytes, initialized, skew }
    }

    #[inline]
    pub fn copy_of(source: &[u8]) -> Self {
        let mut buffer = Self::with_capacity(source.len());
        crate::engine::frame::MaskKey::NONE.append(source, &mut buffer.bytes);
        buffer
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity() - self.skew
    }

    pub fn heap_size(&self) -> usize {
        self.bytes.capacity()
    }

    pub fn room(&self) -> usize {
        self.bytes.capacity() - self.bytes.len()
    }

    /// Makes room for `additional` bytes, doubling so that growth takes linear time.
    #[inline]
    pub fn reserve(&mut self, additional: usize) {
        if self.room() < additional {
            self.grow_to((self.len() + additional).max(self.len() * 2));
        }
    }

    /// Raises the capacity to at least `capacity`.
    pub fn grow_to(&mut self, capacity: usize) {
        if capacity <= self.capacity() {
            return;
        }
        if self.capacity() > pool::LARGEST {
            let additional = capacity - self.len();
            self.as_vec().reserve_exact(additional);
        } else {
            let mut larger = Self::with_capacity(capacity);
            larger.bytes.extend_from_slice(self);
            *self = larger;
        }
    }

    #[inline]
    pub fn extend(&mut self, source: &[u8]) {
        self.reserve(source.len());
        self.bytes.extend_from_slice(source);
    }

    /// Appends `source` XORed with `key`.
    #[inline]
    pub fn extend_masked(&mut self, source: &[u8], key: crate::engine::frame::MaskKey) {
        self.reserve(source.len());
        key.append(source, &mut self.bytes);
    }

    pub fn truncate(&mut self, len: usize) {
        self.initialized = self.initialized.max(self.bytes.len());
        self.bytes.truncate(self.skew + len);
    }

    /// Lends the next `len` bytes to `fill`, and keeps as many as it reports: none if it fails or
    /// panics. They are lent with whatever an earlier user of the memory left in them.
    pub fn fill<E>(
        &mut self,
        len: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<usize, E>,
    ) -> Result<usize, E> {
        self.reserve(len);
        let start = self.bytes.len();
        let end = start + len;
        // SAFETY: everything below `initialized` is initialized and within the capacity.
        unsafe { self.bytes.set_len(self.initialized.clamp(start, end)) };
        self.bytes.resize(end, 0);
        self.truncate(start - self.skew);
        // SAFETY: these `len` bytes were within the vector's length a moment ago.
        let space = unsafe { self.bytes.spare_capacity_mut()[..len].assume_init_mut() };
        let filled = fill(space)?.min(len);
        // SAFETY: the same bytes, or fewer.
        unsafe { self.bytes.set_len(start + filled) };
        Ok(filled)
    }

    /// Replaces the contents with `source`, for which the capacity must be enough.
    #[inline(always)]
    pub fn overwrite(&mut self, source: &[u8]) -> &[u8] {
        self.bytes.truncate(self.skew);
        crate::engine::frame::MaskKey::NONE.append(source, self.as_vec());
        self
    }

    /// For appending only. The caller may reallocate the vector, so what is known of its spare
    /// capacity is forgotten.
    #[inline]
    pub fn as_vec(&mut self) -> &mut Vec<u8> {
        self.initialized = 0;
        &mut self.bytes
    }
}

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Self {
        Self { bytes, initialized: 0, skew: 0 }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[self.skew..]
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.skew..]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for Buffer {
    #[inline]
    fn drop(&mut self) {
        if self.bytes.capacity() != 0 {
            // SAFETY: everything below `initialized` is initialized and within the capacity.
            unsafe { self.bytes.set_len(self.initialized.max(self.bytes.len())) };
            pool::give(mem::take(&mut self.bytes));
        }
    }
}
