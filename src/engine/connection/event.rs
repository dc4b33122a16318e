//! What a connection tells its host.

use crate::engine::handshake::{Diagnosis, HandshakeError, Quoted, Request, Response};
use crate::{Chunk, CloseCode, Message, Payload, Violation};
use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use core::fmt;

/// Something that happened. It borrows from the host's input, never from the connection.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event<'a> {
    /// A server got a well-formed upgrade request. Call [`accept`](crate::Connection::accept) or
    /// [`respond`](crate::Connection::respond), now or later.
    Request(Box<Request>),
    /// A server with [`Config::with_max_http_body`](crate::Config::with_max_http_body) got a plain
    /// HTTP request. Call [`respond`](crate::Connection::respond).
    Http(Box<Request>),
    /// A client's request was accepted with this response.
    Open(Box<Response>),
    /// A whole message.
    Message(Message<'a>),
    /// A piece of a message, after [`set_streaming`](crate::Connection::set_streaming).
    Chunk(Chunk<'a>),
    /// A ping. The engine answers it.
    Ping(Payload<'a>),
    /// A pong, asked for or not.
    Pong(Payload<'a>),
    /// The last event of every connection. The output may still hold bytes to write.
    Closed(Closed),
}

impl Event<'_> {
    /// A form that outlives the input and can cross threads. Copies only what is lent.
    #[inline]
    pub fn into_owned(self) -> Event<'static> {
        match self {
            Self::Request(request) => Event::Request(request),
            Self::Http(request) => Event::Http(request),
            Self::Open(response) => Event::Open(response),
            Self::Message(message) => Event::Message(message.into_owned()),
            Self::Chunk(chunk) => Event::Chunk(chunk.into_owned()),
            Self::Ping(payload) => Event::Ping(payload.into_owned()),
            Self::Pong(payload) => Event::Pong(payload.into_owned()),
            Self::Closed(closed) => Event::Closed(closed),
        }
    }
}

/// How a connection ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Closed {
    code: CloseCode,
    reason: Box<str>,
    cause: Cause,
    response: Option<Box<Response>>,
    is_cut_off: bool,
}

/// Why a connection ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// The peer began the closing handshake, and we answered.
    Peer,
    /// We began the closing handshake, and the peer answered.
    Local,
    /// The connection never opened.
    Handshake(HandshakeError),
    /// The peer broke a rule.
    Violation(Violation),
    /// The peer was silent for too long.
    Idle,
    /// The peer read too slowly, and the send queue filled.
    QueueFull,
    /// We tried to send a message over the size limit.
    SentTooBig,
    /// The host called [`fail`](crate::Connection::fail).
    Failed,
    /// The peer did not answer our Close in time.
    CloseTimeout,
    /// The transport ended or broke before a Close came.
    Lost,
}

impl Closed {
    /// An end that a host reports in place of the engine's, such as when it has lost the connection.
    pub fn new(cause: Cause, code: CloseCode, reason: impl Into<String>) -> Self {
        Self { code, reason: reason.into().into(), cause, response: None, is_cut_off: false }
    }

    pub(super) fn cut_off(self, is_cut_off: bool) -> Self {
        Self { is_cut_off, ..self }
    }

    /// A failed handshake, with the response on which a client's failed.
    pub(super) fn handshake(error: impl Into<Diagnosis>, response: Option<Response>) -> Self {
        let diagnosis = error.into();
        let redirect = response.as_ref().filter(|it| (300..400).contains(&it.status()));
        let reason = match redirect.and_then(|it| it.headers().get("Location")) {
            Some(location) => format!("{diagnosis}, a redirect to {}", Quoted(location)),
            None => format!("{diagnosis}"),
        };
        let closed = Self::new(Cause::Handshake(diagnosis.error), CloseCode::ABNORMAL, reason);
        Self { response: response.map(Box::new), ..closed }
    }

    /// After a closing handshake, the code in the peer's Close, or 1005 if it had none. After a
    /// failure, the code that the failure calls for. 1006 if the transport ended without a Close.
    pub fn code(&self) -> CloseCode {
        self.code
    }

    /// The text that goes with the code.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    /// What ended the connection.
    pub fn cause(&self) -> Cause {
        self.cause
    }

    /// Whether both ends sent a Close, whatever its code.
    pub fn is_clean(&self) -> bool {
        matches!(self.cause, Cause::Peer | Cause::Local)
    }

    /// Whether a limit or a failure ended the connection while output that had been accepted was
    /// still waiting for the peer, which may therefore have missed messages.
    pub fn is_cut_off(&self) -> bool {
        self.is_cut_off
    }

    /// The server's response, with its body, if a client's handshake failed on one.
    pub fn response(&self) -> Option<&Response> {
        self.response.as_deref()
    }
}

impl fmt::Display for Closed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.cause {
            Cause::Handshake(_) => write!(f, "the handshake failed: {}", self.reason),
            _ if self.reason.is_empty() => write!(f, "closed with {}", self.code),
            _ => write!(f, "closed with {}: {}", self.code, self.reason.escape_debug()),
        }?;
        f.write_str(if self.is_cut_off { " (output was cut off)" } else { "" })
    }
}

impl core::error::Error for Closed {}
