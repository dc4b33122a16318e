//! The messages on their way to the task, and what they do to the connection meanwhile.

use super::queue::{Item, LIMIT, Queue};
use crate::hub::{Leftover, Pause, Peer};
use crate::{Cause, CloseCode, Closed, Message};

#[derive(Default)]
pub struct Incoming {
    messages: Queue,
    /// Keeps the peer from being read until the last message is taken.
    pause: Option<Pause>,
    /// The charge for the messages, once the connection has ended.
    leftover: Option<Leftover>,
}

impl Incoming {
    #[inline]
    pub fn push(&mut self, peer: &mut Peer, message: &Message<'_>) {
        self.messages.push_message(message);
        // While tasks leave much behind, the peer's Close is not read before the task has taken all
        // in front of it. The connection stays open, and the budget can close it with a clear error.
        if (self.messages.weight() >= LIMIT || peer.has_many_leftovers()) && self.pause.is_none() {
            self.pause = Some(peer.pause());
        }
    }

    #[inline(always)]
    pub fn pop(&mut self) -> Option<Message<'static>> {
        let Item::Message(message) = self.messages.pop()? else { return None };
        let message = message.into_owned();
        if self.messages.is_empty() {
            self.messages.release();
            (self.pause, self.leftover) = (None, None);
        }
        Some(message)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    #[inline]
    pub fn heap_size(&self) -> usize {
        self.messages.heap_size()
    }

    /// Keeps what may outlive the connection, and returns the end as the task is to see it.
    pub fn end(&mut self, peer: &mut Peer, closed: &Closed) -> Closed {
        self.pause = None;
        if !closed.is_clean() {
            self.messages.trim();
        }
        if !self.messages.is_empty() && (closed.is_clean() || !peer.has_many_leftovers()) {
            peer.set_held(0);
            self.leftover = peer.charge_leftover(self.heap_size());
        }
        if self.messages.is_empty() || self.leftover.is_some() {
            return closed.clone();
        }
        self.messages = Queue::default();
        // A task that has lost messages must not take the end for a clean one.
        let reason = "the server is out of buffer space";
        match closed.is_clean() {
            true => Closed::new(Cause::Failed, CloseCode::TRY_AGAIN_LATER, reason),
            false => closed.clone(),
        }
    }
}
