//! A connection without its stream: replies, the write buffer's limits and the closing sequence.

use super::frame::coding::{CloseCode, Control, Data, OpCode};
use super::frame::{CloseFrame, Frame, MAX_HEADER, Utf8Bytes};
use super::reader::{Item, Reader};
use super::{ENGINE_CONFIG, Message, Role, WebSocketConfig, output, random};
use crate::error::ProtocolError;
use crate::util::NonBlockingResult;
use crate::{Error, Result};
use keelws::handshake::Agreement;
use keelws::{Connection, Output, SendQueue, Time};
use std::io::{self, Read, Write};
use std::panic::{RefUnwindSafe, UnwindSafe};

/// | From | On | To |
/// |---|---|---|
/// | `Open` | the program's Close | `Closing` |
/// | `Open`, `Closing` | the peer's Close | `Closed` |
/// | `Closed` | a server has written all | `Ended` |
/// | any | the end of the stream | `Ended` |
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum State {
    Open,
    Closing,
    Closed,
    Ended,
}

/// A [`WebSocket`](super::WebSocket) that is lent its stream for each call.
#[derive(Debug)]
pub struct WebSocketContext {
    engine: Connection,
    reader: Reader,
    queue: SendQueue,
    config: WebSocketConfig,
    state: State,
    /// The pong or the Close that goes out with the next call. A later one replaces a pong.
    reply: Option<Box<Frame>>,
    /// A reply is in the queue, and the stream would have blocked on it.
    owes_flush: bool,
}

// The engine's settings could hold a program's closure, which is why it lacks these two. Ours hold
// none.
impl UnwindSafe for WebSocketContext {}
impl RefUnwindSafe for WebSocketContext {}

impl WebSocketContext {
    /// A connection whose handshake is done.
    ///
    /// # Panics
    /// If `max_write_buffer_size` is not above `write_buffer_size`.
    pub fn new(role: Role, config: Option<WebSocketConfig>) -> Self {
        Self::from_partially_read(Vec::new(), role, config)
    }

    /// Like [`new`](Self::new), with the bytes that were read past the handshake.
    pub fn from_partially_read(part: Vec<u8>, role: Role, config: Option<WebSocketConfig>) -> Self {
        let config = config.unwrap_or_default();
        config.assert_valid();
        let role = match role {
            Role::Server => keelws::Role::Server,
            Role::Client => keelws::Role::Client,
        };
        Self {
            engine: Connection::open(agreement(role), Time::ZERO),
            reader: Reader::new(part),
            queue: SendQueue::new(),
            config,
            state: State::Open,
            reply: None,
            owes_flush: false,
        }
    }

    /// See [`WebSocket::with_extensions`](super::WebSocket::with_extensions).
    #[cfg(feature = "deflate")]
    pub(super) fn with_extensions(self, header: &str) -> Result<Self> {
        if header.is_empty() {
            return Ok(self);
        }
        let unusable = |reason: &str| io::Error::new(io::ErrorKind::InvalidInput, reason);
        if self.engine.is_compressed() || !self.reader.is_between_messages() {
            return Err(unusable("extensions are set once, before the first read").into());
        }
        let terms = agreement(self.engine.role()).with_extensions(header).map_err(|_| {
            cfg_select! {
                feature = "handshake" => {
                    ProtocolError::InvalidHeader(http::header::SEC_WEBSOCKET_EXTENSIONS.into())
                }
                _ => unusable("these are not terms of permessage-deflate"),
            }
        })?;
        Ok(Self { engine: Connection::open(terms, Time::ZERO), ..self })
    }

    /// Changes the settings, from the next frame on. It panics as [`new`](Self::new) does.
    pub fn set_config(&mut self, set_func: impl FnOnce(&mut WebSocketConfig)) {
        set_func(&mut self.config);
        self.config.assert_valid();
    }

    /// The settings.
    pub fn get_config(&self) -> &WebSocketConfig {
        &self.config
    }

    /// See [`WebSocket::can_read`](super::WebSocket::can_read).
    pub fn can_read(&self) -> bool {
        self.state < State::Closed && !self.reader.has_failed()
    }

    /// See [`WebSocket::can_write`](super::WebSocket::can_write).
    pub fn can_write(&self) -> bool {
        self.state == State::Open
    }

