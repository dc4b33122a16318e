//! The server's side: checking a request and answering it (RFC 6455 section 4.2).

use super::request::Version;
use super::{
    ACCEPT, Agreement, BASE64, HandshakeError, Headers, InvalidInput, KEY, PROTOCOL, Request,
    Response, VERSION, accept_value, is_token,
};
use crate::{Config, Role};
use alloc::string::String;
use alloc::sync::Arc;
use base64::Engine;

/// What the application adds to the response that accepts a request.
#[derive(Clone, Debug, Default)]
pub struct Reply {
    protocol: Option<String>,
    headers: Headers,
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
        let key = self.check_form()?;
        let mut agreement = Agreement::plain(Role::Server, config);
        agreement.protocol = self.check_policy(config, reply)?;

        let mut headers = Headers::with_capacity(6, 256);
        if let Some(key) = key {
            headers.push("Upgrade", "websocket");
            headers.push("Connection", "Upgrade");
            headers.push(ACCEPT, accept_value(key));
        }
        if let Some(protocol) = &agreement.protocol {
            headers.push(PROTOCOL, protocol.as_bytes());
        }
        #[cfg(feature = "deflate")]
        if let Some(compression) = config.compression()
            && let Some((answer, params)) =
                self.headers().list(super::EXTENSIONS).find_map(|offer| compression.answer(offer))
        {
            headers.push(super::EXTENSIONS, answer);
            agreement.deflate = Some(params);
        }
        headers.push_all(&reply.headers);
        Ok((Response::from_parsed(if key.is_some() { 101 } else { 200 }, headers), agreement))
    }

    /// Section 4.2.1. Returns the key, which RFC 8441 section 5 does without.
    pub(crate) fn check_form(&self) -> Result<Option<&[u8]>, HandshakeError> {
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
            self.check_host()?;
            if self.body_len() != Ok(0) {
                return Err(HandshakeError::BodyFraming);
            }
        }
        let mut versions = headers.list(VERSION);
        match (versions.next(), versions.next()) {
            (Some(b"13"), None) => {}
            (_, Some(_)) => return Err(HandshakeError::RepeatedVersion),
            _ => return Err(HandshakeError::Version),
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
            None => offers.find_map(|offer| config.known_protocol(offer.as_bytes())),
        };
        if protocol.is_none() && config.protocol_required() {
            return Err(HandshakeError::Protocol);
        }
        Ok(protocol)
    }
}
