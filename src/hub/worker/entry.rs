//! All that a worker keeps for one connection, besides its output and its handler's state.

use super::attachments::{Attachments, Waiting};
use super::budget::{Budget, Usage};
use super::read_state::{LOOK_AHEAD, Read, ReadBuffer, ReadState};
use super::schedule::{Schedule, State};
use super::send_state::SendState;
use super::timers::{Alarm, Timers};
use crate::hub::client::Client;
use crate::hub::network::Network;
use crate::{Connection, SuspendError, Time};

/// The most that the undelivered rest of one read takes in the engine.
const PUT_OFF: usize = 512 * 1024;
/// So much of the engine's work area is standing state. It stays while the transport holds bytes
/// for the peer.
const IDLE_WORK: usize = 512;
/// So much of a transport's heap is standing state: a TLS session with a client's certificates.
const IDLE_TRANSPORT: usize = 12 * 1024;
/// So much is standing state while input waits for us, as TLS cannot read less than whole records.
const UNREAD_TRANSPORT: usize = 96 * 1024;

/// The alarm, the usage and the state each mirror a record in the worker's [`Timers`], [`Budget`]
/// and [`Schedule`]. So each changes only by a method that changes that record too.
pub struct Entry {
    connection: Connection,
    attachments: Option<Box<Attachments>>,
    alarm: Alarm,
    usage: Usage,
    state: State,
    read_state: ReadState,
    send_state: SendState,
    flags: Flags,
}

#[derive(Clone, Copy)]
enum Flag {
    Counted = 1,
    Paused = 2,
    Halted = 4,
    HalfClosed = 8,
    OwesAnswer = 16,
    CountedAsCutOff = 32,
    Promised = 64,
    /// The attachments count at least one pause.
    HasPauses = 128,
}

/// A bit for each [`Flag`] that is set.
struct Flags(u8);

impl Flags {
    #[inline(always)]
    fn has(&self, flag: Flag) -> bool {
        self.0 & flag as u8 != 0
    }

    /// Returns the former value.
    fn set(&mut self, flag: Flag, is_set: bool) -> bool {
        let was_set = self.has(flag);
        self.0 = if is_set { self.0 | flag as u8 } else { self.0 & !(flag as u8) };
        was_set
    }
}

impl Entry {
    pub fn new(connection: Connection, is_counted: bool) -> Self {
        Self {
            connection,
            attachments: None,
            alarm: Alarm::NEVER,
            usage: Usage::default(),
            state: State::Waiting,
            read_state: ReadState::NEW,
            send_state: SendState::default(),
            flags: Flags(if is_counted { Flag::Counted as u8 } else { 0 }),
        }
    }

    #[inline(always)]
    pub fn connection(&self) -> &Connection {
        &self.connection
    }

    #[inline(always)]
    pub fn connection_mut(&mut self) -> &mut Connection {
        &mut self.connection
    }

    /// Whether the connection must be read further before it can be saved.
    pub fn is_between_saving_points(&self) -> bool {
        self.connection.check_suspend() == Err(SuspendError::NotNow)
            && self.connection.unfinished_request().is_none()
    }

    #[inline(always)]
    pub fn read_state(&self) -> &ReadState {
        &self.read_state
    }

    #[inline(always)]
    pub fn read_state_mut(&mut self) -> &mut ReadState {
        &mut self.read_state
    }

    /// See [`ReadState::read`].
    #[inline(always)]
    pub fn read(
        &mut self,
        transport: (&mut dyn Network, usize),
        buffer: &mut ReadBuffer,
        (now, sparingly): (Time, bool),
    ) -> Read {
        self.read_state.read(transport, &mut self.connection, buffer, (now, sparingly))
    }

    /// See [`ReadState::finish`].
    #[inline(always)]
    pub fn finish_read(&mut self, transport: (&mut dyn Network, usize), read: Read) -> bool {
        self.read_state.finish(transport, &self.connection, read)
    }

    #[inline(always)]
    pub fn send_state(&self) -> &SendState {
        &self.send_state
    }

    #[inline(always)]
    pub fn send_state_mut(&mut self) -> &mut SendState {
        &mut self.send_state
    }

    #[inline(always)]
    pub fn state(&self) -> State {
        self.state
    }

    #[inline]
    pub fn set_state(&mut self, schedule: &mut Schedule, slot: usize, next: State) {
        schedule.set(slot, &mut self.state, next);
    }

    /// Makes sure that the connection's alarm rings no later than `deadline`.
    #[inline]
    pub fn set_alarm(&mut self, timers: &mut Timers, slot: usize, deadline: Time) {
        timers.advance(&mut self.alarm, slot, deadline);
    }

    pub fn cancel_alarm(&mut self, timers: &mut Timers) {
        timers.cancel(&mut self.alarm);
    }

    #[inline]
    pub fn set_usage(&mut self, budget: &mut Budget, slot: usize, usage: Usage) {
        budget.update(slot, &mut self.usage, usage);
    }

    /// Enters in the budget the most that the connection's contexts can grow to, or takes that out.
    pub fn set_promised(&mut self, budget: &mut Budget, is_promised: bool) {
        let bytes =
            |is_promised| if is_promised { self.connection.max_idle_heap_size() } else { 0 };
        budget.promise(bytes(self.flags.set(Flag::Promised, is_promised)), bytes(is_promised));
    }

