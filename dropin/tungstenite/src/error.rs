//! What can go wrong.

use crate::Message;
use crate::protocol::frame::coding::Data;
use std::{error, fmt, io};

/// A result with this crate's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call gave no result.
#[derive(Debug)]
// With a tag of one byte, a `Result<Message>` is moved in pieces that lie across a message's words,
// and each such move stalls. The size is the same either way.
#[repr(usize)]
pub enum Error {
    /// The closing handshake is over, and the stream may be dropped. This is the normal end.
    ConnectionClosed,
    /// The call came after the end of the connection had been reported.
    AlreadyClosed,
    /// The stream failed or would block. Compressed data that is corrupt is `InvalidData`.
    Io(io::Error),
    /// TLS could not be set up.
    Tls(TlsError),
    /// The peer went beyond a limit.
    Capacity(CapacityError),
    /// One of the two ends broke a rule.
    Protocol(ProtocolError),
    /// The message did not fit into the write buffer, and comes back as a frame.
    WriteBufferFull(Box<Message>),
    /// Text was not UTF-8.
    Utf8(String),
    /// The peer's bytes cost far more work than they are worth.
    AttackAttempt,
    /// The URL is of no use.
    Url(UrlError),
    /// The handshake was refused with this response.
    #[cfg(feature = "handshake")]
    Http(Box<http::Response<Option<Vec<u8>>>>),
    /// Part of a request or a response is not valid HTTP.
    #[cfg(feature = "handshake")]
    HttpFormat(http::Error),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ConnectionClosed => f.write_str("the connection has closed in good order"),
            Self::AlreadyClosed => f.write_str("the connection has already ended"),
            Self::Io(error) => write!(f, "the stream failed: {error}"),
            Self::Tls(error) => write!(f, "TLS failed: {error}"),
            Self::Capacity(error) => write!(f, "over a limit: {error}"),
            Self::Protocol(error) => write!(f, "against the WebSocket protocol: {error}"),
            Self::WriteBufferFull(_) => f.write_str("the write buffer has no room for the message"),
            Self::Utf8(detail) => write!(f, "text is not UTF-8: {detail}"),
            Self::AttackAttempt => f.write_str("the peer's bytes cost too much work"),
            Self::Url(error) => write!(f, "the URL is of no use: {error}"),
            #[cfg(feature = "handshake")]
            Self::Http(response) => write!(f, "the handshake was refused: {}", response.status()),
            #[cfg(feature = "handshake")]
            Self::HttpFormat(error) => write!(f, "not valid HTTP: {error}"),
        }
    }
}

impl error::Error for Error {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        match self {
            Self::Io(error) => Some(error),
            Self::Tls(error) => Some(error),
            Self::Capacity(error) => Some(error),
            Self::Protocol(error) => Some(error),
            Self::Url(error) => Some(error),
            #[cfg(feature = "handshake")]
            Self::HttpFormat(error) => Some(error),
            _ => None,
        }
    }
}

/// Implements `From` for each source, by the function that follows it.
macro_rules! convert {
    ($target:ty: $($source:ty => $function:expr,)*) => {$(
        impl From<$source> for $target {
            fn from(error: $source) -> Self {
                $function(error)
            }
        }
    )*};
}

fn not_utf8(error: impl fmt::Display) -> Error {
    Error::Utf8(error.to_string())
}

#[cfg(feature = "handshake")]
fn not_http(error: impl Into<http::Error>) -> Error {
    Error::HttpFormat(error.into())
}

convert! { Error:
    io::Error => Self::Io,
    TlsError => Self::Tls,
    CapacityError => Self::Capacity,
    ProtocolError => Self::Protocol,
    UrlError => Self::Url,
    std::str::Utf8Error => not_utf8,
    std::string::FromUtf8Error => not_utf8,
}

#[cfg(feature = "handshake")]
convert! { Error:
    http::Error => not_http,
    http::header::InvalidHeaderName => not_http,
    http::header::InvalidHeaderValue => not_http,
    http::header::ToStrError => not_utf8,
    http::status::InvalidStatusCode => not_http,
    http::uri::InvalidUri => not_http,
    httparse::Error => |error| match error {
        httparse::Error::TooManyHeaders => Self::Capacity(CapacityError::TooManyHeaders),
        other => Self::Protocol(ProtocolError::HttparseError(other)),
    },
}