    /// See [`WebSocket::read`](super::WebSocket::read).
    #[inline]
    pub fn read<Stream: Read + Write>(&mut self, stream: &mut Stream) -> Result<Message> {
        if self.state == State::Open
            && !self.owes_reply()
            && let Some(message) = self.reader.whole(&mut self.engine, &self.config)
        {
            return Ok(message);
        }
        self.read_any(stream)
    }

    #[inline(never)]
    fn read_any(&mut self, stream: &mut (impl Read + Write)) -> Result<Message> {
        loop {
            if let Some(message) = self.read_frame(stream)? {
                return Ok(message);
            }
        }
    }

    /// Tries any reply that is owed, so that a long run of fragments does not hold it up, and then
    /// reads a frame.
    fn read_frame(&mut self, stream: &mut (impl Read + Write)) -> Result<Option<Message>> {
        if self.state == State::Ended {
            return Err(Error::AlreadyClosed);
        }
        if self.owes_reply() {
            self.owes_flush = self.flush(stream).no_block()?.is_none();
        } else if self.is_ours_to_end() {
            self.state = State::Ended;
            return Err(Error::ConnectionClosed);
        }
        if self.reader.has_failed() {
            return Err(Error::AlreadyClosed);
        }
        let is_closed = self.state == State::Closed;
        match self.reader.next(&mut self.engine, &self.config, is_closed, stream) {
            Ok(Some(Item::Message(message))) => Ok(Some(self.note(message))),
            Ok(Some(Item::Fragment)) => Ok(None),
            Ok(None) => {
                self.state = State::Ended;
                let early = ProtocolError::ResetWithoutClosingHandshake;
                Err(if is_closed { Error::ConnectionClosed } else { early.into() })
            }
            Err(error) => Err(self.excuse_reset(error)),
        }
    }

    /// Acts on a control frame of the peer's, and gives the message that the program sees.
    fn note(&mut self, mut message: Message) -> Message {
        match (&mut message, self.state) {
            (Message::Ping(payload), State::Open) => self.owe(Frame::pong(payload.clone())),
            (Message::Close(close), State::Open) => {
                if let Some(close) = close.as_mut().filter(|close| !close.code.is_allowed()) {
                    let reason = Utf8Bytes::from_static("Protocol violation");
                    *close = CloseFrame { code: CloseCode::Protocol, reason };
                }
                self.owe(Frame::close(close.clone()));
            }
            _ => {}
        }
        if message.is_close() {
            self.state = State::Closed;
        }
        message
    }

    /// See [`WebSocket::write`](super::WebSocket::write).
    #[inline]
    pub fn write<Stream: Read + Write>(
        &mut self,
        stream: &mut Stream,
        message: Message,
    ) -> Result<()> {
        if self.state != State::Open || !self.push_by_engine(&message) {
            return self.write_any(stream, message);
        }
        if self.queue.unsent() > self.config.write_buffer_size || self.owes_reply() {
            return self.finish_write(stream);
        }
        Ok(())
    }

    /// Has the engine frame, mask and compress a data message that surely fits into the queue, and
    /// says whether it has. Uncompressed, the frame is the one that [`push`](Self::push) makes.
    #[inline(always)]
    fn push_by_engine(&mut self, message: &Message) -> bool {
        let lent = match message {
            Message::Text(text) => keelws::Message::from(text.as_str()),
            Message::Binary(bytes) => keelws::Message::from(&bytes[..]),
            _ => return false,
        };
        let len = lent.as_bytes().len();
        // The engine would copy what is lent to it, where `push` keeps a reference.
        let is_better_kept =
            len >= output::LARGE && self.is_server() && !self.engine.is_compressed();
        !is_better_kept
            && self.has_room(MAX_HEADER + len)
            && self.engine.send(lent, &mut self.queue).is_ok()
    }

    #[inline(never)]
    fn write_any(&mut self, stream: &mut (impl Read + Write), message: Message) -> Result<()> {
        let frame = match message {
            _ if self.state == State::Ended => return Err(Error::AlreadyClosed),
            _ if self.state != State::Open => return Err(ProtocolError::SendAfterClosing.into()),
            Message::Text(text) => Frame::message(text, OpCode::Data(Data::Text), true),
            Message::Binary(bytes) => Frame::message(bytes, OpCode::Data(Data::Binary), true),
            Message::Ping(payload) => Frame::ping(payload),
            Message::Frame(frame) => frame,
            Message::Close(close) => return self.close(stream, close),
            Message::Pong(payload) => {
                self.owe(Frame::pong(payload));
                return self.push_reply(stream).map(drop);
            }
        };
        self.push(frame)?;
        self.finish_write(stream)
    }

