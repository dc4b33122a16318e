//! The server's side: checking a request and answering it (RFC 6455 section 4.2).

use super::request::Version;
use super::{
    ACCEPT, Agreement, BASE64, Diagnosis, HandshakeError, Headers, InvalidInput, KEY, PROTOCOL,
    Quoted, Request, Response, VERSION, accept_value, is_token,
};
use crate::engine::buffer::Buffer;
use crate::engine::sync::Arc;
use crate::{Config, Output, Role};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use base64::Engine;

/// What the application adds to the response that accepts a request.
#[derive(Clone, Debug, Default)]
pub struct Reply {
    protocol: Option<String>,
    headers: Headers,
    #[cfg(feature = "deflate")]
    declines_compression: bool,
}

impl Reply {
    /// Adds nothing: the subprotocol is chosen from [`Config::protocols`].
    pub fn new() -> Self {
        Self::default()
    }

    /// Chooses the subprotocol. The handshake fails with 400 if the client did not offer it.
    pub fn set_protocol(&mut self, name: &str) -> Result<(), InvalidInput> {
        if !is_token(name.as_bytes()) {
            return Err(InvalidInput::Protocol);
        }
        self.protocol = Some(name.into());
        Ok(())
    }

    /// Declines any offer of compression, whatever the [`Config`] allows.
    #[cfg(feature = "deflate")]
    pub fn decline_compression(&mut self) {
        self.declines_compression = true;
    }

    /// Adds a header, such as `Set-Cookie`.
    pub fn add_header(&mut self, name: &str, value: impl AsRef<[u8]>) -> Result<(), InvalidInput> {
        self.headers.try_push_extra(name, value.as_ref())
    }
}

impl Request {
    /// Whether [`accept`](Self::accept) would succeed with an empty [`Reply`]. Call it before
    /// doing costly work for a request.
    pub fn check(&self, config: &Config) -> Result<(), HandshakeError> {
        self.check_form()?;
        self.check_policy(config, &Reply::new()).map(drop)
    }

    /// Checks the request, and gives the response to send with the terms on which to
    /// [open](crate::Connection::open) the connection.
    pub fn accept(
        &self,
        config: &Config,
        reply: &Reply,
    ) -> Result<(Response, Agreement), HandshakeError> {
        let mut headers = Headers::with_capacity(6, 256);
        let agreement = self.negotiate(config, reply, |name, value| headers.push(name, value))?;
        headers.push_all(&reply.headers);
        let status = if self.version == Version::ExtendedConnect { 200 } else { 101 };
        Ok((Response::from_parsed(status, headers), agreement))
    }

    /// The answer to this request when [`check`](Self::check) or [`accept`](Self::accept) has
    /// failed with `error`. For an origin that is not allowed, the body names the request's `Origin`
    /// and `Host`, since a proxy that rewrites `Host` is the usual cause. It also tells of a proxy
    /// that speaks HTTP/1.0 or drops `Upgrade`.
    pub fn refusal(&self, error: HandshakeError) -> Response {
        if error != HandshakeError::Origin {
            return Diagnosis::of_request(error, self).response();
        }
        let origin = self.headers().get_all("Origin").collect::<Vec<_>>().join(&b", "[..]);
        let (origin, host) = (Quoted(&origin), Quoted(self.host().unwrap_or_default().as_bytes()));
        let mut response = Response::text(403, format!("{error}: Origin {origin}, Host {host}\n"));
        response.headers_mut().push("X-Content-Type-Options", "nosniff");
        response
    }

    /// Like [`accept`](Self::accept), but writes the 101 without making a [`Response`] of it.
    pub(in crate::engine) fn upgrade(
        &self,
        config: &Config,
        reply: &Reply,
        output: &mut dyn Output,
    ) -> Result<Agreement, HandshakeError> {
        let mut head = Buffer::with_capacity(256);
        head.extend(b"HTTP/1.1 101 Switching Protocols\r\n");
        let agreement = self.negotiate(
            config,
            reply,
            #[inline(always)]
            |name, value| {
                head.extend(name.as_bytes());
                head.extend(b": ");
                head.extend(value);
                head.extend(b"\r\n");
            },
        )?;
        // RFC 9110 section 7.8: the 100 is owed even though no body follows.
        self.meet_expectation(output);
        super::response::write(output, [&head, reply.headers.lines(), b"\r\n"]);
        Ok(agreement)
    }