#[cfg(feature = "handshake")]
convert! { ProtocolError: httparse::Error => Self::HttparseError, }
#[cfg(feature = "native-tls")]
convert! { TlsError: native_tls_crate::Error => |error| Self::Native(Box::new(error)), }
#[cfg(feature = "__rustls-tls")]
convert! { TlsError: rustls::Error => |error| Self::Rustls(Box::new(error)), }

/// The limit that the peer went beyond.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CapacityError {
    /// The handshake has more than 124 header lines.
    TooManyHeaders,
    /// A frame or a message is too large.
    MessageTooLong {
        /// Its size, as far as that is known.
        size: usize,
        /// The limit.
        max_size: usize,
    },
}

impl fmt::Display for CapacityError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooManyHeaders => f.write_str("the handshake has too many header lines"),
            Self::MessageTooLong { size, max_size } => {
                write!(f, "a message has {size} bytes, where {max_size} are allowed")
            }
        }
    }
}

impl error::Error for CapacityError {}

/// How the server's subprotocol fails to fit the client's offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SubProtocolError {
    /// The server named one, and the client had offered none.
    ServerSentSubProtocolNoneRequested,
    /// The server named one that is not among those offered.
    InvalidSubProtocol,
    /// The client offered some, and the server named none.
    NoSubProtocol,
}

impl fmt::Display for SubProtocolError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ServerSentSubProtocolNoneRequested => "a subprotocol came without an offer",
            Self::InvalidSubProtocol => "the server's subprotocol was not among those offered",
            Self::NoSubProtocol => "the server took none of the subprotocols offered",
        })
    }
}

impl error::Error for SubProtocolError {}

/// The rule that was broken.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ProtocolError {
    /// The request is not a `GET`.
    WrongHttpMethod,
    /// The HTTP version is below 1.1.
    WrongHttpVersion,
    /// `Connection` does not name `Upgrade`.
    MissingConnectionUpgradeHeader,
    /// `Upgrade` is not `websocket`.
    MissingUpgradeWebSocketHeader,
    /// `Sec-WebSocket-Version` is not 13.
    MissingSecWebSocketVersionHeader,
    /// The request has no `Sec-WebSocket-Key`.
    MissingSecWebSocketKey,
    /// The key is not 16 bytes in base64.
    InvalidSecWebSocketKey,
    /// `Sec-WebSocket-Accept` does not answer our key.
    SecWebSocketAcceptKeyMismatch,
    /// The two ends disagree on the subprotocol.
    SecWebSocketSubProtocolError(SubProtocolError),
    /// The client sent more bytes before it had the response.
    JunkAfterRequest,
    /// A callback refused the request with a 2xx status.
    CustomResponseSuccessful,
    /// This header is missing, repeated, or has a value that cannot be used.
    #[cfg(feature = "handshake")]
    InvalidHeader(Box<http::HeaderName>),
    /// The stream ended during the handshake.
    HandshakeIncomplete,
    /// The handshake is not HTTP.
    #[cfg(feature = "handshake")]
    HttparseError(httparse::Error),
    /// The program wrote a message after a Close was sent or received.
    SendAfterClosing,
    /// A frame followed the peer's Close.
    ReceivedAfterClosing,
    /// A reserved bit is set that no agreed extension allows there.
    NonZeroReservedBits,
    /// A client's frame has no mask.
    UnmaskedFrameFromClient,
    /// A server's frame has a mask.
    MaskedFrameFromServer,
    /// A control frame is not final.
    FragmentedControlFrame,
    /// A control frame has over 125 bytes.
    ControlFrameTooBig,
    /// A control opcode is reserved. Reading reports this as `InvalidOpcode`.
    UnknownControlFrameType(u8),
    /// A data opcode is reserved. Reading reports this as `InvalidOpcode`.
    UnknownDataFrameType(u8),
    /// A continuation frame has no message to continue.
    UnexpectedContinueFrame,
    /// A message of this type began inside another.
    ExpectedFragment(Data),
    /// The stream ended before the peer's Close.
    ResetWithoutClosingHandshake,
    /// This opcode is reserved.
    InvalidOpcode(u8),
    /// A Close has half a code.
    InvalidCloseSequence,
}

