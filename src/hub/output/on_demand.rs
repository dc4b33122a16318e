//! The [`Output`] of a connection that will probably send nothing.

use super::outbox::Outbox;
use crate::Output;

/// Selects its lane only to write to it, so that a group can outlast its use.
pub struct OnDemand<'a> {
    pub outbox: &'a mut Outbox,
    pub slot: usize,
}

impl OnDemand<'_> {
    fn selected(&mut self) -> &mut Outbox {
        self.outbox.select(self.slot);
        self.outbox
    }
}

impl Output for OnDemand<'_> {
    fn buffer(&mut self, additional: usize) -> &mut Vec<u8> {
        self.selected().buffer(additional)
    }

    fn unsent(&self) -> usize {
        self.outbox.unsent_of(self.slot)
    }

    fn make_room(&mut self) {
        self.selected().make_room();
    }

    fn discard_backlog(&mut self) {
        self.selected().discard_backlog();
    }

    fn unix_time(&self) -> Option<u64> {
        self.outbox.unix_time()
    }
}
