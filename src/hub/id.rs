use std::fmt;

/// Names one connection of a server. It is never given to another, even after this one closes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(u64);

impl ConnectionId {
    pub(super) const MAX_THREADS: usize = 1 << 8;
    pub(super) const MAX_SLOTS: usize = 1 << 24;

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

impl fmt::Display for ConnectionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