    /// What follows once a message is in the queue. A reply does not wait for the program's flush.
    #[inline(never)]
    fn finish_write(&mut self, stream: &mut (impl Read + Write)) -> Result<()> {
        self.spill(stream)?;
        if self.push_reply(stream)? { self.flush(stream) } else { Ok(()) }
    }

    /// See [`WebSocket::flush`](super::WebSocket::flush).
    pub fn flush<Stream: Read + Write>(&mut self, stream: &mut Stream) -> Result<()> {
        self.push_reply(stream)?;
        output::drain(&mut self.queue, stream)?;
        if self.is_ours_to_end() {
            // A stream with a buffer of its own would otherwise be dropped with our Close in it.
            // The peer may be gone by now, so a failure is no news.
            self.owes_flush = matches!(stream.flush().no_block(), Ok(None));
            if self.owes_flush {
                return Err(io::Error::from(io::ErrorKind::WouldBlock).into());
            }
            self.state = State::Ended;
            return Err(Error::ConnectionClosed);
        }
        stream.flush()?;
        self.owes_flush = false;
        Ok(())
    }

    /// See [`WebSocket::close`](super::WebSocket::close).
    pub fn close<Stream: Read + Write>(
        &mut self,
        stream: &mut Stream,
        code: Option<CloseFrame>,
    ) -> Result<()> {
        if self.state == State::Open {
            self.state = State::Closing;
            self.push(Frame::close(code))?;
            self.spill(stream)?;
        }
        self.flush(stream)
    }

    #[inline]
    fn is_server(&self) -> bool {
        self.engine.role() == keelws::Role::Server
    }

    /// RFC 6455 section 7.1.1: the server closes the stream first, and the client waits for that.
    fn is_ours_to_end(&self) -> bool {
        self.is_server() && self.state >= State::Closed
    }

    #[inline]
    fn owes_reply(&self) -> bool {
        self.reply.is_some() || self.owes_flush
    }

    fn owe(&mut self, frame: Frame) {
        let is_pong = |frame: &Frame| frame.header().opcode == OpCode::Control(Control::Pong);
        if self.reply.as_deref().is_none_or(is_pong) {
            self.reply = Some(Box::new(frame));
        }
    }

    #[inline]
    fn has_room(&self, len: usize) -> bool {
        self.queue.unsent().saturating_add(len) <= self.config.max_write_buffer_size
    }

    fn push(&mut self, mut frame: Frame) -> Result<()> {
        if !self.is_server() {
            frame.header_mut().mask = Some(random());
        }
        if !self.has_room(frame.len()) {
            return Err(Error::WriteBufferFull(Box::new(Message::Frame(frame))));
        }
        output::push(&mut self.queue, frame);
        Ok(())
    }

    /// Moves the reply into the queue if it fits, and says whether a flush is due for one.
    fn push_reply(&mut self, stream: &mut impl Write) -> Result<bool> {
        let Some(reply) = self.reply.take() else { return Ok(self.owes_flush) };
        if self.push(Frame::clone(&reply)).is_err() {
            self.reply = Some(reply);
            return Ok(false);
        }
        self.spill(stream).map(|()| true)
    }

    /// Writes the queue if it has grown past `write_buffer_size`.
    fn spill(&mut self, stream: &mut impl Write) -> Result<()> {
        if self.queue.unsent() <= self.config.write_buffer_size {
            return Ok(());
        }
        output::drain(&mut self.queue, stream).map_err(|error| self.excuse_reset(error.into()))
    }

    /// A peer that has sent its Close may well end the stream with a reset.
    fn excuse_reset(&self, error: Error) -> Error {
        match error {
            Error::Io(error)
                if error.kind() == io::ErrorKind::ConnectionReset
                    && self.state >= State::Closed =>
            {
                Error::ConnectionClosed
            }
            other => other,
        }
    }
}

fn agreement(role: keelws::Role) -> Agreement {
    Agreement::new(role, &ENGINE_CONFIG).expect("with std the engine has a source of masks")
}
