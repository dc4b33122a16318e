//! The beginning and the end of turns and tasks, the ready list, and the fuel that tasks spend.

use super::Connections;
use crate::Time;
use crate::hub::fault::contain;
use crate::hub::shared::mailbox::Mailboxes;
use crate::hub::worker::backpressure::MailboxDebt;
use crate::hub::worker::fuel;
use crate::hub::worker::schedule::{State, Throttle};
use std::task::Waker;

impl Connections {
    pub fn begin_turn(&mut self, now: Time) {
        self.now = now;
        self.outbox.begin_turn();
        if self.debt != MailboxDebt::Within && !self.handle.0.is_overdrawn(self.worker) {
            self.handle.0.mailboxes.clear_backplane_debt(self.worker);
            self.debt = MailboxDebt::Within;
            for slot in std::mem::take(&mut self.overdrawn) {
                if let Some(entry) = self.table.get_mut(slot as usize) {
                    entry.send_state_mut().clear_overdraft();
                }
            }
            self.lift(Throttle::Mailbox);
        }
    }

    /// Begins work on behalf of a connection, or of none.
    #[inline]
    pub fn begin_task(&mut self, slot: Option<usize>) {
        self.outbox.serve(slot);
        self.fuel.begin_task(self.outbox.traffic());
        self.bulk.begin_task(&self.outbox);
        Mailboxes::begin_task();
    }

    /// Call when the task has posted to another worker or to a congested backplane. If the task's
    /// connection must now wait for credit, the task ends at its next message.
    pub fn note_post(&mut self, slot: usize) {
        let shared = &self.handle.0;
        if self.debt != MailboxDebt::Deep && shared.is_overdrawn(self.worker) {
            let is_deep = shared.mailboxes.is_deep_in_debt(self.worker);
            self.debt = if is_deep { MailboxDebt::Deep } else { MailboxDebt::Overdrawn };
        }
        if self.debt != MailboxDebt::Within
            && self.table[slot].send_state().exceeds_grace(Mailboxes::posted())
        {
            self.fuel.forfeit();
            self.outbox.close_fast_path();
        }
    }

    /// Ends a task, and says whether it has left bulk writes.
    #[inline]
    pub fn end_task(&mut self, slot: Option<usize>) -> bool {
        let has_left_bulk = self.bulk.end_task(&mut self.outbox, &self.fuel);
        if let Some(slot) = slot {
            let posted = Mailboxes::posted();
            if posted > 0 {
                self.record_posted(slot, posted);
            }
            let sending = self.table[slot].send_state_mut();
            sending.record_bulk(has_left_bulk, !self.bulk.is_empty());
        }
        has_left_bulk
    }

    #[inline(never)]
    fn record_posted(&mut self, slot: usize, posted: usize) {
        self.note_post(slot);
        if self.debt != MailboxDebt::Within {
            self.table[slot].send_state_mut().overdraw(posted);
            self.overdrawn.insert(slot as u32);
        }
    }

    pub fn wake_after_turn(&mut self, waker: Waker) {
        self.wakers.push(waker);
    }

    /// Settles all connections that the turn has touched, and some of the bulk writes.
    pub fn end_turn(&mut self) {
        self.outbox.serve(None);
        self.settle_touched();
        let until = self.spent() + fuel::BULK;
        while self.spent() < until
            && let Some(slot) = self.bulk.pop()
        {
            self.settle_if_touched(slot);
        }
        if self.bulk.is_empty() {
            self.lift(Throttle::Output);
        }
        self.settle_touched();
        if !self.wakers.is_empty() {
            self.wakers.drain(..).for_each(|waker| contain(|| waker.wake()));
        }
    }

    fn settle_touched(&mut self) {
        while let Some(slot) = self.outbox.pop_touched() {
            self.settle_if_touched(slot);
        }
    }

    #[inline]
    fn settle_if_touched(&mut self, slot: usize) {
        if self.outbox.of(slot).is_touched() {
            self.settle(slot);
        }
    }

