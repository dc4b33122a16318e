//! The ways to open a client's connection.

use super::network::Tokio;
use super::{Socket, Stream, WebSocket};
use crate::Config;
use crate::adapter::Result;
use crate::dial::{DialError, Dialer, open, reach};
use crate::handshake::ClientRequest;

/// Makes the handshake on a stream that is already connected, with TLS if it needs any.
pub async fn client<S: Stream>(
    stream: S,
    request: &ClientRequest,
    config: &Config,
) -> Result<WebSocket<S>> {
    WebSocket::client(stream, request, config).await
}

/// Connects straight to the request's URL. `wss://` needs the `tls` feature, and is verified against
/// the system's roots. Connecting may take as long as the handshake timeout, on top of the handshake.
pub async fn connect(request: &ClientRequest, config: &Config) -> Result<WebSocket<Socket>> {
    connect_with(&Dialer::new(), request, config).await
}

/// Like [`connect`], with the given TLS settings for `wss://`.
#[cfg(feature = "tls")]
pub async fn connect_tls(
    request: &ClientRequest,
    config: &Config,
    tls: std::sync::Arc<rustls::ClientConfig>,
) -> Result<WebSocket<Socket>> {
    connect_with(&Dialer::new().with_tls(tls), request, config).await
}

/// Connects as `dialer` says. The handshake timeout is one deadline for all of it: names, the proxy,
/// TLS, redirects and the handshake.
pub async fn dial(
    dialer: &Dialer,
    request: &ClientRequest,
    config: &Config,
) -> Result<WebSocket<Socket>, DialError> {
    open(&Tokio::start(), dialer, request, config).await
}

async fn connect_with(
    dialer: &Dialer,
    request: &ClientRequest,
    config: &Config,
) -> Result<WebSocket<Socket>> {
    let socket = reach(&Tokio::start(), dialer, request, config.handshake_timeout()).await;
    client(socket?, request, config).await
}