    /// Passes each header of the handshake's own to `add`.
    #[inline]
    fn negotiate(
        &self,
        config: &Config,
        reply: &Reply,
        mut add: impl FnMut(&str, &[u8]),
    ) -> Result<Agreement, HandshakeError> {
        let key = self.checked_key()?;
        let mut agreement = Agreement::plain(Role::Server, config);
        agreement.protocol = self.check_policy(config, reply)?;
        let has = |name| self.headers().get(name).is_some();
        agreement.proxied = has("X-Forwarded-For") || has("Forwarded") || has("Via");
        if let Some(key) = key {
            add("Upgrade", b"websocket");
            add("Connection", b"Upgrade");
            add(ACCEPT, &accept_value(key));
        }
        if let Some(protocol) = &agreement.protocol {
            add(PROTOCOL, protocol.as_bytes());
        }
        #[cfg(feature = "deflate")]
        if let Some(compression) = config.compression()
            && !reply.declines_compression
            && let Some((answer, params)) =
                self.headers().list(super::EXTENSIONS).find_map(|offer| compression.answer(offer))
        {
            add(super::EXTENSIONS, answer.as_bytes());
            agreement.deflate = Some(params);
        }
        Ok(agreement)
    }

    /// The part of [`check`](Self::check) that needs no settings: whether this is a well-formed
    /// upgrade request at all. Call it before choosing the settings for a route.
    pub fn check_form(&self) -> Result<(), HandshakeError> {
        self.checked_key().map(drop)
    }

    /// Section 4.2.1. Returns the key, which RFC 8441 section 5 does without.
    fn checked_key(&self) -> Result<Option<&[u8]>, HandshakeError> {
        let headers = self.headers();
        if self.well_formed {
            return Ok(headers.get(KEY));
        }
        let tunnel = self.version == Version::ExtendedConnect;
        if !tunnel {
            if !self.is_upgrade() || !headers.lists("Connection", "upgrade") {
                return Err(HandshakeError::NotUpgrade);
            }
            if self.version == Version::Http10 {
                return Err(HandshakeError::Malformed);
            }
            if self.method() != "GET" {
                return Err(HandshakeError::Method);
            }
        }
        self.check_host()?;
        if !tunnel && self.body_len() != Ok(0) {
            return Err(HandshakeError::BodyFraming);
        }
        if headers.only(VERSION) != Some(b"13") {
            let mut versions = headers.list(VERSION);
            match (versions.next(), versions.next()) {
                (Some(b"13"), None) => {}
                (_, Some(_)) => return Err(HandshakeError::RepeatedVersion),
                _ => return Err(HandshakeError::Version),
            }
        }
        if tunnel {
            return Ok(None);
        }
        let is_nonce = |key: &&[u8]| BASE64.decode_slice(key, &mut [0; 18]) == Ok(16);
        headers.only(KEY).filter(is_nonce).map(Some).ok_or(HandshakeError::Key)
    }

    /// Returns the subprotocol.
    fn check_policy(
        &self,
        config: &Config,
        reply: &Reply,
    ) -> Result<Option<Arc<String>>, HandshakeError> {
        if !config.origins().allow(self) {
            return Err(HandshakeError::Origin);
        }
        let mut offers = self.protocols();
        let protocol = match &reply.protocol {
            Some(chosen) if offers.any(|offer| offer == chosen) => {
                config.known_protocol(chosen.as_bytes()).or_else(|| Some(Arc::new(chosen.clone())))
            }
            Some(_) => return Err(HandshakeError::Protocol),
            None if config.0.protocols.is_empty() => None,
            None => offers.find_map(|offer| config.known_protocol(offer.as_bytes())),
        };
        if protocol.is_none() && config.protocol_required() {
            return Err(HandshakeError::Protocol);
        }
        Ok(protocol)
    }
}
