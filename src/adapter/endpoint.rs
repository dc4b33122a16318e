//! What the adapters have in common: a connection with its unread input and unsent output.

use super::buffers::LazyBuffers;
use super::dated::Dated;
#[cfg(unix)]
use super::linger::{HalfClose, linger};
use super::{Error, Result};
use crate::Buffer;
#[cfg(any(feature = "blocking", feature = "tokio"))]
use crate::dial::Ending;
use crate::handshake::{ClientRequest, Reply, Request, Response};
use crate::{
    Cause, CloseCode, Closed, Config, Connection, Event, Input, SendQueue, Time, Transport,
};
use bytes::{Buf, Bytes};
use std::io;

/// The size of a read.
pub(super) const READ: usize = 64 * 1024;
/// Less output than this is with the peer before it can say anything that would cause a reset.
#[cfg(unix)]
const LINGER_FROM: usize = 4096;

/// An idle one is small, since it lies in the future of the task that serves it. What only some
/// connections need, or only at times, is behind a pointer.
pub(super) struct Endpoint {
    pub connection: Connection,
    pub buffers: LazyBuffers,
    /// When the clock was last read.
    pub now: Time,
    /// All input that had arrived by this time has been read. Timers are judged by it, so that a
    /// process that was stopped for a while reads before it blames the peer.
    pub read_up_to: Time,
    /// Where a reconnector looks for how the connection ended.
    #[cfg(any(feature = "blocking", feature = "tokio"))]
    pub ending: Option<Ending>,
    pub half_closed: bool,
    pub at_eof: bool,
    outcomes: Option<Box<Outcomes>>,
    writing: Writing,
    /// The engine holds input that has not made an event yet.
    is_mid_frame: bool,
    finished: bool,
    /// How many bytes the stream has taken, up to the type's maximum.
    written: u16,
}

/// How a client's handshake went, and how the connection or its stream ended.
#[derive(Default)]
struct Outcomes {
    response: Option<Box<Response>>,
    closed: Option<Closed>,
    /// What broke the stream, until a caller is told.
    error: Option<io::Error>,
    /// When a [broken](Writing::Broken) stream will have been silent for too long.
    give_up: Option<Time>,
}

/// How the stream answered the last attempt to write and flush all output.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Writing {
    /// It took everything.
    Flowing,
    /// It left something, in our queue or in a buffer of its own.
    Stalled,
    /// The same, and a send has begun to wait for it.
    Awaited,
    /// It failed. What the peer has sent is still read, until the stream ends or stays silent for
    /// the close timeout.
    Broken,
}

impl Endpoint {
    pub fn new(connection: Connection, already_read: &[u8]) -> Self {
        let mut buffers = LazyBuffers::default();
        if !already_read.is_empty() {
            buffers.get().input.extend(already_read);
        }
        Self {
            connection,
            buffers,
            now: Time::ZERO,
            read_up_to: Time::ZERO,
            #[cfg(any(feature = "blocking", feature = "tokio"))]
            ending: None,
            half_closed: false,
            at_eof: false,
            outcomes: None,
            writing: Writing::Flowing,
            is_mid_frame: false,
            finished: false,
            written: 0,
        }
    }

    pub fn server(config: &Config) -> Self {
        Self::new(Connection::server(config, Time::ZERO), &[])
    }

    pub fn client(request: &ClientRequest, config: &Config) -> Result<Self> {
        let mut buffers = LazyBuffers::default();
        let connection = Connection::client(request, config, &mut buffers.get().queue, Time::ZERO)?;
        Ok(Self { buffers, ..Self::new(connection, &[]) })
    }

    /// What a command to the engine needs.
    #[inline(always)]
    pub fn parts(&mut self) -> (&mut Connection, &mut SendQueue, Time) {
        (&mut self.connection, &mut self.buffers.get().queue, self.now)
    }

    #[inline]
    pub fn closed(&self) -> Option<&Closed> {
        self.outcomes.as_ref()?.closed.as_ref()
    }

    pub fn response(&self) -> Option<&Response> {
        self.outcomes.as_ref()?.response.as_deref()
    }

