//! Sending to a thread's own connections, and through it to the others'.

use super::handler::guarded;
use super::links::Links;
use super::mailbox::Order;
use super::outbox::Outbox;
use super::{Audience, ConnectionId, Member, PostError};
use crate::frame::Opcode;
use crate::{CloseCode, Connection, Message, Prepared, QueuePolicy, SendError};
use std::sync::atomic::Ordering::Relaxed;

impl Links {
    /// Runs a command that queues `messages` messages.
    #[inline(always)]
    pub fn send_with(
        &mut self,
        slot: usize,
        messages: u64,
        send: impl FnOnce(&mut Connection, &mut Outbox) -> Result<(), SendError>,
    ) -> Result<(), SendError> {
        let (connection, output) = self.select(slot);
        let outcome = send(connection, output);
        match outcome {
            Ok(()) => self.messages_sent += messages,
            Err(SendError::QueueFull) => self[slot].wants_drained = true,
            Err(_) => {}
        }
        outcome
    }

    #[inline(never)]
    pub fn send_payload(
        &mut self,
        slot: usize,
        opcode: Opcode,
        payload: &[u8],
    ) -> Result<(), SendError> {
        self.send_with(slot, 1, |to, output| to.send_payload(opcode, payload, output))
    }

    pub fn close(&mut self, slot: usize, code: CloseCode, reason: &str) -> Result<(), SendError> {
        let now = self.now;
        let (connection, output) = self.select(slot);
        connection.close(code, reason, output, now)
    }

    /// A failure is the addressee's affair, and its handler hears of it.
    pub fn obey(&mut self, id: ConnectionId, order: Order) {
        let Some(slot) = self.find(id) else { return };
        match order {
            Order::Send(message) => self.send_from_outside(slot, &message),
            Order::Close(code, reason) => _ = self.close(slot, code, &reason),
        }
    }

    pub fn send_from_outside(&mut self, slot: usize, message: &Message<'_>) {
        if self.send_payload(slot, message.opcode(), message.as_bytes())
            == Err(SendError::MidMessage)
        {
            self.park(slot, &Prepared::new(message));
        }
    }

    /// Keeps a message until the one that is being sent in chunks has ended, within the limit and
    /// the policy of the send queue. Says whether it was kept.
    #[cold]
    fn park(&mut self, slot: usize, message: &Prepared) -> bool {
        let config = self[slot].connection.config().clone();
        let (parked, weight) = &mut self.extras.entry(slot).or_default().parked;
        if *weight <= config.max_send_queue() {
            parked.push(message.clone());
            *weight += 256 + message.message().as_bytes().len();
            self[slot].parks = true;
            return true;
        }
        if config.queue_policy() == QueuePolicy::Close {
            let (connection, output) = self.select(slot);
            connection.overflow(output);
        }
        false
    }

    pub fn unpark(&mut self, slot: usize) {
        if std::mem::take(&mut self[slot].parks) {
            for message in std::mem::take(&mut self.extras.entry(slot).or_default().parked).0 {
                let _ = self.send_with(slot, 1, |to, output| to.send_prepared(&message, output));
            }
        }
    }

    #[inline]
    pub fn parked_weight(&self, slot: usize) -> usize {
        if self[slot].parks { self.extras.get(&slot).map_or(0, |extra| extra.parked.1) } else { 0 }
    }

    /// Posts from the connection in `slot`, which will wait if that congests another thread.
    pub fn post(
        &mut self,
        slot: usize,
        post: impl FnOnce(&super::Shared) -> Result<(), PostError>,
    ) -> Result<(), PostError> {
        if self.handle.0.threads.len() == 1 {
            return Ok(());
        }
        let outcome = post(&self.handle.0);
        self[slot].posts = true;
        if self.handle.0.is_congested(self.thread) {
            (self.congested, self.allowance) = (true, -1);
            self.outbox.close_express();
        }
        // Everyone is being closed, so the message would have reached nobody.
        if outcome == Err(PostError::Stopped) { Ok(()) } else { outcome }
    }

    /// Sends to this thread's part of the audience.
    pub fn broadcast(&mut self, audience: &Audience<'_>, message: &Prepared) {
        let reached = match audience.room.as_deref() {
            None => self.send_to_each(
                &self.slots().map(|it| it as u32).collect::<Vec<_>>(),
                audience,
                message,
            ),
            Some(room) => {
                let Some(members) = self.rooms.get_mut(room).map(std::mem::take) else { return };
                let reached = self.send_to_each(&members, audience, message);
                *self.rooms.get_mut(room).expect("sending changes no room") = members;
                reached
            }
        };
        // So that the sender of many broadcasts yields as soon as one that causes as much work.
        self.allowance = self.allowance.saturating_sub_unsigned(reached * 16);
        if let Some(report) = &audience.report {
            report.reached.fetch_add(reached, Relaxed);
        }
    }

    fn send_to_each(
        &mut self,
        slots: &[u32],
        audience: &Audience<'_>,
        message: &Prepared,
    ) -> usize {
        let except = audience.except.and_then(|id| self.find(id));
        let mut reached = 0;
        for slot in slots.iter().map(|&slot| slot as usize) {
            if Some(slot) != except && (audience.filter.is_none() || self.passes(slot, audience)) {
                let sent = self.send_with(slot, 1, |to, output| to.send_prepared(message, output));
                reached += usize::from(
                    sent.is_ok()
                        || (sent == Err(SendError::MidMessage) && self.park(slot, message)),
                );
            }
        }
        reached
    }

    #[inline(never)]
    fn passes(&self, slot: usize, audience: &Audience<'_>) -> bool {
        let connection = &self[slot].connection;
        let Some(filter) = audience.filter.as_ref().filter(|_| connection.is_open()) else {
            return false;
        };
        let (id, protocol, extra) = (self.id(slot), connection.protocol(), self.extras.get(&slot));
        let verdict = guarded(|| Ok(filter(&Member { id, protocol, extra })));
        verdict.map_err(|failure| self.report(slot, failure)) == Ok(true)
    }
}