    pub fn make_ready(&mut self, slot: usize) {
        self.table[slot].set_state(&mut self.schedule, slot, State::Ready);
    }

    pub fn ready_count(&self) -> usize {
        self.schedule.ready_count()
    }

    /// Whether the connection's request has yet to come, so that a read may run a TLS handshake.
    #[inline]
    pub fn is_in_handshake(&self, slot: usize) -> bool {
        let connection = self.table[slot].connection();
        !connection.is_open() && connection.unfinished_request().is_some()
    }

    /// Puts a connection that is not ready on the list of handshakes.
    pub fn queue_handshake(&mut self, slot: usize) {
        debug_assert!(self.table[slot].state() != State::Ready);
        self.make_ready(slot);
        self.schedule.move_last_to_handshakes();
    }

    #[inline]
    pub fn has_handshakes(&self) -> bool {
        self.schedule.has_handshakes()
    }

    /// Takes one slot off the list of handshakes. Returns `None` if that slot is no longer ready.
    pub fn next_handshake(&mut self) -> Option<usize> {
        let slot = self.schedule.next_handshake()?;
        self.take_if_ready(slot)
    }

    /// Takes one slot off the ready list. Returns `None` if that slot is no longer ready, or has
    /// moved to the list of handshakes.
    pub fn next_ready(&mut self) -> Option<usize> {
        let slot = self.schedule.next_ready().and_then(|slot| self.take_if_ready(slot))?;
        if self.is_in_handshake(slot) {
            self.queue_handshake(slot);
            return None;
        }
        Some(slot)
    }

    fn take_if_ready(&mut self, slot: usize) -> Option<usize> {
        let entry = self.table.get_mut(slot).filter(|entry| entry.state() == State::Ready)?;
        entry.set_state(&mut self.schedule, slot, State::Waiting);
        Some(slot)
    }

    /// Makes ready all connections that are throttled for this reason.
    fn lift(&mut self, throttle: Throttle) {
        for slot in self.schedule.take_throttled(throttle).into_iter().map(|slot| slot as usize) {
            if self.table.get(slot).is_some_and(|it| it.state() == State::Throttled(throttle)) {
                self.make_ready(slot);
            }
        }
    }

    /// Whether a turn has something to do without any report.
    pub fn has_work(&self) -> bool {
        self.ready_count() > 0
            || self.has_handshakes()
            || self.has_bulk()
            || !self.outbox.touched().is_empty()
    }

    #[inline]
    pub fn has_bulk(&self) -> bool {
        !self.bulk.is_empty()
    }

    /// Whether those who cause bulk writes should wait for them.
    pub fn is_bulk_behind(&self) -> bool {
        self.has_bulk() && self.outbox.is_half_full()
    }

    /// All the fuel that the worker has ever spent.
    #[inline]
    pub fn spent(&self) -> u64 {
        self.fuel.spent(self.outbox.traffic())
    }

    #[inline(always)]
    pub fn spend(&mut self, amount: u64) {
        self.fuel.spend(amount);
    }

    /// Spends fuel on a handler's behalf. The fast path checks no fuel, so it closes if none is left.
    #[inline]
    pub fn spend_for_handler(&mut self, amount: u64) {
        self.fuel.spend(amount);
        if self.is_out_of_fuel() {
            self.outbox.close_fast_path();
        }
    }

    /// Spends the fuel for what the transports have computed on their own account.
    pub fn spend_for_transports(&mut self) {
        self.fuel.spend(fuel::for_time(self.outbox.network().take_cpu_time()));
    }

    /// Records that `members` connections will each be written `len` more bytes.
    #[inline]
    pub fn owe_writes(&mut self, members: usize, len: usize) {
        self.fuel.owe(members, len);
    }

    #[inline(always)]
    pub fn is_out_of_fuel(&self) -> bool {
        self.fuel.is_out(self.outbox.traffic())
    }
}
