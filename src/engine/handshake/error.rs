use core::fmt;

/// Why an opening handshake failed. A server's answer to it is
/// [`Request::refusal`](super::Request::refusal), or `Response::from(error)` if there is no request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum HandshakeError {
    /// The bytes are not HTTP/1.1, or the request target is not a path.
    Malformed,
    /// The head is over the limit on its size or on its header count.
    TooLarge,
    /// The handshake took too long.
    Timeout,
    /// The request was not decided in time.
    Undecided,
    /// `Upgrade: websocket` or `Connection: Upgrade` is missing.
    NotUpgrade,
    /// The method is not `GET`.
    Method,
    /// `Host` is missing, repeated, or not a host with an optional port.
    Host,
    /// The WebSocket version is not 13.
    Version,
    /// `Sec-WebSocket-Version` is repeated.
    RepeatedVersion,
    /// `Sec-WebSocket-Key` is missing, repeated or not 16 bytes in base64.
    Key,
    /// The page's origin is not allowed.
    Origin,
    /// No subprotocol was agreed though one is required, or one was chosen that was not offered.
    Protocol,
    /// The server chose an extension, or parameters, that the client did not offer.
    Extension,
    /// `Sec-WebSocket-Accept` is missing, repeated or wrong.
    Accept,
    /// The length of the request's body is unclear, or an upgrade request has a body.
    BodyFraming,
    /// The request's body has no `Content-Length`.
    LengthRequired,
    /// The request's body, or what was sent before the answer to the request, is over its limit.
    BodyTooLarge,
    /// The server answered with this status instead of 101.
    Refused(u16),
}

impl HandshakeError {
    /// The HTTP status with which a server answers.
    pub const fn status(self) -> u16 {
        match self {
            Self::Origin => 403,
            Self::Method => 405,
            Self::Timeout => 408,
            Self::LengthRequired => 411,
            Self::BodyTooLarge => 413,
            Self::NotUpgrade | Self::Version => 426,
            Self::TooLarge => 431,
            Self::Undecided => 503,
            Self::Refused(status) => status,
            _ => 400,
        }
    }
}

impl fmt::Display for HandshakeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Malformed => "not valid HTTP/1.1",
            Self::TooLarge => "the HTTP head is too large or has too many headers",
            Self::Timeout => "the handshake timed out",
            Self::Undecided => "the request was not decided in time",
            Self::NotUpgrade => "expected `Upgrade: websocket` and `Connection: Upgrade`",
            Self::Method => "a WebSocket request must use GET",
            Self::Host => "expected one Host header, with a host and an optional port",
            Self::Version => "Sec-WebSocket-Version must be 13",
            Self::RepeatedVersion => "Sec-WebSocket-Version is repeated",
            Self::Key => "expected one Sec-WebSocket-Key of 16 bytes in base64",
            Self::Origin => "this Origin is not allowed",
            Self::Protocol => "no Sec-WebSocket-Protocol that both ends speak",
            Self::Extension => "Sec-WebSocket-Extensions does not match the offer",
            Self::Accept => "Sec-WebSocket-Accept does not match the key",
            Self::BodyFraming => "unexpected or ambiguous Content-Length or Transfer-Encoding",
            Self::LengthRequired => "a request body needs a Content-Length",
            Self::BodyTooLarge => "too many bytes follow the request's head",
            Self::Refused(status) => return write!(f, "answered with HTTP status {status}"),
        })
    }
}

impl core::error::Error for HandshakeError {}

/// A value from the application that cannot go into a handshake. Nothing was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum InvalidInput {
    /// The URL is not a WebSocket URL, for the reason given.
    Url(&'static str),
    /// A header's name is not a token, or its value holds a control character.
    Header,
    /// The header is one that the handshake sets itself.
    ReservedHeader,
    /// A subprotocol's name is not a token.
    Protocol,
    /// The extensions are not ones that this build can run.
    Extension,
    /// An origin has none of the forms that [`Origins::only`](super::Origins::only) takes.
    Origin,
    /// A client needs [`Config::with_entropy`](crate::Config::with_entropy) without `std`.
    NoEntropy,
}

impl fmt::Display for InvalidInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Url(why) => return write!(f, "invalid WebSocket URL: {why}"),
            Self::Header => "a header needs a token as its name and no control character",
            Self::ReservedHeader => "the handshake sets this header itself; subprotocols go in `Config::with_protocols`",
            Self::Protocol => "a subprotocol must be a token, with no space, comma or separator",
            Self::Extension => "unsupported extension or parameter",
            Self::Origin => "an origin must look like https://example.com or https://*.example.com, with no path",
            Self::NoEntropy => "a client needs a source of entropy",
        })
    }
}

impl core::error::Error for InvalidInput {}
