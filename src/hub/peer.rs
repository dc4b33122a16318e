//! A connection, as its handler sees it.

use super::handle::sendable;
use super::links::Links;
use super::mailbox::Order;
use super::{Audience, ConnectionId, Handle, PostError, Watch};
use crate::{CloseCode, Connection, Message, Prepared, SendError};
use std::any::Any;
use std::fmt;
use std::time::Duration;

/// The connection that a handler is called for, and its way to the others.
///
/// What it sends, directly or by broadcast, reaches each recipient in order.
pub struct Peer<'a> {
    pub(super) links: &'a mut Links,
    pub(super) slot: usize,
}

impl Peer<'_> {
    /// This connection's id.
    #[inline]
    pub fn id(&self) -> ConnectionId {
        self.links.id(self.slot)
    }

    /// The engine's view of it: its subprotocol, its settings, and whether it is open.
    pub fn connection(&self) -> &Connection {
        &self.links[self.slot].connection
    }

    /// The server's handle, for counts and lists, and for other threads.
    pub fn handle(&self) -> &Handle {
        &self.links.handle
    }

    /// See [`Connection::send`].
    #[inline(always)]
    pub fn send<'m>(&mut self, message: impl Into<Message<'m>>) -> Result<(), SendError> {
        let message = message.into();
        let (opcode, payload) = (message.opcode(), message.as_bytes());
        if self.links.outbox.send_express(opcode, payload) {
            self.links.messages_sent += 1;
            return Ok(());
        }
        self.links.send_payload(self.slot, opcode, payload)
    }

    /// See [`Connection::send_uncompressed`].
    pub fn send_uncompressed<'m>(
        &mut self,
        message: impl Into<Message<'m>>,
    ) -> Result<(), SendError> {
        self.links.send_with(self.slot, 1, |to, output| to.send_uncompressed(message, output))
    }

    /// See [`Connection::send_prepared`].
    pub fn send_prepared(&mut self, message: &Prepared) -> Result<(), SendError> {
        self.links.send_with(self.slot, 1, |to, output| to.send_prepared(message, output))
    }

    /// See [`Connection::send_chunk`]. Broadcasts and others' messages for this connection wait
    /// for the last piece, up to the limit of its send queue.
    pub fn send_chunk<'m>(
        &mut self,
        data: impl Into<Message<'m>>,
        last: bool,
    ) -> Result<(), SendError> {
        self.links
            .send_with(self.slot, last.into(), |to, output| to.send_chunk(data, last, output))?;
        if last {
            self.links.unpark(self.slot);
        }
        Ok(())
    }

    /// See [`Connection::ping`].
    pub fn ping(&mut self, payload: &[u8]) -> Result<(), SendError> {
        self.links.send_with(self.slot, 0, |to, output| to.ping(payload, output))
    }

    /// See [`Connection::close`].
    pub fn close(&mut self, code: CloseCode, reason: &str) -> Result<(), SendError> {
        self.links.close(self.slot, code, reason)
    }

    /// See [`Connection::fail`].
    pub fn fail(&mut self, code: CloseCode, reason: &str) -> Result<(), SendError> {
        self.links.send_with(self.slot, 0, |to, output| to.fail(code, reason, output))
    }

    /// Whether messages go to [`Handler::chunk`](super::Handler::chunk) as they arrive.
    pub fn set_streaming(&mut self, streaming: bool) {
        self.links.select(self.slot).0.set_streaming(streaming);
    }

    /// How many bytes wait to be written.
    pub fn unsent(&self) -> usize {
        self.links.outbox.unsent_of(self.slot)
    }

    /// Asks for one call of [`Handler::drained`](super::Handler::drained) when nothing waits to be
    /// written. It paces a long download to its reader.
    pub fn request_drained(&mut self) {
        self.links.outbox.select(self.slot);
        self.links[self.slot].wants_drained = true;
    }

    /// Sends a message to another connection, on any thread. A stale id reaches nobody.
    pub fn send_to<'m>(
        &mut self,
        id: ConnectionId,
        message: impl Into<Message<'m>>,
    ) -> Result<(), PostError> {
        if let Some(slot) = self.links.find(id) {
            self.links.send_from_outside(slot, &message.into());
            return Ok(());
        }
        self.order(id, Order::Send(message.into().into_owned()))
    }

    /// Begins to close another connection, on any thread, behind what this one has sent to it.
    pub fn close_other(
        &mut self,
        id: ConnectionId,
        code: CloseCode,
        reason: &str,
    ) -> Result<(), PostError> {
        self.order(id, Order::Close(sendable(code)?, reason.into()))
    }

    fn order(&mut self, id: ConnectionId, order: Order) -> Result<(), PostError> {
        if id.thread() != self.links.thread {
            return self.links.post(self.slot, |shared| shared.post_to(id, order));
        }
        self.links.obey(id, order);
        Ok(())
    }

    /// Sends a message to many, on all threads and nodes. It is framed once. A recipient whose
    /// queue is full meets its own [`QueuePolicy`](crate::QueuePolicy), and delays nobody.
    pub fn broadcast<'m>(
        &mut self,
        audience: Audience<'_>,
        message: impl Into<Message<'m>>,
    ) -> Result<(), PostError> {
        let (message, own) = (Prepared::new(message), Some(self.links.thread));
        self.links.post(self.slot, |shared| shared.post_broadcast(&audience, &message, own))?;
        self.links.handle.0.publish(&audience, &message);
        self.links.broadcast(&audience, &message);
        Ok(())
    }

    /// Joins a room, and says whether it was not a member before.
    pub fn join(&mut self, room: &str) -> bool {
        self.links.join(self.slot, room)
    }

    /// Leaves a room, and says whether it was a member.
    pub fn leave(&mut self, room: &str) -> bool {
        self.links.leave(self.slot, room)
    }

    /// Leaves every room, as closing does.
    pub fn leave_all(&mut self) {
        self.links.leave_all(self.slot);
    }

    /// The rooms that it is in, in no particular order.
    pub fn rooms(&self) -> impl Iterator<Item = &str> {
        self.links.rooms_of(self.slot).map(|room| &**room)
    }

    /// Leaves a value on the connection for [filters](Audience::filter), in place of any other.
    pub fn set_tag(&mut self, tag: impl Any + Send) {
        self.links.extras.entry(self.slot).or_default().tag = Some(Box::new(tag));
    }

    /// Has [`Handler::timer`](super::Handler::timer) called once with `token` after `delay`, unless
    /// the connection ends first. It replaces a timer with the same token.
    pub fn set_timer(&mut self, token: u64, delay: Duration) {
        self.cancel_timer(token);
        // At least a tick, so that a timer that sets itself again cannot hold the loop.
        let time = self.links.now + delay.max(Duration::from_millis(1));
        self.links.extras.entry(self.slot).or_default().timers.insert(token, time);
        self.links.timers.custom.insert((time, self.slot, token));
    }

    /// Cancels the timer with this token, if there is one.
    pub fn cancel_timer(&mut self, token: u64) {
        let extra = self.links.extras.get_mut(&self.slot);
        if let Some(time) = extra.and_then(|extra| extra.timers.remove(&token)) {
            self.links.timers.custom.remove(&(time, self.slot, token));
        }
    }

    /// A way for another thread to learn that this connection has ended.
    pub fn watch(&mut self) -> Watch {
        self.links.extras.entry(self.slot).or_default().watched.get_or_insert_default().0.clone()
    }
}

impl fmt::Debug for Peer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Peer").field("id", &self.id()).finish_non_exhaustive()
    }
}