impl fmt::Display for ProtocolError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::WrongHttpMethod => "the request is not a GET",
            Self::WrongHttpVersion => "the HTTP version is below 1.1",
            Self::MissingConnectionUpgradeHeader => "Connection does not name Upgrade",
            Self::MissingUpgradeWebSocketHeader => "Upgrade is not websocket",
            Self::MissingSecWebSocketVersionHeader => "Sec-WebSocket-Version is not 13",
            Self::MissingSecWebSocketKey => "the request has no Sec-WebSocket-Key",
            Self::InvalidSecWebSocketKey => "Sec-WebSocket-Key is not 16 bytes in base64",
            Self::SecWebSocketAcceptKeyMismatch => "Sec-WebSocket-Accept does not answer our key",
            Self::SecWebSocketSubProtocolError(error) => return error.fmt(f),
            Self::JunkAfterRequest => "the client sent more before it had the response",
            Self::CustomResponseSuccessful => "a refusal cannot have a 2xx status",
            #[cfg(feature = "handshake")]
            Self::InvalidHeader(name) => {
                return write!(f, "the header {name} is absent, repeated or unusable");
            }
            Self::HandshakeIncomplete => "the stream ended during the handshake",
            #[cfg(feature = "handshake")]
            Self::HttparseError(error) => return write!(f, "the handshake is not HTTP: {error}"),
            Self::SendAfterClosing => "no message can be sent after a Close",
            Self::ReceivedAfterClosing => "a frame followed the peer's Close",
            Self::NonZeroReservedBits => "a reserved bit is set",
            Self::UnmaskedFrameFromClient => "a client's frame has no mask",
            Self::MaskedFrameFromServer => "a server's frame has a mask",
            Self::FragmentedControlFrame => "a control frame is not final",
            Self::ControlFrameTooBig => "a control frame has over 125 bytes",
            Self::UnknownControlFrameType(code)
            | Self::UnknownDataFrameType(code)
            | Self::InvalidOpcode(code) => return write!(f, "the opcode {code} is reserved"),
            Self::UnexpectedContinueFrame => "a continuation frame has no message to continue",
            Self::ExpectedFragment(kind) => return write!(f, "{kind} began inside a message"),
            Self::ResetWithoutClosingHandshake => "the stream ended before the peer's Close",
            Self::InvalidCloseSequence => "a Close has half a code",
        })
    }
}

impl error::Error for ProtocolError {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        match self {
            #[cfg(feature = "handshake")]
            Self::HttparseError(error) => Some(error),
            _ => None,
        }
    }
}

/// Why a URL is of no use.
#[derive(Debug, PartialEq, Eq)]
pub enum UrlError {
    /// It asks for TLS, and neither a feature nor the connector gives that.
    TlsFeatureNotEnabled,
    /// It has no host.
    NoHostName,
    /// No address of this URL took the connection.
    UnableToConnect(String),
    /// Its scheme is neither `ws` nor `wss`.
    UnsupportedUrlScheme,
    /// Its host is empty.
    EmptyHostName,
    /// It has no path.
    NoPathOrQuery,
}

impl fmt::Display for UrlError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TlsFeatureNotEnabled => "wss needs one of the TLS features",
            Self::NoHostName => "it has no host",
            Self::UnableToConnect(url) => return write!(f, "nothing answers at {url}"),
            Self::UnsupportedUrlScheme => "its scheme is neither ws nor wss",
            Self::EmptyHostName => "its host is empty",
            Self::NoPathOrQuery => "it has no path",
        })
    }
}

impl error::Error for UrlError {}

/// Why TLS could not be set up.
#[derive(Debug)]
#[non_exhaustive]
pub enum TlsError {
    /// The system's library says why.
    #[cfg(feature = "native-tls")]
    Native(Box<native_tls_crate::Error>),
    /// rustls says why.
    #[cfg(feature = "__rustls-tls")]
    Rustls(Box<rustls::Error>),
    /// No certificate could be for the URL's host.
    #[cfg(feature = "__rustls-tls")]
    InvalidDnsName,
}

impl fmt::Display for TlsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match error::Error::source(self) {
            Some(cause) => write!(f, "{cause}"),
            None => f.write_str("the host is neither a DNS name nor an address"),
        }
    }
}

impl error::Error for TlsError {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        match *self {
            #[cfg(feature = "native-tls")]
            Self::Native(ref error) => Some(error),
            #[cfg(feature = "__rustls-tls")]
            Self::Rustls(ref error) => Some(error),
            #[cfg(feature = "__rustls-tls")]
            Self::InvalidDnsName => None,
        }
    }
}
