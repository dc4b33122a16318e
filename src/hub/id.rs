use std::fmt;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Names one connection of a server. It is never given to another, even after this one closes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(u64);

impl ConnectionId {
    pub(super) const MAX_THREADS: usize = 1 << 8;
    pub(super) const MAX_SLOTS: usize = 1 << 24;
    pub(super) const NOBODY: Self = Self(u64::MAX);

    pub(super) fn new(thread: usize, slot: usize, generation: u32) -> Self {
        Self(u64::from(generation) << 32 | (thread * Self::MAX_SLOTS + slot) as u64)
    }

    pub(super) fn thread(self) -> usize {
        self.0 as u32 as usize / Self::MAX_SLOTS
    }

    pub(super) fn slot(self) -> usize {
        self.0 as u32 as usize % Self::MAX_SLOTS
    }

    /// The id as a number, for logs and for messages.
    pub const fn as_u64(self) -> u64 {
        self.0
    }

    /// The reverse of [`as_u64`](Self::as_u64). A number that is no live id reaches nobody.
    pub const fn from_u64(number: u64) -> Self {
        Self(number)
    }
}

/// The generations that a hub's ids have, so that a successor's can lie beyond them.
#[derive(Default)]
pub(super) struct Generations {
    first: AtomicU32,
    highest: AtomicU32,
}

impl Generations {
    pub fn first(&self) -> u32 {
        self.first.load(Relaxed)
    }

    pub fn note(&self, generation: u32) {
        if generation > self.highest.load(Relaxed) {
            self.highest.fetch_max(generation, Relaxed);
        }
    }

    pub fn highest(&self) -> u32 {
        self.highest.load(Relaxed)
    }

    /// Past half of the range it starts over, so that slots have generations left.
    pub fn begin_after(&self, highest: u32) {
        let first = if highest < u32::MAX / 2 { highest + 1 } else { 0 };
        self.first.store(first, Relaxed);
        self.note(first);
    }
}

impl fmt::Display for ConnectionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
