//! A queue for bytes that a transport has not taken yet.

use crate::engine::buffer::Buffer;
use crate::{Output, Payload};
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use bytes::{Buf, Bytes};
use core::{fmt, mem};

/// The first segment holds at least this much.
const FIRST_SEGMENT: usize = 1024;
/// A segment grows up to this size; only a single larger frame makes a larger one.
const FULL_SEGMENT: usize = 64 * 1024;
/// A shared frame of at least this size is kept by reference.
pub(crate) const SHARE_FROM: usize = 16 * 1024;

/// An [`Output`] for one connection on a transport that may take only part of a write.
///
/// Small frames are gathered so that they share a write, large [`Prepared`](crate::Prepared)
/// frames are held by reference, and an empty queue owns no heap. Take bytes out through
/// [`bytes::Buf`]: write `chunk()`, then `advance()` by what was written.
#[derive(Default)]
pub struct SendQueue {
    /// Every segment ends at the end of a frame.
    sealed: VecDeque<Payload<'static>>,
    sealed_len: usize,
    /// The newest segment, still open for appending.
    open: Buffer,
    /// How much of the oldest segment has been taken out.
    taken: usize,
}

impl SendQueue {
    /// An empty queue.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether nothing is waiting.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.unsent() == 0
    }

    /// Like [`Output::buffer`], for a host that expects about `batch` bytes before it writes. A
    /// segment that starts at that size is not copied as it grows.
    #[inline]
    pub(crate) fn buffer_for(&mut self, additional: usize, batch: usize) -> &mut Vec<u8> {
        if self.open.room() < additional {
            self.make_space(additional, batch.clamp(FIRST_SEGMENT, FULL_SEGMENT));
        }
        self.open.as_vec()
    }

    fn push(&mut self, segment: Payload<'static>) {
        if !segment.is_empty() {
            self.sealed_len += segment.len();
            self.sealed.push_back(segment);
        }
    }

    fn seal(&mut self) {
        let open = mem::take(&mut self.open);
        self.push(Payload::pooled(open));
    }

    #[cold]
    fn make_space(&mut self, additional: usize, least: usize) {
        if self.open.len() + additional > FULL_SEGMENT {
            self.seal();
        }
        self.open.reserve(additional.max(least.saturating_sub(self.open.len())));
    }
}

impl Output for SendQueue {
    #[inline]
    fn buffer(&mut self, additional: usize) -> &mut Vec<u8> {
        self.buffer_for(additional, 0)
    }

    #[inline]
    fn unsent(&self) -> usize {
        self.sealed_len + self.open.len() - self.taken
    }

    fn share(&mut self, frame: &Bytes) {
        if frame.len() < SHARE_FROM {
            return self.lend(&[], frame);
        }
        self.seal();
        self.push(frame.clone().into());
    }

    fn discard_backlog(&mut self) {
        if let Some(oldest) = self.sealed.front() {
            self.sealed_len = oldest.len();
            self.sealed.truncate(1);
            self.open = Buffer::default();
        }
    }
}

impl Buf for SendQueue {
    #[inline]
    fn remaining(&self) -> usize {
        self.unsent()
    }

    #[inline]
    fn chunk(&self) -> &[u8] {
        &self.sealed.front().map_or(&*self.open, |oldest| oldest)[self.taken..]
    }

    #[cfg(feature = "std")]
    fn chunks_vectored<'a>(&'a self, slices: &mut [std::io::IoSlice<'a>]) -> usize {
        let segments = self.sealed.iter().map(|segment| &**segment).chain([&*self.open]);
        let segments = [self.chunk()].into_iter().chain(segments.skip(1));
        let segments = segments.filter(|segment| !segment.is_empty());
        let filled = slices.iter_mut().zip(segments);
        filled.map(|(slice, segment)| *slice = std::io::IoSlice::new(segment)).count()
    }

    fn advance(&mut self, count: usize) {
        assert!(count <= self.unsent(), "advanced past the end of the send queue");
        self.taken += count;
        if self.is_empty() {
            *self = Self::default();
        }
        while let Some(done) = self.sealed.pop_front_if(|oldest| oldest.len() <= self.taken) {
            self.taken -= done.len();
            self.sealed_len -= done.len();
        }
    }
}

impl fmt::Debug for SendQueue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SendQueue").field("unsent", &self.unsent()).finish()
    }
}
