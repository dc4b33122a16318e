//! The server's side of TLS, on any transport that never blocks and does not buffer writes.
//!
//! An [`Acceptor`] makes a [`ServerSession`] for each connection. The session reads ciphertext into
//! a buffer from the thread's pool, and `records` decrypts it into the caller's. On the way out,
//! records gather in such a buffer and leave in one write. A session keeps bytes only when a
//! record is unfinished, or in a `backlog` when the caller or the transport has no room.

mod backlog;
mod name;
mod records;
mod session;
#[cfg(test)]
mod tests;

pub(crate) use session::{Rest, ServerSession};

use rustls::ServerConfig;
use rustls::server::UnbufferedServerConnection;
use std::io;
use std::sync::Arc;

/// A server's TLS settings, ready to make sessions. Clones share them.
#[derive(Clone)]
pub(crate) struct Acceptor(Arc<ServerConfig>);

impl Acceptor {
    pub fn new(config: &ServerConfig) -> Self {
        let mut config = config.clone();
        config.cert_resolver = Arc::new(name::Noting(config.cert_resolver));
        // Early data can be replayed. A client that is refused sends it again after the handshake.
        config.max_early_data_size = 0;
        Self(Arc::new(config))
    }

    /// A session that awaits the ClientHello. Reading from it drives the handshake.
    pub fn accept(&self) -> io::Result<ServerSession> {
        let tls = UnbufferedServerConnection::new(self.0.clone()).map_err(io::Error::other)?;
        Ok(ServerSession::new(tls))
    }
}
