//! The frames that saved connections have in common.

use super::shared::ledger::Ledger;
use crate::KeyedFrame;
use bytes::Bytes;
use std::collections::HashMap;
use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Numbers the frames that several connections wait for, so that each is carried once and is shared
/// again after a restart. All workers of a hub can use one table at the same time.
///
/// [`Worker::save_with_table`](super::host::Worker::save_with_table) adds frames to the table. The
/// host carries them, and [pushes](Self::push) them in the same order into the table that it gives
/// to [`Worker::restore_with_table`](super::host::Worker::restore_with_table). A table keeps its
/// frames alive, so drop it when the connections have moved.
#[derive(Default)]
pub struct FrameTable(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    frames: Vec<Bytes>,
    /// The numbers of saved frames, by address and length. No address is used again while `frames`
    /// holds its frame.
    numbers: HashMap<(usize, usize), usize>,
    /// The keyed frames that restored queues share, by address and key.
    keyed: HashMap<(usize, u64), KeyedFrame>,
}

impl FrameTable {
    /// An empty table.
    pub fn new() -> Self {
        Self::default()
    }

    /// The frame with this number, counted from 0, or `None` if the table has no more.
    pub fn get(&self, number: usize) -> Option<Bytes> {
        self.entries().frames.get(number).cloned()
    }

    /// Adds a frame of another table, under the next number.
    pub fn push(&self, frame: Vec<u8>) {
        self.entries().frames.push(frame.into());
    }

    /// The number of `frame`, which is added if it is new.
    pub(super) fn enter(&self, frame: &Bytes) -> usize {
        let Entries { frames, numbers, .. } = &mut *self.entries();
        *numbers.entry((frame.as_ptr().addr(), frame.len())).or_insert_with(|| {
            frames.push(frame.clone());
            frames.len() - 1
        })
    }

    /// A restored `frame` with its charge in `ledger`. All queues that restore it get the same value.
    pub(super) fn charged(&self, frame: &KeyedFrame, ledger: &Ledger) -> KeyedFrame {
        let (key, bytes) = (frame.key(), frame.bytes());
        let charge = || KeyedFrame::new(key, ledger.share(bytes));
        self.entries().keyed.entry((bytes.as_ptr().addr(), key)).or_insert_with(charge).clone()
    }

    fn entries(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl fmt::Debug for FrameTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FrameTable").field("len", &self.entries().frames.len()).finish()
    }
}
