//! What the adapters have in common: a connection with its unread input and unsent output.

use super::dated::Dated;
use super::{Error, Result};
use crate::engine::buffer::Buffer;
use crate::handshake::{ClientRequest, Response};
use crate::{CloseCode, Closed, Config, Connection, Event, Input, SendQueue, Time, Transport};
use bytes::Buf;
use std::io;

/// The size of a read.
pub(super) const READ: usize = 64 * 1024;

pub(super) struct Endpoint {
    pub connection: Connection,
    pub queue: SendQueue,
    /// When the clock was last read.
    pub now: Time,
    pub closed: Option<Closed>,
    pub response: Option<Box<Response>>,
    pub half_closed: bool,
    pub at_eof: bool,
    /// Borrowed from the pool until all of it is taken.
    input: Buffer,
    taken: usize,
    broken: bool,
    /// What broke the stream, until a caller is told.
    error: Option<io::Error>,
    finished: bool,
}

impl Endpoint {
    pub fn new(connection: Connection, already_read: &[u8]) -> Self {
        Self {
            connection,
            queue: SendQueue::new(),
            now: Time::ZERO,
            closed: None,
            response: None,
            half_closed: false,
            at_eof: false,
            input: Buffer::copy_of(already_read),
            taken: 0,
            broken: false,
            error: None,
            finished: false,
        }
    }

    pub fn server(config: &Config) -> Self {
        Self::new(Connection::server(config, Time::ZERO), &[])
    }

    pub fn client(request: &ClientRequest, config: &Config) -> Result<Self> {
        let mut queue = SendQueue::new();
        let connection = Connection::client(request, config, &mut queue, Time::ZERO)?;
        Ok(Self { queue, ..Self::new(connection, &[]) })
    }

    /// The next event of what was read. The last one waits for [`finish`](Self::finish).
    #[inline]
    pub fn next_event(&mut self) -> Option<Event<'static>> {
        let mut input = Input::new(&mut self.input[self.taken..]);
        let event = self
            .connection
            .receive(&mut input, &mut Dated(&mut self.queue), self.now)
            .map(Event::into_owned);
        let remaining = input.remaining();
        self.leave(remaining);
        match event? {
            Event::Closed(closed) => self.closed = Some(closed),
            event => return Some(event),
        }
        None
    }

    /// The common case of [`next_event`](Self::next_event), without moving an event about.
    #[cfg(feature = "tokio")]
    #[inline(always)]
    pub fn next_whole(&mut self) -> Option<crate::Message<'static>> {
        let mut input = Input::new(&mut self.input[self.taken..]);
        let lent = self.connection.receive_whole(&mut input, &mut self.queue, self.now);
        let (message, remaining) = (lent.map(|lent| lent.to_owned_message()), input.remaining());
        self.leave(remaining);
        message
    }

    #[inline(always)]
    fn leave(&mut self, remaining: usize) {
        self.taken = self.input.len() - remaining;
        if remaining == 0 {
            (self.input, self.taken) = Default::default();
        }
    }

    /// Takes the outcome of a read. All earlier input has been taken.
    #[inline]
    pub fn received(&mut self, outcome: io::Result<usize>, input: Buffer) {
        match outcome {
            Ok(0) => {
                self.at_eof = true;
                self.connection.receive_eof();
            }
            Ok(_) => {
                self.input = input;
                self.connection.note_progress(self.now);
            }
            Err(error) => self.break_off(error),
        }
        // A peer that never pauses must not hold off the handshake's or the close's deadline.
        self.tick();
    }

    #[inline]
    pub fn wrote(&mut self, len: usize) {
        self.queue.advance(len);
        self.connection.wrote(len, &mut self.queue, self.now);
    }

    #[inline]
    pub fn tick(&mut self) {
        self.connection.tick(&mut Dated(&mut self.queue), self.now);
    }

    pub fn break_off(&mut self, error: io::Error) {
        self.connection.abort(&error.to_string());
        if !std::mem::replace(&mut self.broken, true) {
            self.error = Some(error);
        }
    }

    #[inline]
    pub fn is_broken(&self) -> bool {
        self.broken
    }

    /// A send has begun to wait for the stream. The application may not have been reading, so the
    /// silence until now says nothing about the peer.
    pub fn begin_waiting(&mut self) {
        self.connection.note_progress(self.now);
    }

    /// What to do with the stream. Once both Closes have passed, nothing more can come that would
    /// cause a reset, so the caller is not kept waiting for the peer to hang up.
    #[inline]
    pub fn transport(&self) -> Transport {
        match self.connection.transport(&self.queue) {
            Transport::HalfClose if self.closed.as_ref().is_some_and(Closed::is_clean) => {
                Transport::Drop
            }
            transport => transport,
        }
    }

    /// Takes the last event, if it waits, for a caller that does not receive.
    pub fn collect_ending(&mut self) {
        if !self.connection.is_open() && self.connection.deadline() == Some(Time::ZERO) {
            self.next_event();
        }
    }

    /// Whether the engine has given up on the stream.
    pub fn is_lost(&self) -> bool {
        !self.connection.is_open() && self.connection.deadline().is_none()
    }

    /// The error for a call that the connection's end has cut short.
    pub fn failure(&mut self) -> Error {
        match (self.error.take(), &self.closed) {
            // A refusal says more than the reset that cut its body short.
            (_, Some(closed)) if closed.response().is_some() => Error::Closed(closed.clone()),
            (Some(error), _) => Error::Io(error),
            (None, Some(closed)) => Error::Closed(closed.clone()),
            (None, None) => Error::Send(crate::SendError::NotOpen),
        }
    }

    /// The last event, once.
    pub fn finish(&mut self) -> Option<Event<'static>> {
        let first = !std::mem::replace(&mut self.finished, true);
        self.closed.clone().filter(|_| first).map(Event::Closed)
    }

    /// What `recv` makes of an event, or `None` if it goes on to the next.
    #[inline]
    pub fn conclude(
        &mut self,
        event: Option<Event<'static>>,
    ) -> Option<Result<Option<crate::Message<'static>>>> {
        match event {
            Some(Event::Message(message)) => Some(Ok(Some(message))),
            Some(Event::Chunk(chunk)) => Some(Ok(Some(chunk.data))),
            Some(Event::Closed(closed)) if !closed.is_clean() => Some(Err(self.failure())),
            Some(Event::Closed(_)) | None => Some(Ok(None)),
            Some(_) => None,
        }
    }

    pub fn expect_open(&mut self, event: Option<Event<'_>>) -> Result {
        let Some(Event::Open(response)) = event else { return Err(self.failure()) };
        self.response = Some(response);
        Ok(())
    }

    /// Queues the Close of an adapter that is being dropped.
    pub fn abandon(&mut self) {
        let code = if std::thread::panicking() {
            CloseCode::INTERNAL_ERROR
        } else {
            CloseCode::GOING_AWAY
        };
        let _ = self.connection.close(code, "", &mut self.queue, self.now);
    }
}
