//! A connection, as its handler sees it.

use super::audience::Audience;
use super::handle::Handle;
use super::id::ConnectionId;
use super::output::writer::Writer;
use super::pause::Pause;
use super::post_error::{PostError, sendable};
use super::route_info::SharedValue;
use super::shared::command::Action;
use super::waker::ConnectionWaker;
use super::watch::Watch;
use super::worker::context::Context;
use super::worker::delivery;
use crate::{CloseCode, Connection, Message, Prepared, SendError};
use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

/// The connection that a handler is called for, and its way to the others.
///
/// What it sends, directly or by broadcast, reaches each recipient in order. Only a message with a
/// [key](Prepared::keyed) can arrive sooner, in the place of one that it replaces.
pub struct Peer<'a> {
    pub(super) context: &'a mut Context,
    pub(super) slot: usize,
}

impl Peer<'_> {
    /// This connection's id.
    #[inline]
    pub fn id(&self) -> ConnectionId {
        self.context.connections.table().id(self.slot)
    }

    /// The engine's view of it: its subprotocol, its settings, and whether it is open.
    pub fn connection(&self) -> &Connection {
        self.context.connections[self.slot].connection()
    }

    /// The server's handle, for counts and lists, and for other threads.
    pub fn handle(&self) -> &Handle {
        self.context.connections.handle()
    }

    /// See [`Connection::send`].
    #[inline(always)]
    pub fn send<'m>(&mut self, message: impl Into<Message<'m>>) -> Result<(), SendError> {
        let message = message.into();
        if self.context.connections.outbox_mut().send_fast(self.slot, &message) {
            self.context.counts.messages_sent += 1;
            return Ok(());
        }
        send_through_engine(self.context, self.slot, message)
    }

    /// Sends a message that takes the place of an unsent one with its key. [`Prepared::keyed`] has
    /// the rules, and [`Audience::keyed`] does the same for a broadcast.
    #[inline]
    pub fn send_keyed<'m>(
        &mut self,
        key: u64,
        message: impl Into<Message<'m>>,
    ) -> Result<(), SendError> {
        let (message, connections) = (message.into(), &mut self.context.connections);
        if !connections.outbox_mut().send_fast_keyed(self.slot, key, &message) {
            delivery::send_keyed(connections, self.slot, key, &message)?;
        }
        self.context.counts.messages_sent += 1;
        Ok(())
    }

    /// See [`Connection::send_uncompressed`].
    pub fn send_uncompressed<'m>(
        &mut self,
        message: impl Into<Message<'m>>,
    ) -> Result<(), SendError> {
        self.send_with(1, 0, |to, output| to.send_uncompressed(message, output))
    }

    /// See [`Connection::send_prepared`].
    pub fn send_prepared(&mut self, message: &Prepared) -> Result<(), SendError> {
        self.send_with(1, 0, |to, output| to.send_prepared(message, output))
    }

    /// See [`Connection::send_chunk`]. Broadcasts and others' messages for this connection wait
    /// for the last piece, up to the limit of its send queue.
    pub fn send_chunk<'m>(
        &mut self,
        data: impl Into<Message<'m>>,
        last: bool,
    ) -> Result<(), SendError> {
        let data = data.into();
        let len = data.as_bytes().len();
        self.send_with(last.into(), len, |to, output| to.send_chunk(data, last, output))?;
        if last {
            delivery::release(&mut self.context.connections, self.slot);
        }
        Ok(())
    }

    /// See [`Connection::ping`].
    pub fn ping(&mut self, payload: &[u8]) -> Result<(), SendError> {
        self.send_with(0, 0, |to, output| to.ping(payload, output))
    }

    /// See [`Connection::close`]. It abandons a message that is being sent in chunks, and what
    /// waits behind that.
    pub fn close(&mut self, code: CloseCode, reason: &str) -> Result<(), SendError> {
        let now = self.context.connections.now();
        self.send_with(0, 0, |to, output| to.close(code, reason, output, now))
    }

    /// See [`Connection::fail`].
    pub fn fail(&mut self, code: CloseCode, reason: &str) -> Result<(), SendError> {
        self.send_with(0, 0, |to, output| to.fail(code, reason, output))
    }

    /// Whether messages go to [`Handler::chunk`](super::Handler::chunk) as they arrive.
    pub fn set_streaming(&mut self, streaming: bool) {
        self.context.connections.select(self.slot).0.set_streaming(streaming);
    }

    /// Stops or resumes reading from the peer, so that a slow database slows the client. From the
    /// end of this call no message, ping or pong is delivered; none is lost, and the wait does not
    /// count towards the idle timeout. Sending, timers and `drained` go on.
    ///
    /// The idle timeout does run once a write has failed, while what the peer had sent waits for
    /// the pause to end. It also runs for a peer that reads nothing while the handler
    /// [waits for that](Self::request_drained).
    pub fn set_paused(&mut self, paused: bool) {
        self.context.connections.select(self.slot);
        self.context.connections[self.slot].set_paused(paused);
    }

    /// Stops reading as [`set_paused`](Self::set_paused) does, until the result is dropped. The
    /// peer is read only while nobody has a pause, so layers of a handler cannot end each other's.
    /// Such a pause is not [saved](super::Handler::save). After our own Close the peer is read despite
    /// any pause, for its answer.
    pub fn pause(&mut self) -> Pause {
        self.context.connections.select(self.slot);
        self.context.connections[self.slot].add_pause();
        Pause { mailboxes: self.handle().0.mailboxes.clone(), id: self.id() }
    }

    /// How many bytes wait to be written.
    #[inline]
    pub fn unsent(&self) -> usize {
        self.context.connections.outbox().unsent_of(self.slot)
    }

    /// Like [`unsent`](Self::unsent), without the [keyed](Self::send_keyed) messages that the
    /// transport has refused. Pace other messages by this, since keyed ones may never run out.
    pub fn unsent_unkeyed(&self) -> usize {
        self.unsent() - self.context.connections.outbox().of(self.slot).keyed_len()
    }

    /// Asks for one call of [`Handler::drained`](super::Handler::drained) when nothing waits to be
    /// written. It paces a long download to its reader.
    pub fn request_drained(&mut self) {
        self.context.connections.outbox_mut().forget_drain(self.slot);
        self.context.connections[self.slot].send_state_mut().set_wants_drained(true);
    }

    /// Sends a message to another connection, on any thread. A stale id reaches nobody. If it is
    /// over that one's own size limit, the [observer](super::Settings::with_observer) is told.
    pub fn send_to<'m>(
        &mut self,
        id: ConnectionId,
        message: impl Into<Message<'m>>,
    ) -> Result<(), PostError> {
        self.pass_to(id, None, message.into())
    }

    /// Like [`send_to`](Self::send_to), with a key as in [`send_keyed`](Self::send_keyed).
    pub fn send_keyed_to<'m>(
        &mut self,
        id: ConnectionId,
        key: u64,
        message: impl Into<Message<'m>>,
    ) -> Result<(), PostError> {
        self.pass_to(id, Some(key), message.into())
    }

    fn pass_to(
        &mut self,
        id: ConnectionId,
        key: Option<u64>,
        message: Message<'_>,
    ) -> Result<(), PostError> {
        if !self.handle().0.mailboxes.allows(message.as_bytes().len()) {
            return Err(PostError::TooBig);
        }
        if let Some(slot) = self.context.connections.table().find(id) {
            self.context.deliver(slot, key, &message);
            return Ok(());
        }
        self.context.post_action(self.slot, id, Action::Send(key, message.into_owned()))
    }

    /// Begins to close another connection, on any thread, behind what this one has sent to it.
    pub fn close_other(
        &mut self,
        id: ConnectionId,
        code: CloseCode,
        reason: &str,
    ) -> Result<(), PostError> {
        self.context.post_action(self.slot, id, Action::Close(sendable(code)?, reason.into()))
    }

    /// Sends a message to many, on all threads and nodes. It is framed once. A recipient whose
    /// queue is full meets its own [`QueuePolicy`](crate::QueuePolicy), and delays nobody.
    ///
    /// A message that is too long for this connection fails with [`PostError::TooBig`], unless the
    /// audience leaves this one out and others may take the message. A recipient whose own limit is
    /// lower misses the message, and the [report](Audience::report) leaves it out.
    pub fn broadcast<'m>(
        &mut self,
        audience: Audience<'_>,
        message: impl Into<Message<'m>>,
    ) -> Result<(), PostError> {
        let message = message.into();
        let len = message.as_bytes().len();
        if len > self.connection().config().max_message()
            && (self.context.is_among(self.slot, &audience) || !self.handle().0.may_be_taken(len))
        {
            return Err(PostError::TooBig);
        }
        self.context.broadcast(self.slot, &audience, &message)
    }

    /// Joins a room, and says whether it was not a member before.
    pub fn join(&mut self, room: &str) -> bool {
        self.context.join(self.slot, room)
    }

    /// Leaves a room, and says whether it was a member.
    pub fn leave(&mut self, room: &str) -> bool {
        self.context.leave(self.slot, room)
    }

    /// Leaves every room, as closing does.
    pub fn leave_all(&mut self) {
        self.context.leave_all(self.slot);
    }

    /// The rooms that it is in, in no particular order.
    pub fn rooms(&self) -> impl Iterator<Item = &str> {
        let attachments = self.context.connections[self.slot].attachments();
        attachments.into_iter().flat_map(|it| it.rooms()).map(|room| &**room)
    }

    /// Leaves a value on the connection for [filters](Audience::filter), in place of any other.
    pub fn set_tag(&mut self, tag: impl Any + Send) {
        drop(self.context.connections[self.slot].attach().tag.replace(Box::new(tag)));
    }

    /// Shows a value in [`Client::published`](super::Client::published), in place of any other.
    /// Says whether the connection is on the [list of clients](Handle::clients), which
    /// [`Arrival::publish`](super::Arrival::publish) ensures.
    pub fn publish(&mut self, value: impl Any + Send + Sync) -> bool {
        self.context.publish(self.slot, SharedValue::new(value))
    }

    /// Has [`Handler::timer`](super::Handler::timer) called once with `token` after `delay`, unless
    /// the connection ends first. It replaces a timer with the same token.
    pub fn set_timer(&mut self, token: u64, delay: Duration) {
        // At least a tick, so that a timer that sets itself again cannot hold the loop.
        let time = self.context.connections.now() + delay.max(Duration::from_millis(1));
        self.context.connections.set_timer(self.slot, token, Some(time));
    }

    /// Cancels the timer with this token, if there is one.
    pub fn cancel_timer(&mut self, token: u64) {
        self.context.connections.set_timer(self.slot, token, None);
    }

    /// A waker that makes the [timer](Self::set_timer) with this token due at once, from any thread.
    /// It is never refused, and wakes that come before the call are merged. So a queue of the
    /// application's own, with this beside it, depends on nobody else's traffic.
    pub fn waker(&self, token: u64) -> Waker {
        let mailboxes = self.handle().0.mailboxes.clone();
        Arc::new(ConnectionWaker { mailboxes, id: self.id(), token, is_pending: Arc::default() })
            .into()
    }

    /// Wakes `waker` at the end of this turn of the loop. A task that is passed messages then finds
    /// all that the turn has read, and does not contend with the loop for each.
    pub fn wake_after_turn(&mut self, waker: Waker) {
        self.context.connections.wake_after_turn(waker);
    }

    /// Whether this call has had its share of the loop. A handler with more to do should leave it
    /// to a timer or a [waker](Self::waker).
    pub fn should_yield(&self) -> bool {
        self.context.connections.is_out_of_fuel()
    }

    /// Says how many bytes the application now holds for this connection, so that they count
    /// towards [the budget](super::Settings::with_max_buffered).
    #[inline]
    pub fn set_held(&mut self, bytes: usize) {
        let held = bytes.try_into().unwrap_or(u32::MAX);
        self.context.connections[self.slot].attach().application_bytes = held;
    }

    /// A way for another thread to learn that this connection has ended.
    pub fn watch(&mut self) -> Watch {
        self.context.connections[self.slot].attach().watched.get_or_insert_default().0.clone()
    }

    /// Runs `send`, which queues `messages` messages, and may compress `len` bytes.
    #[inline(always)]
    fn send_with(
        &mut self,
        messages: u64,
        len: usize,
        send: impl FnOnce(&mut Connection, &mut Writer<'_>) -> Result<(), SendError>,
    ) -> Result<(), SendError> {
        delivery::send_with(&mut self.context.connections, self.slot, len, send)?;
        self.context.counts.messages_sent += messages;
        Ok(())
    }
}

/// The general path of [`Peer::send`]. This function takes no `Peer`, so that the caller's can stay
/// in registers.
#[inline(never)]
fn send_through_engine(
    context: &mut Context,
    slot: usize,
    message: Message,
) -> Result<(), SendError> {
    let len = message.as_bytes().len();
    Peer { context, slot }.send_with(1, len, |to, output| to.send(message, output))
}

impl fmt::Debug for Peer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Peer").field("id", &self.id()).finish_non_exhaustive()
    }
}
