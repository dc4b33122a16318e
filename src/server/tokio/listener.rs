//! A listening socket's task.

use super::service::{Newcomer, Service};
use super::stream::Stream;
use super::transport::Transport;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep};

/// How long accepting pauses when there is no descriptor or no memory.
const PAUSE: Duration = Duration::from_millis(50);
/// A shortage is logged again only after this long without one.
const QUIET: Duration = Duration::from_secs(60);

pub(super) struct Listener {
    pub socket: TcpListener,
    pub service: Service,
    #[cfg(feature = "proxy-protocol")]
    pub expects_proxy_header: bool,
    #[cfg(feature = "tls")]
    pub tls: Option<crate::tls::server::Acceptor>,
}

impl Listener {
    /// Accepts until the server stops.
    pub async fn run(self) {
        let (mut stopping, mut last_shortage) = (pin!(self.service.stopping()), None::<Instant>);
        loop {
            let next = poll_fn(|cx| match stopping.as_mut().poll(cx) {
                Poll::Ready(()) => Poll::Ready(None),
                Poll::Pending => self.socket.poll_accept(cx).map(Some),
            });
            let Some(accepted) = next.await else { return };
            match accepted.and_then(|(stream, address)| self.deal(stream, address)) {
                Err(error) if error.kind() != ErrorKind::ConnectionAborted => {
                    let last = last_shortage.replace(Instant::now());
                    if last.is_none_or(|last| last.elapsed() > QUIET) {
                        log::warn!("accepting is paused until there is room: {error}");
                    }
                    sleep(PAUSE).await;
                }
                _ => {}
            }
        }
    }

    fn deal(&self, stream: TcpStream, address: SocketAddr) -> io::Result<()> {
        let transport = Transport::new(Stream::tcp(stream));
        #[cfg(feature = "tls")]
        let transport =
            transport.with_session(self.tls.as_ref().map(|it| it.accept()).transpose()?);
        self.service.deal(Newcomer {
            transport,
            address,
            #[cfg(feature = "proxy-protocol")]
            header: self.expects_proxy_header.then(Default::default),
            request: None,
        });
        Ok(())
    }
}
