//! From a host's report to the engine's events.

use super::Connections;
use crate::hub::network::Readiness;
use crate::hub::output::on_demand::OnDemand;
use crate::hub::worker::backpressure::{MailboxDebt, is_reading_paused, reply_allowance};
use crate::hub::worker::fuel;
use crate::hub::worker::read_state::{Read, ReadBuffer};
use crate::hub::worker::schedule::State;
use crate::{Event, Input, Message, MessageRun, Output};

impl Connections {
    /// Takes note of a host's report. Says whether the connection needs a task that it is not
    /// already listed for.
    #[inline]
    pub fn report(&mut self, slot: usize, readiness: Readiness) -> bool {
        let Some(entry) = self.table.get_mut(slot) else { return false };
        if readiness.has(Readiness::READABLE | Readiness::HUNG_UP) {
            entry.read_state_mut().note_readable();
        }
        if readiness.has(Readiness::HUNG_UP) {
            entry.read_state_mut().note_hung_up();
        }
        let needs_task = entry.state() != State::Ready;
        if readiness.has(Readiness::WRITABLE | Readiness::HUNG_UP) {
            if self.outbox.of(slot).is_blocked() {
                self.select(slot).1.retry();
            } else if !readiness.has(Readiness::READABLE) {
                self.outbox.network().flush(slot);
            }
        }
        needs_task
    }

    /// Reads from a connection's transport, and spends the fuel for that.
    #[inline(always)]
    pub fn read(&mut self, slot: usize, buffer: &mut ReadBuffer) -> Read {
        // Reads are short when their messages may have to be put off, so that little is kept.
        let sparingly =
            self.budget.is_tight() || self.debt == MailboxDebt::Deep || self.meters.is_some();
        let entry = &mut self.table[slot];
        let read = entry.read((self.outbox.network(), slot), buffer, (self.now, sparingly));
        // Part of a TLS record is input that the engine does not see.
        if read.total == 0 && entry.read_state().is_readable() && !self.outbox.of(slot).is_blocked()
        {
            entry.connection_mut().note_progress(self.now);
        }
        self.fuel.spend(fuel::CALL + read.total as u64);
        read
    }

    /// Call when the engine has taken the bytes of `read`. Says whether to read on at once.
    #[inline(always)]
    pub fn finish_read(&mut self, slot: usize, read: Read) -> bool {
        self.table[slot].finish_read((self.outbox.network(), slot), read)
    }

    /// The connection's next event.
    #[inline(always)]
    pub fn receive<'a>(&mut self, slot: usize, input: &mut Input<'a>) -> Option<Event<'a>> {
        let output = &mut OnDemand::new(&mut self.outbox, slot);
        self.table[slot].connection_mut().receive(input, output, self.now)
    }

    /// Takes the first message of a run from `input`, if there is one, and then opens the fast path
    /// for the connection that is being served. There are no runs under a rate limit, which must
    /// count each message.
    #[inline(always)]
    pub fn begin_run<'a>(
        &mut self,
        slot: usize,
        input: &mut Input<'a>,
    ) -> Option<(MessageRun, Message<'a>)> {
        if input.remaining() == 0 || self.meters.is_some() || self.is_out_of_fuel() {
            return None;
        }
        // This may evict the connection, and so comes before anything is asked of the engine.
        self.reserve_output(slot);
        let entry = &mut self.table[slot];
        if is_reading_paused(entry) {
            return None;
        }
        let allowed = reply_allowance(entry.connection(), self.outbox.replies_of(slot))?;
        let run = entry.connection_mut().begin_run(input, self.now)?;
        // Taking the writer ends any group, so that waits until there is a message for the run.
        let first = run.next(input)?;
        let (connection, output) = self.select(slot);
        let framing = connection.framing(output.unsent());
        output.open_fast_path(framing, allowed);
        Some((run, first))
    }

    /// Opens the fast path for the connection that is being served, outside any run.
    pub fn open_fast_path(&mut self, slot: usize) {
        self.reserve_output(slot);
        let allowed = reply_allowance(self.table[slot].connection(), self.outbox.replies_of(slot));
        let (connection, output) = self.select(slot);
        if let Some(allowed) = allowed {
            let framing = connection.framing(output.unsent());
            output.open_fast_path(framing, allowed);
        }
    }

    /// Counts messages and bytes against the rate limit, if there is one. Says whether the
    /// connection must be closed for them.
    #[inline]
    pub fn charge_rate(&mut self, slot: usize, amounts: [u64; 2]) -> bool {
        self.meters.as_mut().is_some_and(|meters| meters.charge(slot, amounts, self.now))
    }

    /// How many connections the rate limit throttles now.
    pub fn slowed_count(&self) -> usize {
        self.meters.as_ref().map_or(0, |meters| meters.slowed())
    }
}
