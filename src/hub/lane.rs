//! One connection's part of the outbox: its writes, and a queue for what they leave.

use super::Network;
use crate::{Output, SendQueue};
use std::io::{ErrorKind, IoSlice};

/// Stands for no piece.
pub(super) const NONE: u32 = u32::MAX;

pub(super) struct Lane {
    pub queue: Option<Box<SendQueue>>,
    /// In the queue and in pieces.
    pub unsent: usize,
    /// Its list of pieces in the spool.
    pub first: u32,
    pub last: u32,
    pub touched: bool,
    pub grouped: bool,
    /// Whether a write has taken bytes since the lane was last settled.
    pub wrote: bool,
    pub broken: Option<ErrorKind>,
}

impl Lane {
    pub const EMPTY: Self = Self {
        queue: None,
        unsent: 0,
        first: NONE,
        last: NONE,
        touched: false,
        grouped: false,
        wrote: false,
        broken: None,
    };

    /// Returns how many bytes are gone. A broken transport swallows all.
    #[inline]
    pub fn write(
        &mut self,
        network: &mut dyn Network,
        slot: usize,
        slices: &[IoSlice<'_>],
        total: &mut u64,
    ) -> usize {
        while self.broken.is_none() {
            match network.write(slot, slices) {
                Ok(taken) => {
                    self.wrote |= taken > 0;
                    *total += taken as u64;
                    return taken;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return 0,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => self.broken = Some(error.kind()),
            }
        }
        slices.iter().map(|slice| slice.len()).sum()
    }

    /// The first `whole_frames` slices each end a frame, and the others make one frame together.
    #[inline]
    pub fn write_or_queue(
        &mut self,
        network: &mut dyn Network,
        slot: usize,
        slices: &[IoSlice<'_>],
        whole_frames: usize,
        total: &mut u64,
    ) {
        let blocked = self.queue.is_some() && self.broken.is_none();
        let taken = if blocked { 0 } else { self.write(network, slot, slices, total) };
        self.unsent -= taken;
        if self.unsent > 0 {
            self.enqueue(slices, whole_frames, taken);
        }
    }

    #[cold]
    fn enqueue(&mut self, slices: &[IoSlice<'_>], whole_frames: usize, mut taken: usize) {
        let mut rests = slices.iter().map(|slice| {
            let gone = taken.min(slice.len());
            taken -= gone;
            &slice[gone..]
        });
        for at in 0..slices.len() {
            let first = rests.next().unwrap_or_default();
            let second = if at < whole_frames { &[] } else { rests.next().unwrap_or_default() };
            if first.len() + second.len() > 0 {
                self.queue.get_or_insert_default().lend(first, second);
            }
        }
    }
}
