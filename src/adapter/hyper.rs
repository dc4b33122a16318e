//! Upgrades a request of a hyper server, over HTTP/1.1 or, by RFC 8441, over HTTP/2.
//!
//! Serve HTTP/1.1 with `with_upgrades()`, and HTTP/2 with `enable_connect_protocol()`.
//!
//! ```
//! use hyper::{Request, Response, body::Incoming};
//! use keelws::{Config, adapter::hyper::Upgrade};
//!
//! fn route(mut request: Request<Incoming>, config: &Config) -> Response<String> {
//!     match Upgrade::new(&mut request).and_then(|upgrade| upgrade.accept(config)) {
//!         Ok((response, pending)) => {
//!             tokio::spawn(async move { pending.open().await?.send("hello").await });
//!             response
//!         }
//!         Err(refusal) => refusal.into(),
//!     }
//! }
//! ```

use super::Result;
use super::tokio::{Socket, WebSocket};
use crate::Config;
use crate::handshake::{Agreement, HandshakeError, Reply, Request, Response};
use bytes::Bytes;
use hyper::header::{COOKIE, HeaderValue};
use hyper::http::{Extensions, HeaderMap, Method, StatusCode, Uri, Version};
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use std::io;
use tokio::net::TcpStream;

/// A well-formed upgrade request. With the `axum` feature it is also an extractor.
#[derive(Debug)]
pub struct Upgrade {
    request: Request,
    reply: Reply,
    stream: OnUpgrade,
}

/// A connection that opens once hyper has sent the response.
#[derive(Debug)]
pub struct Pending {
    agreement: Agreement,
    stream: OnUpgrade,
}

/// Why a request is not upgraded. It converts into the response to send.
#[derive(Clone, Debug)]
pub struct Refusal(
    Box<Response>,
    #[cfg_attr(not(feature = "axum"), expect(dead_code))] Option<HandshakeError>,
);

impl Upgrade {
    /// Checks the form of `request`, and takes from it the right to its stream. Cookies that came in
    /// several fields, as over HTTP/2, are joined in `request` too.
    pub fn new<B>(request: &mut hyper::Request<B>) -> Result<Self, Refusal> {
        let mut extensions = std::mem::take(request.extensions_mut());
        let mut headers = std::mem::take(request.headers_mut());
        let (method, uri, version) = (request.method(), request.uri(), request.version());
        let upgrade = Self::from_parts(method, uri, version, &mut headers, &mut extensions);
        (*request.headers_mut(), *request.extensions_mut()) = (headers, extensions);
        upgrade
    }

    pub(super) fn from_parts(
        method: &Method,
        uri: &Uri,
        version: Version,
        headers: &mut HeaderMap,
        extensions: &mut Extensions,
    ) -> Result<Self, Refusal> {
        let protocol = extensions.get::<hyper::ext::Protocol>();
        let tunnel = protocol.is_some_and(|it| it.as_str().eq_ignore_ascii_case("websocket"));
        let request = match version {
            Version::HTTP_11 => Request::new(method.as_str(), &uri.to_string(), &*headers)?,
            Version::HTTP_10 => return Err(Refusal::old_http()),
            _ if tunnel && method == Method::CONNECT => {
                Request::extended_connect(&uri.to_string(), &*headers)?
            }
            _ => return Err(HandshakeError::NotUpgrade.into()),
        };
        if headers.get_all(COOKIE).iter().nth(1).is_some()
            && let Some(Ok(mut joined)) =
                request.headers().get("Cookie").map(HeaderValue::from_bytes)
        {
            joined.set_sensitive(true);
            headers.insert(COOKIE, joined);
        }
        request.check_form().map_err(|error| Refusal::of(&request, error))?;
        let unable =
            || Refusal(Box::new(Response::text(500, "this server cannot upgrade\n")), None);
        Ok(Self { request, reply: Reply::new(), stream: extensions.remove().ok_or_else(unable)? })
    }

    #[cfg(all(feature = "axum", feature = "server"))]
    pub(crate) fn into_parts(self) -> (Request, OnUpgrade) {
        (self.request, self.stream)
    }

    /// The request.
    pub fn request(&self) -> &Request {
        &self.request
    }

    /// What the response will carry: extra headers, and a choice of subprotocol.
    pub fn reply(&mut self) -> &mut Reply {
        &mut self.reply
    }

    /// Checks the origin and negotiates. Return the response to hyper, and open the connection in
    /// another task.
    pub fn accept(self, config: &Config) -> Result<(hyper::Response<String>, Pending), Refusal> {
        let refuse = |error| Refusal::of(&self.request, error);
        let (response, agreement) = self.request.accept(config, &self.reply).map_err(refuse)?;
        Ok((convert(&response), Pending { agreement, stream: self.stream }))
    }
}

impl Pending {
    /// Waits for hyper to hand the stream over.
    pub async fn open(self) -> Result<WebSocket<Socket>> {
        let (socket, early) = match unwrap_tcp(self.stream.await.map_err(io::Error::other)?) {
            Ok((tcp, early)) => (Socket::new(tcp), early),
            Err(stream) => (Socket::new(TokioIo::new(stream)), Bytes::new()),
        };
        Ok(WebSocket::open(socket, self.agreement, &early))
    }
}

/// Takes a plain socket out of hyper's wrappers, with the bytes that were read past the request.
pub(crate) fn unwrap_tcp(stream: Upgraded) -> Result<(TcpStream, Bytes), Upgraded> {
    type Tcp = TokioIo<TcpStream>;
    let plain = stream.downcast::<Tcp>().map(|parts| (parts.io, parts.read_buf));
    #[cfg(feature = "axum")]
    let plain = plain.or_else(|stream| {
        let parts = hyper_util::server::conn::auto::upgrade::downcast::<Tcp>(stream)?;
        Ok((parts.io, parts.read_buf))
    });
    plain.map(|(socket, early)| (socket.into_inner(), early))
}

impl Refusal {
    fn of(request: &Request, error: HandshakeError) -> Self {
        Self(Box::new(request.refusal(error)), Some(error))
    }

    fn old_http() -> Self {
        let error = HandshakeError::NotUpgrade;
        let body =
            format!("{error} (HTTP/1.0 cannot upgrade; nginx needs `proxy_http_version 1.1`)\n");
        Self(Box::new(Response::from(error).with_body(body)), Some(error))
    }

    /// The request's fault, or `None` if the fault is the server's.
    #[cfg(feature = "axum")]
    pub(super) fn error(&self) -> Option<HandshakeError> {
        self.1
    }
}

impl From<HandshakeError> for Refusal {
    fn from(error: HandshakeError) -> Self {
        Self(Box::new(error.into()), Some(error))
    }
}

impl From<Refusal> for hyper::Response<String> {
    fn from(refusal: Refusal) -> Self {
        convert(&refusal.0)
    }
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(String::from_utf8_lossy(self.0.body()).trim_end())
    }
}

impl std::error::Error for Refusal {}

fn convert(response: &Response) -> hyper::Response<String> {
    let builder = hyper::Response::builder().status(response.status());
    let builder =
        response.headers().iter().fold(builder, |it, (name, value)| it.header(name, value));
    builder.body(String::from_utf8_lossy(response.body()).into()).unwrap_or_else(|error| {
        let mut response = hyper::Response::new(error.to_string());
        *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
        response
    })
}
