//! Serving one connection: reading, calling the handler, and writing.

use super::driver::ALLOWANCE;
use super::handler::{Failure, guarded};
use super::{Handler, Hub, Peer, Received, Result};
use crate::engine::buffer::SKEW;
use crate::engine::connection::Lent;
use crate::{Closed, Event, Input, Output, Role, SendError, Transport};
use std::io;
use std::mem;

/// With this much of a frame to come, it is read straight into its own buffer.
const DIRECT_FROM: usize = 32 * 1024;
/// What is read of a frame before it has its own buffer is copied twice. So a connection whose last
/// frame was too large for one read gets a read of only this size.
const FIRST_PIECE: usize = 64 * 1024;
/// With this much to come, the transport is asked to gather it before it wakes us.
const EXPECT_FROM: usize = 64 * 1024;
/// A connection is not read while more of its replies than this are unsent.
const PAUSE_FROM: usize = 256 * 1024;

impl<H: Handler> Hub<H> {
    /// Gives a connection its turn: one read and one write, unless payloads are large.
    #[inline]
    pub(super) fn serve(&mut self, slot: usize) {
        self.links.allowance = ALLOWANCE;
        let congested = self.links.congested;
        let link = &mut self.links[slot];
        if congested && link.posts && link.connection.is_open() {
            link.scheduled = true;
            self.throttled.push(slot as u32);
        } else if !link.paused {
            if mem::take(&mut link.held) {
                self.deliver(slot, Input::empty());
            } else if link.readable {
                while self.read(slot) {}
            }
        }
        if self.links[slot].wants_drained && self.links.outbox.unsent_of(slot) == 0 {
            self.links[slot].wants_drained = false;
            if self.links[slot].connection.is_open() {
                self.call(slot, |handler, peer, state| handler.drained(peer, state));
            }
        }
        self.settle(slot);
        self.links.enforce_budget();
    }

    /// Says whether a large frame has begun, and more of it waits. Reading on at once lets one
    /// buffer, still in the cache, serve one connection after another.
    #[inline(always)]
    fn read(&mut self, slot: usize) -> bool {
        let now = self.links.now;
        let link = self.links.table[slot].as_mut().expect("a live slot");
        let (connection, network) = (&mut link.connection, &mut self.links.outbox.network);
        let (mut more, mut eof) = (false, false);
        let mut read = |space: &mut [u8]| -> io::Result<usize> {
            let len;
            (len, more, eof) = match network.read(slot, space)? {
                Received::All(len) => (len, len > 0 && link.hung_up, false),
                Received::Some(len) => (len, true, false),
                Received::Eof => (0, false, true),
            };
            self.bytes_received += len as u64;
            Ok(len)
        };
        let direct = connection.missing() >= DIRECT_FROM;
        let outcome = if direct {
            read_directly(connection, now, read).map(|()| 0)
        } else if link.sends_large {
            read(&mut self.buffer[SKEW..][..FIRST_PIECE])
        } else {
            read(&mut self.buffer[SKEW..])
        };
        (link.readable, link.at_eof) = (more, eof);
        match &outcome {
            Ok(_) if eof => connection.receive_eof(),
            Ok(0) if more => connection.note_progress(now),
            Ok(_) => {}
            Err(error) => connection.abort(&error.to_string()),
        }

        let (mut buffer, len) = (mem::take(&mut self.buffer), outcome.unwrap_or(0));
        self.deliver(slot, Input::new(&mut buffer[SKEW..][..len]));
        self.buffer = buffer;

        let link = &mut self.links[slot];
        let missing = link.connection.missing();
        let waits = missing >= EXPECT_FROM && !link.readable;
        let awaited = if waits { link.connection.awaited() } else { 0 };
        let begun = !direct && missing >= DIRECT_FROM;
        let reads_on = begun && link.readable && !link.held;
        if len > 0 {
            link.sends_large = begun && len + missing > self.buffer.len() - SKEW;
        }
        if mem::replace(&mut link.expecting, awaited > 0) || awaited > 0 {
            self.links.outbox.network.expect(slot, awaited.max(1));
        }
        reads_on
    }