    /// What the connection counts for now, given its transport's heap and its backlog's weight.
    #[inline]
    pub fn measure(&self, transport_heap: usize, mut queued: usize) -> Usage {
        let mut charged = self.connection.heap_size() + transport_heap;
        if let Some(attachments) = &self.attachments {
            charged += attachments.charge();
            queued += self.waiting().map_or(0, |waiting| waiting.frames.weight());
        }
        if charged | queued == 0 {
            return Usage::default();
        }
        // All but the output goes with the last event, so another eviction would gain nothing.
        if self.connection.has_last_event() {
            return Usage::new(0, queued, self.connection.is_open());
        }
        let put_off = if self.read_state.is_unfinished() { self.connection.buffered() } else { 0 };
        let contexts = self.connection.idle_heap_size();
        let essential =
            self.essential(self.connection.heap_size() - contexts, transport_heap, queued);
        let charged = charged - contexts - essential;
        // Input that we have read and put off is our doing, and evicts only as a last resort.
        let weight = queued + charged - put_off.min(PUT_OFF).min(charged) / 32 * 31;
        Usage::new(charged, weight, self.ranks_as_open(queued)).with_standing(contexts, essential)
    }

    /// Whether the connection is held to the budget's limit, without the allowance for those that
    /// are closing. That allowance is for output that can only shrink. What the application holds
    /// goes on growing after our Close, as the peer is then read despite any pause.
    #[inline]
    fn ranks_as_open(&self, queued: usize) -> bool {
        let held = || self.attachments().map_or(0, |it| it.application_bytes as usize);
        self.connection.is_open() || (!self.connection.has_ended() && held() > queued)
    }

    /// How much of the engine's work, the transport's heap and the attachments is standing state.
    #[inline]
    fn essential(&self, work: usize, transport_heap: usize, queued: usize) -> usize {
        if !self.connection.is_open() {
            return 0;
        }
        let waits_for_us = queued == 0 && self.read_state.has_input();
        let (most_work, most_transport) = match waits_for_us {
            true => (IDLE_WORK + LOOK_AHEAD, UNREAD_TRANSPORT),
            false => (IDLE_WORK, IDLE_TRANSPORT),
        };
        let bookkeeping = self.attachments().map_or(0, Attachments::standing);
        work.min(most_work) + transport_heap.min(most_transport) + bookkeeping
    }

    #[inline]
    pub fn attachments(&self) -> Option<&Attachments> {
        self.attachments.as_deref()
    }

    pub fn attachments_mut(&mut self) -> Option<&mut Attachments> {
        self.attachments.as_deref_mut()
    }

    /// The attachments, which are allocated if the connection has none yet.
    pub fn attach(&mut self) -> &mut Attachments {
        self.attachments.get_or_insert_default()
    }

    pub fn take_attachments(&mut self) -> Option<Box<Attachments>> {
        self.attachments.take()
    }

    /// The connection's entry in the list of clients, if it has one.
    pub fn client(&self) -> Option<&Client> {
        self.attachments()?.client()
    }

    #[inline]
    pub fn waiting(&self) -> Option<&Waiting> {
        self.attachments()?.waiting.as_deref()
    }

    pub fn waiting_mut(&mut self) -> Option<&mut Waiting> {
        self.attachments_mut()?.waiting.as_deref_mut()
    }

    pub fn take_waiting(&mut self) -> Option<Box<Waiting>> {
        self.attachments_mut()?.waiting.take()
    }

    /// Whether the transport counts against the connection limit. If it does not, its request is
    /// answered with 503.
    pub fn is_counted(&self) -> bool {
        self.flags.has(Flag::Counted)
    }

    pub fn set_counted(&mut self, is_counted: bool) {
        self.flags.set(Flag::Counted, is_counted);
    }

    /// Whether the handler has paused reading, with its flag or with a [`Pause`](crate::hub::Pause).
    #[inline]
    pub fn has_any_pause(&self) -> bool {
        self.flags.has(Flag::Paused) || self.flags.has(Flag::HasPauses)
    }

    pub fn add_pause(&mut self) {
        self.attach().pauses += 1;
        self.flags.set(Flag::HasPauses, true);
    }

    /// The count has gone with the attachments if the connection has ended.
    pub fn end_pause(&mut self) {
        let Some(attachments) = self.attachments.as_deref_mut() else { return };
        attachments.pauses = attachments.pauses.saturating_sub(1);
        self.flags.set(Flag::HasPauses, attachments.pauses > 0);
    }

    /// Whether the handler has set its flag that pauses reading.
    pub fn is_paused(&self) -> bool {
        self.flags.has(Flag::Paused)
    }

    pub fn set_paused(&mut self, is_paused: bool) {
        self.flags.set(Flag::Paused, is_paused);
    }

    /// Whether the host means to save the connection, which is therefore not read beyond a point
    /// at which it can be saved.
    #[inline]
    pub fn is_halted(&self) -> bool {
        self.flags.has(Flag::Halted)
    }

    pub fn set_halted(&mut self, is_halted: bool) {
        self.flags.set(Flag::Halted, is_halted);
    }

    /// Whether the host has handed the request in, and still waits for the response.
    pub fn owes_answer(&self) -> bool {
        self.flags.has(Flag::OwesAnswer)
    }

    /// Returns the former value.
    pub fn set_owes_answer(&mut self, owes_answer: bool) -> bool {
        self.flags.set(Flag::OwesAnswer, owes_answer)
    }

    /// Records that the transport's sending side has ended, and says whether that is news.
    pub fn mark_half_closed(&mut self) -> bool {
        !self.flags.set(Flag::HalfClosed, true)
    }

    /// Records that a limit has cut off the output, and says whether that is news.
    pub fn mark_cut_off(&mut self) -> bool {
        !self.flags.set(Flag::CountedAsCutOff, true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_idle_connection_costs_little_beyond_the_engine() {
        assert!(size_of::<Option<Entry>>() <= size_of::<Connection>() + 40);
    }
}
