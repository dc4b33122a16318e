//! One thread's hub: what its host calls, and the chores of each turn.

use super::links::Links;
use super::mailbox::{Command, Inbox};
use super::{Arrival, Handle, Handler, Network, Shared};
use crate::engine::buffer::SKEW;
use crate::handshake::Response;
use crate::{CloseCode, Config, Time};
use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The most that one read takes from a connection before the others have their turn.
const READ: usize = 256 * 1024;
/// Roughly how many bytes of messages one connection, or the mailbox, may cause in a turn.
pub(super) const ALLOWANCE: isize = 1 << 20;

/// A host's turn is [`begin_turn`](Self::begin_turn), then [`add`](Self::add) and
/// [`ready`](Self::ready) for what has happened, then [`take_wake`](Self::take_wake) and
/// [`end_turn`](Self::end_turn).
pub(crate) struct Hub<H: Handler> {
    pub(super) handler: H,
    pub(super) config: Config,
    pub(super) links: Links,
    /// By slot. A connection has one from its acceptance to its last event.
    pub(super) states: Vec<Option<H::State>>,
    pub(super) deferred: HashMap<usize, Arrival>,
    pub(super) buffer: Vec<u8>,
    /// Slots that wait for another thread to catch up.
    pub(super) throttled: Vec<u32>,
    pub(super) messages_received: u64,
    pub(super) bytes_received: u64,
    inbox: Inbox,
    mail_left: bool,
    stopping: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Readiness {
    pub readable: bool,
    pub writable: bool,
    pub hung_up: bool,
}

impl<H: Handler> Hub<H> {
    pub fn new(
        handler: H,
        shared: Arc<Shared>,
        thread: usize,
        inbox: Inbox,
        network: impl Network,
    ) -> Self {
        let mut config = shared.settings.config.clone();
        if let Some(limit) = handler.max_http_body() {
            config = config.with_max_http_body(Some(limit));
        }
        Self {
            handler,
            config,
            links: Links::new(thread, Handle(shared), Box::new(network)),
            states: Vec::new(),
            deferred: HashMap::new(),
            buffer: vec![0; SKEW + READ],
            throttled: Vec::new(),
            messages_received: 0,
            bytes_received: 0,
            inbox,
            mail_left: false,
            stopping: false,
        }
    }

    pub fn network<N: Network>(&mut self) -> &mut N {
        let network: &mut dyn Any = &mut *self.links.outbox.network;
        network.downcast_mut().expect("the network that the hub was made with")
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping
    }

    pub fn is_finished(&self) -> bool {
        self.stopping && self.links.is_empty()
    }

    pub fn is_deferred(&self, slot: usize) -> bool {
        self.deferred.contains_key(&slot)
    }

    /// When the next turn is due if nothing happens before.
    pub fn deadline(&self) -> Option<Time> {
        if self.mail_left || !self.links.ready.is_empty() {
            Some(self.links.now)
        } else if self.links.congested {
            Some(self.links.now + Duration::from_millis(1))
        } else {
            self.links.timers.next()
        }
    }

    /// Serves what was left over from the last turn.
    pub fn begin_turn(&mut self, now: Time) {
        self.links.now = now;
        if self.links.congested && !self.links.handle.0.is_congested(self.links.thread) {
            self.links.congested = false;
            self.links.ready.extend(self.throttled.drain(..));
        }
        for _ in 0..self.links.ready.len() {
            let slot = self.links.ready.pop_front().map_or(usize::MAX, |slot| slot as usize);
            if self.links.has(slot) {
                self.links[slot].scheduled = false;
                self.serve(slot);
            }
        }
    }

    /// A slot for a new transport, which the host must put there at once.
    pub fn add(&mut self) -> Option<usize> {
        let slot = if self.stopping { None } else { self.links.add(&self.config) }?;
        if slot == self.states.len() {
            self.states.push(None);
        }
        Some(slot)
    }

    /// Gives up a slot whose transport could not be set up.
    pub fn abandon(&mut self, slot: usize) {
        self.links.remove(slot);
    }

