//! Input: bytes in, events out.

use super::reader::{Context, Item, Place, take_whole};
use super::{Cause, Closed, Connection, Event, Input, State};
use crate::engine::buffer::Buffer;
use crate::engine::frame::Opcode;
use crate::{CloseCode, Output, Payload, Role, Time};
use core::mem;

/// With more than this unsent, not counting keyed frames, only the latest ping is answered
/// (RFC 6455 section 5.5.3).
const PONG_BACKLOG: usize = 64 * 1024;

impl Connection {
    /// Takes bytes from `input` until there is an event. Call it until it returns `None`, which
    /// means that all of `input` was taken: the engine keeps any unfinished frame.
    ///
    /// Pongs, Closes and HTTP refusals go to `output`. A message that lies whole in `input` is
    /// lent from it, with no copy and no allocation.
    #[inline(always)]
    pub fn receive<'a>(
        &mut self,
        input: &mut Input<'a>,
        output: &mut impl Output,
        now: Time,
    ) -> Option<Event<'a>> {
        if self.work.is_none() {
            // Each role has its own copy of this path, in which masking is a constant.
            let room = self.config.0.max_message;
            let whole = if self.mode.takes_whole_messages(Role::Server) {
                take_whole(input, Role::Server, room)
            } else if self.mode.takes_whole_messages(Role::Client) {
                take_whole(input, Role::Client, room)
            } else {
                None
            };
            if let Some(message) = whole {
                self.progress.saw_input(now);
                return Some(Event::Message(message));
            } else if input.rest.is_empty() {
                return None;
            }
        }
        // The call gets a place of its own for both, so that the caller's cursor and event can stay
        // in registers on the path above.
        let mut place = (mem::take(input), None);
        self.receive_slowly(&mut place, output, now);
        let event;
        (*input, event) = place;
        event
    }

    /// Keeps the rest of `input` for a host that stops pulling events and wants its buffer back.
    /// Later calls of [`receive`](Self::receive) go on from there.
    pub fn hold(&mut self, mut input: Input<'_>) {
        if input.remaining() > 0 && self.mode.state <= State::Closing {
            self.work().held.push(input.take_all());
        }
    }

    /// Says that the peer will send no more bytes. Then call [`receive`](Self::receive).
    pub fn receive_eof(&mut self) {
        if self.mode.state <= State::Closing {
            self.work().eof = true;
        } else {
            self.mode.state = self.mode.state.max(State::Flushing);
        }
    }

    /// How many bytes are yet to come of a frame that is being gathered. When that is many,
    /// [`receive_with`](Self::receive_with) saves a copy. Zero if it cannot be used now.
    #[inline]
    pub fn missing(&self) -> usize {
        let work = self.work.as_ref().filter(|work| work.held.is_empty());
        work.map_or(0, |work| work.reader.missing())
    }

    /// How many bytes are yet to come of the data frame that has begun, or zero. Unlike
    /// [`missing`](Self::missing), it counts compressed and streamed frames too. A host that reads no
    /// further than this leaves the next message in its transport.
    #[inline]
    pub fn rest_of_frame(&self) -> usize {
        let work = self.work.as_ref().filter(|work| work.held.is_empty());
        work.and_then(|work| work.reader.frame).map_or(0, |frame| frame.missing as usize)
    }

    /// How many more bytes must come before any of them can cause an event, or zero. A host may
    /// sleep until its transport has that many, as with `SO_RCVLOWAT`. It is what is
    /// [`missing`](Self::missing) of a binary frame; text is judged as it arrives.
    pub fn bytes_before_event(&self) -> usize {
        let message = self.work.as_ref().and_then(|work| work.reader.message.as_ref());
        if message.is_some_and(|it| it.opcode == Opcode::Binary) { self.missing() } else { 0 }
    }

    /// Lets `read` fill the buffer in which a frame is being gathered, and returns what it
    /// returned. Then call [`receive`](Self::receive).
    ///
    /// Returns `None` without calling `read` if nothing is [`missing`](Self::missing).
    ///
    /// The buffer holds nothing of any other connection, and if `read` fails or panics, the
    /// connection is as it was.
    pub fn receive_with<E>(
        &mut self,
        now: Time,
        read: impl FnOnce(&mut [u8]) -> Result<usize, E>,
    ) -> Option<Result<usize, E>> {
        self.receive_into(Place::Cleared, now, read)
    }

    /// Like [`receive_with`](Self::receive_with), without the pass that clears the buffer.
    ///
    /// # Safety
    /// As for [`Buffer::append_with_uncleared`].
    #[allow(unsafe_code)]
    pub unsafe fn receive_with_uncleared<E>(
        &mut self,
        now: Time,
        read: impl FnOnce(&mut [u8]) -> Result<usize, E>,
    ) -> Option<Result<usize, E>> {
        self.receive_into(Place::Stale, now, read)
    }

    fn receive_into<E>(
        &mut self,
        place: Place,
        now: Time,
        read: impl FnOnce(&mut [u8]) -> Result<usize, E>,
    ) -> Option<Result<usize, E>> {
        if self.missing() == 0 {
            return None;
        }
        let max_message = self.config.0.max_message;
        let outcome = self.work().reader.fill(max_message, place, read);
        if matches!(outcome, Ok(1..)) {
            self.note_input(now);
        }
        Some(outcome)
    }

    #[inline(never)]
    fn receive_slowly<'a>(
        &mut self,
        (input, place): &mut (Input<'a>, Option<Event<'a>>),
        output: &mut dyn Output,
        now: Time,
    ) {
        if input.remaining() > 0 {
            self.note_input(now);
        }
        let holds = self.work.as_ref().is_some_and(|work| !work.held.is_empty());
        let mut event = match self.mode.state {
            State::Deciding => {
                self.receive_early(input, output);
                None
            }
            state if state > State::Closing => None,
            _ if holds => self.step_held(input, output, now),
            _ => self.step(input, output, now),
        };
        if event.is_none() {
            input.take_all();
            if self.work.as_ref().is_some_and(|work| work.eof) {
                let reason = "the transport ended without a Close";
                self.end(Closed::new(Cause::Lost, CloseCode::ABNORMAL, reason), State::Flushing);
            }
            event = self.take_ending(now).map(Event::Closed);
        }
        self.tidy();
        *place = event;
    }

    fn step_held(
        &mut self,
        input: &mut Input<'_>,
        output: &mut dyn Output,
        now: Time,
    ) -> Option<Event<'static>> {
        let mut held = mem::take(&mut self.work().held);
        held.push(input.take_all());
        let mut rest = Input::new(&mut held.bytes[held.start..]);
        let event = self.step(&mut rest, output, now).map(Event::into_owned);
        let remaining = rest.remaining();
        if remaining > 0 && self.mode.state <= State::Closing {
            held.start = held.bytes.len() - remaining;
            self.work().held = held;
        }
        event
    }

    #[inline]
    fn step<'a>(
        &mut self,
        input: &mut Input<'a>,
        output: &mut dyn Output,
        now: Time,
    ) -> Option<Event<'a>> {
        if self.mode.state == State::Opening {
            return self.receive_opening(input, output, now);
        }
        let (reader, mut context) = self.reader();
        match reader.next(input, &mut context) {
            Ok(None) => {}
            Ok(Some(Item::Data(event))) => return Some(event),
            Ok(Some(Item::Control(Opcode::Ping, payload))) => {
                self.answer_ping(&payload, output);
                return Some(Event::Ping(payload));
            }
            Ok(Some(Item::Control(Opcode::Pong, payload))) => {
                self.progress.received_pong(&self.config, now);
                return Some(Event::Pong(payload));
            }
            Ok(Some(Item::Control(_, payload))) => self.receive_close(&payload, output, now),
            Err(violation) => self.violated(violation, output),
        }
        None
    }

    pub(super) fn reader(&mut self) -> (&mut super::reader::Reader, Context<'_>) {
        let context = Context {
            role: self.mode.role,
            max_message: self.config.0.max_message,
            streaming: self.mode.streaming,
            compression: self.is_compressed(),
            deflate: cfg_select! {
                feature = "deflate" => &mut self.deflate,
                _ => core::marker::PhantomData,
            },
        };
        (&mut self.work.get_or_insert_with(super::Work::take).reader, context)
    }

    fn answer_ping(&mut self, payload: &Payload<'_>, output: &mut dyn Output) {
        if self.mode.state != State::Open {
            return;
        }
        // While a pong is owed the host has tried already, and `wrote` will say when there is room.
        if self.is_backed_up(output) && self.work().owed_pong.is_none() {
            output.make_room();
        }
        if self.is_backed_up(output) {
            self.work().owed_pong = Some(Buffer::copy_of(payload));
        } else {
            self.work().owed_pong = None;
            self.write_control(Opcode::Pong, payload, output);
        }
    }

    pub(super) fn pay_owed_pong(&mut self, output: &mut dyn Output) {
        if !self.is_backed_up(output)
            && let Some(payload) = self.work().owed_pong.take()
        {
            self.write_control(Opcode::Pong, &payload, output);
            self.tidy();
        }
    }

    fn is_backed_up(&self, output: &dyn Output) -> bool {
        output.unsent_unkeyed() > PONG_BACKLOG.min(self.config.0.max_send_queue)
    }
}
