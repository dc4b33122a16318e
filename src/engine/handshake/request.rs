use super::headers::decimal;
use super::url::{is_authority, split_authority};
use super::{HandshakeError, Headers, PROTOCOL};
use crate::Output;
use alloc::borrow::Cow;
use alloc::string::String;
use alloc::vec::Vec;

/// An HTTP request as a server received it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    method: Cow<'static, str>,
    /// The path and the query.
    target: String,
    /// From an absolute target, where it overrides `Host` (RFC 9112 section 3.2.2).
    authority: Option<String>,
    pub(super) version: Version,
    headers: Headers,
    pub(in crate::engine) body: Vec<u8>,
    /// The form of an upgrade has been checked, and need not be again.
    pub(in crate::engine) well_formed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Version {
    Http10,
    Http11,
    ExtendedConnect,
}

impl Request {
    /// An HTTP/1.1 request that another HTTP stack has parsed. `target` is a path with its query,
    /// or an absolute URL.
    pub fn new(
        method: &str,
        target: &str,
        headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
    ) -> Result<Self, HandshakeError> {
        let headers = Headers::try_from_list(headers).map_err(|_| HandshakeError::Malformed)?;
        Self::from_parsed(method, target, true, headers)
    }

    /// An HTTP/2 or HTTP/3 `CONNECT` whose `:protocol` is `websocket` (RFC 8441). `url` is made of
    /// its `:scheme`, `:authority` and `:path`.
    pub fn extended_connect(
        url: &str,
        headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
    ) -> Result<Self, HandshakeError> {
        Ok(Self { version: Version::ExtendedConnect, ..Self::new("CONNECT", url, headers)? })
    }

    pub(super) fn from_parsed(
        method: &str,
        target: &str,
        http11: bool,
        mut headers: Headers,
    ) -> Result<Self, HandshakeError> {
        let (authority, target) = if target.starts_with('/') {
            (None, target.into())
        } else {
            let (_scheme, rest) = target.split_once("://").ok_or(HandshakeError::Malformed)?;
            let (authority, target) = split_authority(rest);
            (Some(authority.into()), target)
        };
        // RFC 6455 section 3: a fragment has no place in a WebSocket URL.
        if target.contains('#') {
            return Err(HandshakeError::Malformed);
        }
        headers.join_cookies();
        let version = if http11 { Version::Http11 } else { Version::Http10 };
        let method = if method == "GET" { "GET".into() } else { String::from(method).into() };
        Ok(Self {
            method,
            target,
            authority,
            version,
            headers,
            body: Vec::new(),
            well_formed: false,
        })
    }

    /// The method.
    pub fn method(&self) -> &str {
        &self.method
    }

    /// The path, not percent-decoded.
    pub fn path(&self) -> &str {
        self.target.split_once('?').map_or(&self.target, |(path, _)| path)
    }

    /// What follows the `?`, not percent-decoded.
    pub fn query(&self) -> Option<&str> {
        self.target.split_once('?').map(|(_, query)| query)
    }

    /// The host, and port if any, that the client asked for.
    pub fn host(&self) -> Option<&str> {
        self.authority.as_deref().or_else(|| self.headers.get_str("Host"))
    }

    /// The headers. Cookies that came in several fields, as over HTTP/2, are joined in the first.
    pub fn headers(&self) -> &Headers {
        &self.headers
    }

    /// The subprotocols that the client offers, best first.
    pub fn protocols(&self) -> impl Iterator<Item = &str> {
        self.headers.list(PROTOCOL).filter_map(|name| str::from_utf8(name).ok())
    }

    /// The body of a plain HTTP request. An upgrade request has none.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// Whether the request asks for a WebSocket at all, rightly or wrongly.
    pub fn is_upgrade(&self) -> bool {
        self.version == Version::ExtendedConnect || self.headers.lists("Upgrade", "websocket")
    }

    /// RFC 9112 section 6.3. Whatever a proxy in front might read differently is refused.
    pub(in crate::engine) fn body_len(&self) -> Result<u64, HandshakeError> {
        let has_length = self.headers.get("Content-Length").is_some();
        match (has_length, self.headers.get("Transfer-Encoding").is_some()) {
            (false, false) => Ok(0),
            (false, true) => Err(HandshakeError::LengthRequired),
            (true, true) => Err(HandshakeError::BodyFraming),
            (true, false) => self
                .headers
                .only("Content-Length")
                .and_then(decimal)
                .ok_or(HandshakeError::BodyFraming),
        }
    }

    /// RFC 9112 section 3.2.
    pub(in crate::engine) fn check_host(&self) -> Result<(), HandshakeError> {
        let mut hosts = self.headers.get_all("Host");
        let header_is_valid = match (hosts.next(), hosts.next()) {
            (None, _) => self.version != Version::Http11,
            // RFC 9110 section 7.2: the header is empty if the target has no authority.
            (Some(host), None) => host.is_empty() || str::from_utf8(host).is_ok_and(is_authority),
            (Some(_), Some(_)) => false,
        };
        let valid = header_is_valid && self.authority.as_deref().is_none_or(is_authority);
        valid.then_some(()).ok_or(HandshakeError::Host)
    }

    /// Sends a 100 if the client waits for one (RFC 9110 section 10.1.1).
    pub(in crate::engine) fn meet_expectation(&self, output: &mut dyn Output) {
        if self.version == Version::Http11 && self.headers.lists("Expect", "100-continue") {
            output.lend(&[], b"HTTP/1.1 100 Continue\r\n\r\n");
        }
    }
}
