//! Byte buffers that come from a per-thread pool and go back to it.
#![allow(unsafe_code)]

pub(super) mod owner;
pub(super) mod pool;

use alloc::vec::Vec;
use core::ops::{Deref, DerefMut};
use core::{fmt, mem};

/// How far into its allocation a large buffer begins.
///
/// Allocators put large blocks at the very start of a page, and so does the kernel with socket
/// data. AMD's Zen copies at half speed or less between two such places, which made an echo of
/// 1 MiB cost half as much again.
const SKEW: usize = 2032;

#[inline]
const fn skew_for(capacity: usize) -> usize {
    if capacity > 32 << 10 { SKEW } else { 0 }
}

/// A growable run of bytes whose memory comes from the thread's pool, and goes back when it is
/// dropped. It dereferences to `[u8]`.
///
/// A host that takes one for each read, and drops it when the bytes are used up, keeps idle
/// connections without a buffer and the busy ones on memory that is in the cache. Safe code never
/// sees what an earlier user of that memory has left in it.
///
/// ```
/// use std::io::Read;
///
/// let mut buffer = keelws::Buffer::new();
/// buffer.append_with(4096, |space| b"hello".as_slice().read(space))?;
/// assert_eq!(&*buffer, b"hello");
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Default)]
pub struct Buffer {
    /// The contents, behind `skew` zeros.
    bytes: Vec<u8>,
    /// Bytes below this offset are initialized, as are those below `bytes.len()`.
    initialized: usize,
    skew: usize,
}

impl Buffer {
    /// An empty buffer that holds no memory.
    #[inline]
    pub fn new() -> Self {
        Self::default()
    }

    /// An empty buffer with room for at least `capacity` bytes.
    #[inline]
    pub fn with_capacity(capacity: usize) -> Self {
        let (mut bytes, skew) = (pool::take(capacity), skew_for(capacity));
        let initialized = bytes.len();
        bytes.resize(skew, 0);
        Self { bytes, initialized, skew }
    }

    /// A buffer that holds a copy of `source`.
    #[inline]
    pub(super) fn copy_of(source: &[u8]) -> Self {
        let mut buffer = Self::with_capacity(source.len());
        crate::engine::frame::MaskKey::NONE.append(source, &mut buffer.bytes);
        buffer
    }

    pub(super) fn from_vec(bytes: Vec<u8>) -> Self {
        Self { bytes, initialized: 0, skew: 0 }
    }

    /// As the slice's, without its bounds check.
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.bytes.len() - self.skew
    }

    /// How many bytes it can hold without growing.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.bytes.capacity() - self.skew
    }

    #[inline]
    pub(super) fn heap_size(&self) -> usize {
        self.bytes.capacity()
    }

    /// Whether the buffer is too large to be given away with a message of `len` bytes.
    #[inline(always)]
    pub(super) fn is_oversized_for(&self, len: usize) -> bool {
        self.capacity() as u64 > 4 * len as u64 + 256
    }

    #[inline]
    pub(super) fn room(&self) -> usize {
        self.bytes.capacity() - self.bytes.len()
    }

    /// Makes room for `additional` bytes, doubling so that growth takes linear time.
    #[inline]
    pub(super) fn reserve(&mut self, additional: usize) {
        if self.room() < additional {
            self.grow_to((self.len() + additional).max(self.len() * 2));
        }
    }

    /// Raises the capacity to at least `capacity`.
    pub(super) fn grow_to(&mut self, capacity: usize) {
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

    /// Appends `source`.
    #[inline]
    pub fn extend(&mut self, source: &[u8]) {
        self.reserve(source.len());
        self.bytes.extend_from_slice(source);
    }

    /// Appends `source` XORed with `key`.
    #[inline]
    pub(super) fn extend_masked(&mut self, source: &[u8], key: crate::engine::frame::MaskKey) {
        self.reserve(source.len());
        key.append(source, &mut self.bytes);
    }

    pub(super) fn truncate(&mut self, len: usize) {
        self.initialized = self.initialized.max(self.bytes.len());
        self.bytes.truncate(self.skew + len);
    }

    /// Appends up to `len` bytes. `fill` gets that many zeros to overwrite, and returns how many to
    /// keep. If it fails or panics, nothing is appended.
    pub fn append_with<E>(
        &mut self,
        len: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<usize, E>,
    ) -> Result<usize, E> {
        self.fill_stale(len, |space| {
            space.fill(0);
            fill(space)
        })
    }

    /// Like [`append_with`](Self::append_with), without the pass that clears the space. For a large
    /// read that brings a small message, that pass costs more than the rest of its handling.
    ///
    /// # Safety
    /// The space is initialized, but may hold other connections' messages. `fill` must let nobody
    /// read them, and must report only bytes that it has written, as a read from a socket does. A
    /// breach discloses data; it is not undefined behaviour.
    #[inline]
    pub unsafe fn append_with_uncleared<E>(
        &mut self,
        len: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<usize, E>,
    ) -> Result<usize, E> {
        self.fill_stale(len, fill)
    }

    /// The space is lent with whatever an earlier user of the memory left in it.
    pub(super) fn fill_stale<E>(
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
    pub(super) fn overwrite(&mut self, source: &[u8]) -> &[u8] {
        self.bytes.truncate(self.skew);
        crate::engine::frame::MaskKey::NONE.append(source, self.as_vec());
        self
    }

    /// For appending only. The caller may reallocate the vector, so what is known of its spare
    /// capacity is forgotten.
    #[inline]
    pub(super) fn as_vec(&mut self) -> &mut Vec<u8> {
        self.initialized = 0;
        &mut self.bytes
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Buffer").field("len", &self.len()).finish()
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
        // Only memory whose skew holds zeros may be used again, since `as_vec` shows that part.
        if self.bytes.capacity() != 0 && self.skew == skew_for(self.bytes.capacity() - self.skew) {
            // SAFETY: everything below `initialized` is initialized and within the capacity.
            unsafe { self.bytes.set_len(self.initialized.max(self.bytes.len())) };
            pool::give(mem::take(&mut self.bytes));
        }
    }
}