    #[inline]
    pub fn ready(&mut self, slot: usize, readiness: Readiness) {
        if !self.links.has(slot) {
            return;
        }
        if readiness.writable && self.links.outbox.is_blocked(slot) {
            self.links.select(slot).1.retry();
        } else if readiness.writable && !readiness.readable {
            self.links.outbox.network.flush(slot);
        }
        let link = &mut self.links[slot];
        link.hung_up |= readiness.hung_up;
        link.readable |= (readiness.readable || readiness.hung_up) && !link.at_eof;
        if !link.scheduled {
            self.serve(slot);
        }
    }

    /// Says whether another thread has woken this one. If so, the turn's end reads the mail.
    pub fn take_wake(&mut self) -> bool {
        let woken = self.links.handle.0.threads[self.links.thread].mailbox.take_wake();
        self.mail_left |= woken;
        woken
    }

    /// Handles mail and timers, and writes all that the turn has queued.
    pub fn end_turn(&mut self) {
        if self.mail_left {
            self.read_mail();
        }
        if self.links.timers.next().is_some_and(|time| time <= self.links.now) {
            self.run_timers();
        }
        self.settle_touched();
        self.links.enforce_budget();
        self.settle_touched();

        let Links { messages_sent, outbox, handle, thread, .. } = &self.links;
        let totals =
            [self.messages_received, *messages_sent, self.bytes_received, outbox.bytes_sent];
        for (published, total) in handle.0.threads[*thread].totals.iter().zip(totals) {
            published.store(total, Relaxed);
        }
    }

    fn settle_touched(&mut self) {
        let mut at = 0;
        while let Some(slot) = self.links.outbox.touched.get(at).map(|&slot| slot as usize) {
            if self.links.outbox.is_touched(slot) {
                self.settle(slot);
            }
            at += 1;
        }
        self.links.outbox.touched.clear();
    }

    fn read_mail(&mut self) {
        let shared = self.links.handle.0.clone();
        let mut allowance = ALLOWANCE;
        while allowance > 0
            && let Some(command) = shared.threads[self.links.thread].mailbox.pop(&self.inbox)
        {
            self.links.allowance = allowance.saturating_sub_unsigned(command.weight());
            self.obey(command);
            allowance = self.links.allowance;
        }
        self.mail_left = allowance <= 0;
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::To(id, order) => self.links.obey(id, order),
            Command::Broadcast(audience, message) => self.links.broadcast(&audience, &message),
            Command::CloseAll(code, reason) => self.close_all(code, &reason),
            Command::Answer(id, ticket, answer) => {
                if let Some(slot) = self.links.find(id) {
                    self.answer(slot, ticket, answer);
                }
            }
            Command::Shutdown => {
                self.stopping = true;
                self.close_all(CloseCode::GOING_AWAY, "the server is shutting down");
            }
        }
    }

    fn close_all(&mut self, code: CloseCode, reason: &str) {
        for slot in self.links.slots().collect::<Vec<_>>() {
            if self.links.close(slot, code, reason).is_err() && self.stopping {
                let (connection, output) = self.links.select(slot);
                connection.respond(&Response::text(503, reason), output);
            }
        }
    }

    fn run_timers(&mut self) {
        let now = self.links.now;
        for slot in self.links.timers.due(now).collect::<Vec<_>>() {
            let link = self.links.table[slot].as_mut().expect("a removed link has no alarm");
            self.links.timers.cancel(&mut link.alarm);
            if link.connection.deadline().is_some_and(|deadline| deadline <= now) {
                self.look_for_life(slot);
            }
            if self.links.has(slot) {
                let (connection, output) = self.links.select(slot);
                connection.tick(output, now);
            }
        }
        while let Some(&(time, slot, token)) = self.links.timers.custom.first()
            && time <= now
        {
            super::Peer { links: &mut self.links, slot }.cancel_timer(token);
            self.call(slot, |handler, peer, state| handler.timer(peer, state, token));
        }
    }

    /// Slow progress raises no report: the kernel waits for much of its buffer to drain, or for
    /// the bytes that we said we expect.
    fn look_for_life(&mut self, slot: usize) {
        let now = self.links.now;
        let in_flight = self.links.outbox.network.in_flight(slot) as u32;
        let link = &mut self.links[slot];
        if std::mem::replace(&mut link.in_flight, in_flight) > in_flight && in_flight > 0 {
            link.connection.note_progress(now);
        }
        if link.expecting || self.links.outbox.is_blocked(slot) {
            let readable = self.links[slot].expecting;
            self.ready(slot, Readiness { readable, writable: true, hung_up: false });
        }
    }
}