    fn outcomes(&mut self) -> &mut Outcomes {
        self.outcomes.get_or_insert_default()
    }

    /// The next event of what was read. The last one waits for [`finish`](Self::finish).
    #[inline(always)]
    pub fn next_event(&mut self) -> Option<Event<'static>> {
        let buffers = self.buffers.get();
        let mut input = Input::new(&mut buffers.input[buffers.taken..]);
        let had_input = input.remaining() > 0;
        let event = self.connection.receive(&mut input, &mut Dated(&mut buffers.queue), self.now);
        let remaining = input.remaining();
        // A message has an arm of its own, so that it is not moved about as an event.
        if let Some(Event::Message(message)) = event {
            let message = message.into_owned();
            buffers.leave(remaining);
            self.is_mid_frame = false;
            return Some(Event::Message(message));
        }
        let event = event.map(Event::into_owned);
        if had_input {
            buffers.leave(remaining);
        }
        self.is_mid_frame = match &event {
            None => self.is_mid_frame || had_input,
            Some(Event::Chunk(chunk)) => !chunk.last,
            Some(_) => false,
        };
        match event? {
            Event::Closed(closed) => self.end(closed),
            event => return Some(event),
        }
        None
    }

    fn end(&mut self, closed: Closed) {
        if closed.cause() != Cause::Lost {
            // The peer's last words explain more than the write that failed after them.
            self.outcomes().error = None;
        }
        if self.is_broken() {
            self.connection.abort("");
        }
        #[cfg(any(feature = "blocking", feature = "tokio"))]
        if let Some(ending) = &self.ending {
            ending.get_or_init(|| closed.clone());
        }
        self.outcomes().closed = Some(closed);
    }

    /// The application is about to close. It wants no further connection, whether or not the peer
    /// answers.
    #[cfg_attr(not(any(feature = "blocking", feature = "tokio")), expect(unused_variables))]
    pub fn note_closing(&self, code: CloseCode) {
        #[cfg(any(feature = "blocking", feature = "tokio"))]
        if let Some(ending) = &self.ending
            && self.connection.is_open()
            && !self.is_broken()
            && code.is_sendable()
        {
            ending.get_or_init(|| Closed::new(Cause::Local, code, ""));
        }
    }

    /// Takes the outcome of a read. All earlier input has been taken.
    #[inline]
    pub fn received(&mut self, outcome: io::Result<usize>, input: Buffer) {
        match outcome {
            Ok(0) => self.received_eof(),
            Ok(_) => {
                self.buffers.get().input = input;
                if self.is_broken() {
                    self.outcomes().give_up = None;
                }
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            // A WebSocket needs no close_notify, since its Close tells that nothing is missing.
            #[cfg(all(feature = "tls", any(feature = "blocking", feature = "tokio")))]
            Err(error) if crate::tls::driver::CutShort::is(&error) => self.received_eof(),
            Err(error) => {
                // After a reset, no sending side is left to shut down.
                self.half_closed |= error.kind() == io::ErrorKind::ConnectionReset;
                self.connection.abort(&error.to_string());
                if self.is_broken() && error.kind() == io::ErrorKind::InvalidData {
                    // A TLS alert explains more than the write that failed after it was sent.
                    self.outcomes().error = Some(error);
                } else {
                    self.write_failed(error);
                }
            }
        }
    }

    fn received_eof(&mut self) {
        self.at_eof = true;
        self.connection.receive_eof();
    }

    #[inline]
    pub fn wrote(&mut self, len: usize) {
        self.buffers.get().queue.advance(len);
        self.wrote_past_queue(len);
    }

    /// The stream has taken `len` bytes that are not in the queue.
    #[inline]
    pub fn wrote_past_queue(&mut self, len: usize) {
        self.written = self.written.saturating_add(len.try_into().unwrap_or(u16::MAX));
        self.connection.wrote(len, &mut self.buffers.get().queue, self.now);
    }

    /// The stream has taken and flushed all output.
    #[inline]
    pub fn flushed(&mut self) {
        if self.writing == Writing::Awaited {
            self.connection.note_progress(self.now);
        }
        if self.is_stalled() {
            self.writing = Writing::Flowing;
        }
    }

    /// The stream has put off a write or a flush.
    pub fn stalled(&mut self) {
        if self.writing == Writing::Flowing {
            self.writing = Writing::Stalled;
        }
    }

    /// A send waits for a stalled stream. The application may not have been reading, so the
    /// silence before the first such wait says nothing about the peer.
    pub fn await_stream(&mut self) {
        if self.writing == Writing::Stalled {
            self.writing = Writing::Awaited;
            self.connection.note_progress(self.now);
        }
    }

    /// Takes the error of a flush that was interrupted. If that is our TLS saying that its keys are
    /// nearly used up, the connection is closed while there are still records left for a Close.
    #[cold]
    pub fn interrupted(&mut self, _error: &io::Error) {
        #[cfg(all(feature = "tls", any(feature = "blocking", feature = "tokio")))]
        if _error.get_ref().is_some_and(|it| it.is::<crate::tls::driver::NearRecordLimit>())
            && self.connection.is_open()
        {
            let reason = "the TLS keys are nearly used up";
            let code = match self.connection.role() {
                crate::Role::Server => CloseCode::SERVICE_RESTART,
                crate::Role::Client => CloseCode::GOING_AWAY,
            };
            // The application has not asked for this Close, so a reconnector takes it for a drop.
            if let Some(ending) = &self.ending {
                ending.get_or_init(|| Closed::new(Cause::Lost, code, reason));
            }
            let (connection, queue, now) = self.parts();
            let _ = connection.close(code, reason, queue, now);
        }
    }

    /// Ends the writing, but not the connection: a peer that hangs up often says why first.
    pub fn write_failed(&mut self, error: io::Error) {
        if self.closed().is_some() {
            self.connection.abort("");
        }
        if !self.is_broken() {
            self.writing = Writing::Broken;
            self.outcomes().error = Some(error);
            self.buffers.get().queue = SendQueue::new();
        }
    }

    #[inline]
    pub fn is_stalled(&self) -> bool {
        matches!(self.writing, Writing::Stalled | Writing::Awaited)
    }

    #[inline]
    pub fn is_broken(&self) -> bool {
        self.writing == Writing::Broken
    }

    /// Refuses a command that the engine would take though its output can never leave.
    #[inline]
    pub fn check_writable(&mut self) -> Result {
        if self.is_broken() && self.connection.is_open() { Err(self.failure()) } else { Ok(()) }
    }

    /// When to [`tick`](Self::tick), for a caller that is about to wait.
    #[inline]
    pub fn deadline(&mut self) -> Option<Time> {
        let deadline = self.connection.deadline();
        if !self.is_broken() {
            return deadline;
        }
        let from_now = self.now + self.connection.config().close_timeout();
        let give_up = *self.outcomes().give_up.get_or_insert(from_now);
        Some(deadline.map_or(give_up, |deadline| deadline.min(give_up)))
    }

    /// Whether a timer is due although all input has been read. A peer that never pauses must not
    /// hold off the handshake's or the close's deadline, so ask whenever the input is used up.
    #[inline]
    pub fn is_overdue(&self) -> bool {
        let mut deadlines = self.connection.deadline().into_iter().chain(self.give_up());
        !self.connection.has_given_up() && deadlines.any(|deadline| deadline <= self.read_up_to)
    }

    #[inline]
    fn give_up(&self) -> Option<Time> {
        self.outcomes.as_ref()?.give_up
    }

    pub fn tick(&mut self, in_flight: impl FnOnce() -> usize) {
        if self.give_up().is_some_and(|give_up| give_up <= self.now) {
            self.connection.abort("a write failed");
        }
        let (connection, queue, now) = self.parts();
        connection.tick_with(&mut Dated(queue), now, in_flight);
    }

    /// What to do with the stream. Once both Closes have passed, nothing more can come that would
    /// cause a reset, so the caller is not kept waiting for the peer to hang up.
    #[inline]
    pub fn transport(&self) -> Transport {
        let transport = match self.buffers.queue() {
            Some(queue) => self.connection.transport(queue),
            None => self.connection.transport(&Vec::new()),
        };
        match transport {
            Transport::HalfClose if self.closed().is_some_and(Closed::is_clean) => Transport::Drop,
            transport => transport,
        }
    }

    /// Takes the last event, if it waits, for a caller that does not receive.
    pub fn collect_ending(&mut self) {
        if self.connection.has_last_event() {
            self.next_event();
        }
    }

    /// Whether the engine has given up on the stream.
    pub fn is_lost(&self) -> bool {
        self.connection.has_given_up() && !self.connection.has_last_event()
    }

    /// The error for a call that the connection's end has cut short.
    pub fn failure(&mut self) -> Error {
        match (self.outcomes().error.take(), self.closed()) {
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
        self.closed().filter(|_| first).cloned().map(Event::Closed)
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

    /// Answers a request that has failed its check. Asked to accept it, the engine says why not.
    pub fn refuse(&mut self, request: &Request) {
        self.accept(request, &Reply::new());
    }

    /// Answers a request, and says whether that has opened the connection.
    pub fn accept(&mut self, request: &Request, reply: &Reply) -> bool {
        let (connection, queue, now) = self.parts();
        connection.accept(request, reply, &mut Dated(queue), now).is_ok()
    }

    pub fn respond(&mut self, response: &Response) {
        let (connection, queue, _) = self.parts();
        connection.respond(response, &mut Dated(queue));
    }

    pub fn expect_open(&mut self, event: Option<Event<'_>>) -> Result {
        let Some(Event::Open(response)) = event else { return Err(self.failure()) };
        self.outcomes().response = Some(response);
        Ok(())
    }

    /// Ends the connection without a word, and gives the input that the engine has not seen. Does
    /// nothing if that would lose output, or a part of a message. `is_flushed` says that the stream
    /// holds no output back.
    pub fn detach(&mut self, is_flushed: bool) -> Option<Bytes> {
        let is_sending = !is_flushed || self.buffers.unsent() > 0;
        let is_receiving = self.is_mid_frame || self.connection.buffered() > 0;
        if (is_sending && !self.is_broken() && !self.connection.has_given_up())
            || (is_receiving && !self.connection.has_ended())
        {
            return None;
        }
        self.note_closing(CloseCode::NORMAL);
        self.connection.abort("the stream was taken");
        let unread = Bytes::copy_from_slice(self.buffers.get().unread());
        self.buffers = LazyBuffers::default();
        Some(unread)
    }

    /// Queues the Close of an adapter that is being dropped.
    pub fn abandon(&mut self) {
        let code = if std::thread::panicking() {
            CloseCode::INTERNAL_ERROR
        } else {
            CloseCode::GOING_AWAY
        };
        let (connection, queue, now) = self.parts();
        let _ = connection.close(code, "", queue, now);
    }

    /// Lets the socket of an adapter that is being dropped [linger](super::linger), if the peer may
    /// still be reading and may still speak. `is_plain` says that the socket carries bare frames.
    #[cfg(unix)]
    pub fn linger(&mut self, socket: &impl std::os::fd::AsFd, is_plain: bool) {
        if usize::from(self.written) < LINGER_FROM || self.at_eof || self.is_broken() {
            return;
        }
        let needs_time = match self.closed().map(Closed::cause) {
            Some(Cause::Local) => false,
            // After its Close, a peer may still end its TLS session.
            Some(Cause::Peer) => crate::socket::in_flight(socket) >= LINGER_FROM,
            _ => !self.is_lost(),
        };
        if needs_time && let Ok(socket) = socket.as_fd().try_clone_to_owned() {
            let stand_in = Connection::server(self.connection.config(), self.now);
            let mut connection = std::mem::replace(&mut self.connection, stand_in);
            connection.hold(Input::new(self.buffers.get().unread()));
            // A proxy that sees our end closes its own socket to the peer, with the same harm.
            let is_sent = self.buffers.unsent() == 0;
            let ending = match connection.is_proxied() && !connection.has_ended() && is_sent {
                true if is_plain => HalfClose::AfterPeersClose,
                true => HalfClose::Never,
                false => HalfClose::Now,
            };
            linger(socket.into(), connection, ending, self.now);
        }
    }
}
