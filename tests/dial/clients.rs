//! The two clients behind one face, so that every scenario runs on both.

use crate::wire::noise;
use keelws::adapter::{blocking, tokio as ws};
use keelws::dial::{DialError, Dialer};
use keelws::handshake::ClientRequest;
use keelws::{CloseCode, Config};
use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub enum Client {
    Blocking,
    Tokio,
}

pub const CLIENTS: [Client; 2] = [Client::Blocking, Client::Tokio];

pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

impl Client {
    /// Dials, has a small message and one larger than the sockets' buffers echoed, and closes.
    pub fn echo(self, dialer: &Dialer, url: &str) -> Result<(), DialError> {
        self.echo_within(crate::running::PATIENCE, dialer, url)
    }

    pub fn echo_within(
        self,
        timeout: Duration,
        dialer: &Dialer,
        url: &str,
    ) -> Result<(), DialError> {
        let (request, dialer) = (ClientRequest::new(url).unwrap(), dialer.clone());
        let config = Config::new().with_handshake_timeout(timeout);
        let payloads = [noise(5), noise(1 << 16).repeat(80)];
        if let Self::Blocking = self {
            let mut socket = blocking::dial(&dialer, &request, &config)?;
            for payload in payloads {
                socket.sender().unwrap().send(&payload).unwrap();
                assert!(socket.recv().unwrap() == Some(payload.into()));
            }
            socket.close(CloseCode::NORMAL, "").unwrap();
            assert_eq!(socket.recv().unwrap(), None);
            return Ok(());
        }
        let runtime = runtime();
        // Spawning shows that the future is `Send`.
        let task = runtime.spawn(async move {
            let mut socket = ws::dial(&dialer, &request, &config).await?;
            for payload in payloads {
                socket.send(&payload).await.unwrap();
                assert!(socket.recv().await.unwrap() == Some(payload.into()));
            }
            socket.close(CloseCode::NORMAL, "").await.unwrap();
            assert_eq!(socket.recv().await.unwrap(), None);
            Ok(())
        });
        let outcome = runtime.block_on(task).unwrap();
        // A resolver may still be running.
        runtime.shutdown_background();
        outcome
    }
}
