//! What probably lies behind a failed handshake, for the response and the log.
//!
//! Programs match on a [`HandshakeError`], so it stays the same whatever the likely cause is.

use super::request::Version;
use super::{HandshakeError, KEY, Request, Response};
use alloc::format;
use core::fmt;

/// The first byte of a TLS record (RFC 8446 section 5.1).
const TLS_ALERT: u8 = 21;
const TLS_HANDSHAKE: u8 = 22;

#[derive(Clone, Copy)]
pub(in crate::engine) struct Diagnosis {
    pub error: HandshakeError,
    cause: Option<&'static str>,
}

impl Diagnosis {
    /// For an error in a head that begins with `start`.
    pub(super) fn of_head(error: HandshakeError, start: &[u8]) -> Self {
        let cause = match start {
            [TLS_HANDSHAKE, ..] => {
                Some("this is TLS: wss:// was used for a port that serves ws://")
            }
            [TLS_ALERT, ..] => {
                Some("this is a TLS alert: ws:// was used for a port that serves wss://")
            }
            _ => None,
        };
        Self { error, cause }
    }

    /// For an error from a check of `request`.
    pub fn of_request(error: HandshakeError, request: &Request) -> Self {
        let is_meant_to_upgrade = request.is_upgrade() || request.headers().get(KEY).is_some();
        let cause = match (error, request.version) {
            _ if !is_meant_to_upgrade => None,
            (HandshakeError::NotUpgrade | HandshakeError::Malformed, Version::Http10) => Some(
                "HTTP/1.0 cannot upgrade; nginx needs `proxy_http_version 1.1`, and \
                 `proxy_set_header` for Upgrade and Connection",
            ),
            (HandshakeError::NotUpgrade, _) => {
                Some("a proxy may not pass them on; nginx needs `proxy_set_header` for each")
            }
            _ => None,
        };
        Self { error, cause }
    }

    /// A server's answer.
    pub fn response(self) -> Response {
        Response::from(self.error).with_body(format!("{self}\n"))
    }
}

impl From<HandshakeError> for Diagnosis {
    fn from(error: HandshakeError) -> Self {
        Self { error, cause: None }
    }
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)?;
        self.cause.map_or(Ok(()), |cause| write!(f, " ({cause})"))
    }
}
