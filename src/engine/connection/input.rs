use core::{fmt, mem};

/// Bytes that the host has read, and how far [`receive`](crate::Connection::receive) has come
/// through them.
///
/// Payloads are unmasked where they lie, and events borrow from them.
#[derive(Default)]
pub struct Input<'a> {
    pub(super) rest: &'a mut [u8],
}

impl<'a> Input<'a> {
    /// All of `bytes`.
    #[inline]
    pub fn new(bytes: &'a mut [u8]) -> Self {
        Self { rest: bytes }
    }

    /// No bytes, for collecting the events that other calls have caused.
    #[inline]
    pub fn empty() -> Self {
        Self::default()
    }

    /// How many bytes at the end have not been taken. A host that stops early can pass them again
    /// later. They are unchanged, except for a text that a [`MessageRun`](crate::MessageRun) has
    /// found invalid.
    #[inline]
    pub fn remaining(&self) -> usize {
        self.rest.len()
    }

    #[inline]
    pub(super) fn take(&mut self, len: usize) -> &'a mut [u8] {
        let (taken, rest) = mem::take(&mut self.rest).split_at_mut(len);
        self.rest = rest;
        taken
    }

    pub(super) fn take_all(&mut self) -> &'a mut [u8] {
        mem::take(&mut self.rest)
    }
}

impl fmt::Debug for Input<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Input").field("remaining", &self.remaining()).finish()
    }
}