    /// Calls the handler for each event, until the input or the connection's turn is used up.
    fn deliver(&mut self, slot: usize, mut input: Input<'_>) {
        let (connection, output) = self.links.select(slot);
        // A backlog that others have caused is no reason to stop reading.
        let backlog = output.unsent();
        let mut limit = pause_from(connection).max(backlog);
        loop {
            input = self.deliver_whole(slot, input, limit);
            if self.should_yield(slot, limit) && self.must_stop(slot, limit) {
                self.links[slot].connection.hold(input);
                break;
            }
            let now = self.links.now;
            let (connection, output) = self.links.select(slot);
            let Some(event) = connection.receive(&mut input, output, now) else { break };
            output.eager = input.remaining() == 0;
            self.dispatch(slot, event);
            // Accepting may have changed the settings.
            limit = pause_from(&self.links[slot].connection).max(backlog);
        }
        self.links.outbox.eager = false;
    }

    /// The tight loop for a run of whole messages. Returns the rest of the input.
    ///
    /// It asks the engine once what may come in and go out, and again only after the handler has
    /// done anything but send a short reply.
    #[inline(never)]
    fn deliver_whole<'a>(&mut self, slot: usize, mut input: Input<'a>, limit: usize) -> Input<'a> {
        let (links, handler) = (&mut self.links, &mut self.handler);
        let Some(state) = &mut self.states[slot] else { return input };
        let (now, mut count) = (links.now, 0);
        let outcome = guarded(
            #[inline(always)]
            || {
                while input.remaining() > 0 && links.allowance >= 0 {
                    let (connection, output) = links.select(slot);
                    let Some(room) = connection.whole_room().filter(|_| output.unsent() <= limit)
                    else {
                        break;
                    };
                    connection.note_progress(now);
                    output.open_express(
                        connection.plain_room(),
                        limit.min(connection.config().max_send_queue()),
                    );
                    loop {
                        let message = match Lent::take(&mut input, Role::Server, room) {
                            Some(Ok(lent)) => lent.into_message(),
                            Some(Err(violation)) => return Ok(Some(violation)),
                            None => return Ok(None),
                        };
                        links.outbox.eager = input.remaining() == 0;
                        count += 1;
                        handler.message(&mut Peer { links, slot }, state, message)?;
                        if !links.outbox.is_express() {
                            break;
                        }
                    }
                }
                Ok(None)
            },
        );
        self.messages_received += count;
        let (connection, output) = self.links.select(slot);
        match outcome {
            Ok(None) => {}
            Ok(Some(violation)) => connection.violated(violation, output),
            Err(failure) => self.recover(slot, failure),
        }
        input
    }

    #[inline]
    fn should_yield(&self, slot: usize, limit: usize) -> bool {
        self.links.outbox.unsent_of(slot) > limit || self.links.allowance < 0
    }

    #[cold]
    fn must_stop(&mut self, slot: usize, pause_from: usize) -> bool {
        let spent = self.links.allowance < 0;
        let (connection, output) = self.links.select(slot);
        if output.unsent() > pause_from {
            output.make_room();
        }
        let paused = connection.is_open() && output.unsent() > pause_from;
        let link = &mut self.links[slot];
        (link.paused, link.held) = (paused, paused || spent);
        link.held
    }

    #[inline(never)]
    fn dispatch(&mut self, slot: usize, event: Event<'_>) {
        match event {
            Event::Message(message) => {
                // One read bounds what is lent from it, but not what it inflates to.
                self.links.allowance -= message.as_bytes().len() as isize;
                self.messages_received += 1;
                self.call(slot, |handler, peer, state| handler.message(peer, state, message));
            }
            Event::Request(request) => self.arrive(slot, request),
            Event::Http(request) => self.serve_http(slot, &request),
            Event::Chunk(chunk) => {
                self.links.allowance -= chunk.data.as_bytes().len() as isize;
                self.messages_received += u64::from(chunk.last);
                self.call(slot, |handler, peer, state| handler.chunk(peer, state, chunk));
            }
            Event::Ping(data) => self.call(slot, |it, peer, state| it.ping(peer, state, &data)),
            Event::Pong(data) => self.call(slot, |it, peer, state| it.pong(peer, state, &data)),
            Event::Closed(closed) => self.closed(slot, &closed),
            Event::Open(_) => {}
        }
    }

    fn closed(&mut self, slot: usize, closed: &Closed) {
        log::debug!("connection {}: {closed}", self.links.id(slot));
        self.deferred.remove(&slot);
        let Some(state) = self.states[slot].take() else { return };
        let mut peer = Peer { links: &mut self.links, slot };
        match guarded(|| self.handler.closed(&mut peer, state, closed)) {
            Err(failure) if !failure.is_harmless() => self.links.report(slot, failure),
            _ => {}
        }
        self.links.withdraw(slot, closed.code());
    }

    #[inline(always)]
    pub(super) fn call(
        &mut self,
        slot: usize,
        method: impl FnOnce(&mut H, &mut Peer<'_>, &mut H::State) -> Result,
    ) {
        let Some(state) = &mut self.states[slot] else { return };
        let mut peer = Peer { links: &mut self.links, slot };
        if let Err(failure) = guarded(
            #[inline(always)]
            || method(&mut self.handler, &mut peer, state),
        ) {
            self.recover(slot, failure);
        }
    }

    #[cold]
    fn recover(&mut self, slot: usize, mut failure: Failure) {
        if let (false, Some(state)) =
            (failure.panicked || failure.is_harmless(), &mut self.states[slot])
        {
            let mut peer = Peer { links: &mut self.links, slot };
            let outcome = guarded(|| self.handler.error(&mut peer, state, failure.error));
            let Err(unhandled) = outcome else { return };
            failure = unhandled;
        }
        if !failure.is_harmless() {
            self.links.fault(slot, failure);
        }
    }

    /// Writes a connection's output, and acts on where that leaves it.
    pub(super) fn settle(&mut self, slot: usize) {
        self.write(slot);
        if !self.links[slot].connection.is_open() {
            self.links[slot].paused = false;
            if self.links[slot].connection.deadline() == Some(crate::Time::ZERO) {
                self.deliver(slot, Input::empty());
                self.write(slot);
            }
        }

        self.links.recharge(slot);
        let links = &mut self.links;
        let link = links.table[slot].as_mut().expect("a live slot");
        match link.connection.transport(&links.outbox) {
            Transport::Drop => return links.remove(slot),
            Transport::HalfClose if !mem::replace(&mut link.half_closed, true) => {
                links.outbox.network.half_close(slot);
            }
            _ => {}
        }
        if let Some(deadline) = link.connection.deadline() {
            links.timers.advance(&mut link.alarm, slot, deadline);
        }
        let unsent = links.outbox.unsent();
        link.paused = link.paused && unsent > pause_from(&link.connection);
        let has_input = !link.paused && (link.held || link.readable);
        if has_input || (link.wants_drained && unsent == 0) {
            links.schedule(slot);
        }
        links.outbox.deselect();
    }

    #[inline(always)]
    fn write(&mut self, slot: usize) {
        let now = self.links.now;
        let (connection, output) = self.links.select(slot);
        let mut filled = false;
        loop {
            match output.flush() {
                Ok(wrote) => {
                    filled |= wrote && output.unsent() > 0;
                    connection.wrote(wrote.into(), output, now);
                }
                Err(kind) => connection.abort(&kind.to_string()),
            }
            if !output.is_spooling() {
                break;
            }
        }
        if filled {
            self.links[slot].in_flight = output.network.in_flight(slot) as u32;
        }
    }
}

/// Reads up to about a mebibyte of a large frame, in the pieces that the engine offers.
fn read_directly(
    connection: &mut crate::Connection,
    now: crate::Time,
    mut read: impl FnMut(&mut [u8]) -> io::Result<usize>,
) -> io::Result<()> {
    for _ in 0..4 {
        let mut asked = 0;
        let piece = connection.receive_from_transport(now, |space| {
            asked = space.len();
            read(space)
        });
        if piece.transpose()? != Some(asked) {
            break;
        }
    }
    Ok(())
}

#[inline]
fn pause_from(connection: &crate::Connection) -> usize {
    connection.config().max_send_queue().min(PAUSE_FROM)
}

impl Failure {
    /// A reply to a message that crossed our Close fails through nobody's fault.
    fn is_harmless(&self) -> bool {
        self.error.downcast_ref() == Some(&SendError::NotOpen)
    }
}
