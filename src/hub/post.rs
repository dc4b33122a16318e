//! Sending to a thread's own connections, and through it to the others'.

use super::links::Links;
use super::mailbox::Order;
use super::outbox::Outbox;
use super::{ConnectionId, PostError};
use crate::frame::Opcode;
use crate::{CloseCode, Connection, Message, Prepared, QueuePolicy, SendError};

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
    pub fn park(&mut self, slot: usize, message: &Prepared) -> bool {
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
}
