//! The ways to open a client's connection.

use super::network::{Blocking, finish};
use super::{Socket, Stream, WebSocket};
use crate::adapter::Result;
use crate::dial::{DialError, Dialer, open, reach};
use crate::handshake::ClientRequest;
use crate::{Clock, Config};

/// Makes the handshake on a stream that is already connected, with TLS if it needs any.
pub fn client<S: Stream>(
    stream: S,
    request: &ClientRequest,
    config: &Config,
) -> Result<WebSocket<S>> {
    WebSocket::client(stream, request, config)
}

/// Connects straight to the request's URL. `wss://` needs the `tls` feature, and is verified against
/// the system's roots. Connecting may take as long as the handshake timeout, on top of the handshake.
pub fn connect(request: &ClientRequest, config: &Config) -> Result<WebSocket<Socket>> {
    connect_with(&Dialer::new(), request, config)
}

/// Like [`connect`], with the given TLS settings for `wss://`.
#[cfg(feature = "tls")]
pub fn connect_tls(
    request: &ClientRequest,
    config: &Config,
    tls: std::sync::Arc<rustls::ClientConfig>,
) -> Result<WebSocket<Socket>> {
    connect_with(&Dialer::new().with_tls(tls), request, config)
}

/// Connects as `dialer` says. The handshake timeout is one deadline for all of it: names, the proxy,
/// TLS, redirects and the handshake.
pub fn dial(
    dialer: &Dialer,
    request: &ClientRequest,
    config: &Config,
) -> Result<WebSocket<Socket>, DialError> {
    finish(open(&Blocking(Clock::start()), dialer, request, config))
}

fn connect_with(
    dialer: &Dialer,
    request: &ClientRequest,
    config: &Config,
) -> Result<WebSocket<Socket>> {
    let socket =
        finish(reach(&Blocking(Clock::start()), dialer, request, config.handshake_timeout()));
    client(socket?, request, config)
}
