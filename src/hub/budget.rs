//! The limit on bytes buffered in the whole server.
//!
//! A connection that was closed for its size still holds the rest of the frame in progress. So
//! that this does not push others out, connections that are not open have an allowance of their
//! own, beyond which they are dropped.

use super::links::Links;
use crate::{CloseCode, Output};
use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;

/// What a connection counts for, and in which allowance.
#[derive(Clone, Copy, Default)]
pub(super) struct Charge(u32);

impl Charge {
    /// Bytes are counted in units of this size, so that a charge fits in four bytes.
    const UNIT: usize = 64;

    fn new(bytes: usize, open: bool) -> Self {
        let units = bytes.div_ceil(Self::UNIT).min(u32::MAX as usize / 2) as u32;
        Self(units << 1 | u32::from(open))
    }

    pub fn bytes(self) -> usize {
        (self.0 >> 1) as usize * Self::UNIT
    }

    fn allowance(self) -> usize {
        (self.0 & 1) as usize
    }
}

impl Links {
    /// Brings the count up to date for one connection.
    #[inline]
    pub fn recharge(&mut self, slot: usize) {
        let link = &self[slot];
        let bytes =
            link.connection.heap_size() + self.outbox.unsent_of(slot) + self.parked_weight(slot);
        if bytes != 0 || link.charge.bytes() != 0 {
            self.set_charge(slot, Charge::new(bytes, link.connection.is_open()));
        }
    }

    pub fn set_charge(&mut self, slot: usize, new: Charge) {
        let old = std::mem::replace(&mut self[slot].charge, new);
        let totals = &self.handle.0.buffered;
        if old.0 != new.0 {
            totals[old.allowance()].fetch_sub(old.bytes(), Relaxed);
            totals[new.allowance()].fetch_add(new.bytes(), Relaxed);
            self.charged[old.allowance()] -= old.bytes();
            self.charged[new.allowance()] += new.bytes();
        }
    }

    #[inline]
    pub fn enforce_budget(&mut self) {
        for allowance in [1, 0] {
            if self.handle.0.is_over_budget(allowance) {
                self.evict(allowance);
            }
        }
    }

    /// Each thread that holds more than its share gives up its largest holders.
    #[cold]
    fn evict(&mut self, allowance: usize) {
        let shared = self.handle.0.clone();
        let share = shared.settings.max_buffered / shared.threads.len();
        if self.charged[allowance] <= share {
            return shared.others(Some(self.thread)).for_each(|other| other.mailbox.wake());
        }
        let holds = |&slot: &usize| self[slot].charge.allowance() == allowance;
        let mut holders: Vec<usize> = self.slots().filter(holds).collect();
        holders.sort_unstable_by_key(|&slot| Reverse(self[slot].charge.bytes()));
        for slot in holders {
            if self.charged[allowance] <= share || !shared.is_over_budget(allowance) {
                break;
            }
            let reason = "the server is out of buffer space";
            let (connection, output) = self.select(slot);
            if connection.is_open() {
                output.discard_backlog();
                let _ = connection.fail(CloseCode::TRY_AGAIN_LATER, reason, output);
            } else {
                connection.abort(reason);
                output.discard_all();
            }
            self.recharge(slot);
        }
    }
}
