//! The stream of a connection that this crate has made.

use super::Stream;
use crate::Config;
use crate::handshake::ClientRequest;
use std::fmt;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Instant;

#[cfg(feature = "tls")]
type TlsConfig = Option<std::sync::Arc<rustls::ClientConfig>>;
#[cfg(not(feature = "tls"))]
type TlsConfig = Option<std::convert::Infallible>;

/// TCP, TLS, or a stream that an HTTP server has upgraded.
pub struct Socket(pub(in crate::adapter) Box<dyn Stream + Send>);

impl Socket {
    pub(super) async fn connect(
        request: &ClientRequest,
        config: &Config,
        _tls: TlsConfig,
    ) -> io::Result<Self> {
        let connect = async {
            let addresses = tokio::net::lookup_host((request.host(), request.port())).await?;
            let tcp = connect_any(&Vec::from_iter(addresses), config.handshake_timeout()).await?;
            tcp.set_nodelay(true)?;
            match request.is_secure() {
                false => Ok(Self(Box::new(tcp))),
                #[cfg(feature = "tls")]
                true => Ok(Self(Box::new(tls::Tls::connect(tcp, _tls, request.host()).await?))),
                #[cfg(not(feature = "tls"))]
                true => Err(crate::adapter::no_tls()),
            }
        };
        tokio::time::timeout(config.handshake_timeout(), connect).await?
    }
}

async fn connect_any(addresses: &[SocketAddr], timeout: Duration) -> io::Result<TcpStream> {
    let start = Instant::now();
    let mut failure = io::Error::new(io::ErrorKind::NotFound, "the host has no address");
    for (tried, address) in addresses.iter().enumerate() {
        // An address that never answers must leave time for the others.
        let share = timeout.saturating_sub(start.elapsed()) / (addresses.len() - tried) as u32;
        failure = match tokio::time::timeout(share, TcpStream::connect(address)).await {
            Ok(Ok(tcp)) => return Ok(tcp),
            Ok(Err(error)) => error,
            Err(elapsed) => elapsed.into(),
        };
    }
    Err(failure)
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}

impl fmt::Debug for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Socket").finish_non_exhaustive()
    }
}

#[cfg(feature = "tls")]
mod tls {
    use super::*;
    use crate::tls::Session;
    use std::io::{ErrorKind, Read, Write};
    use std::task::ready;

    pub struct Tls {
        tcp: TcpStream,
        session: Session,
    }

    impl Tls {
        pub async fn connect(tcp: TcpStream, config: TlsConfig, host: &str) -> io::Result<Self> {
            let mut tls = Self { tcp, session: Session::client(config, host)? };
            while tls.session.is_handshaking() {
                std::future::poll_fn(|cx| tls.poll(cx, |session, io| session.handshake(io)))
                    .await?;
            }
            Ok(tls)
        }

        fn poll<T>(
            &mut self,
            cx: &mut Context<'_>,
            action: impl FnOnce(&mut Session, &mut Bridge<'_, '_>) -> io::Result<T>,
        ) -> Poll<io::Result<T>> {
            match action(&mut self.session, &mut Bridge(&mut self.tcp, cx)) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => Poll::Pending,
                outcome => Poll::Ready(outcome),
            }
        }
    }

    impl AsyncRead for Tls {
        fn poll_read(
            mut self: Pin<&mut Self>,
            cx: &mut Context<'_>,
            buffer: &mut ReadBuf<'_>,
        ) -> Poll<io::Result<()>> {
            while buffer.remaining() > 0 {
                match ready!(
                    self.poll(cx, |session, io| session.read(io, buffer.initialize_unfilled()))
                )? {
                    Some(0) => continue,
                    len => buffer.advance(len.unwrap_or(0)),
                }
                break;
            }
            Poll::Ready(Ok(()))
        }
    }

    impl AsyncWrite for Tls {
        fn poll_write(
            mut self: Pin<&mut Self>,
            cx: &mut Context<'_>,
            bytes: &[u8],
        ) -> Poll<io::Result<usize>> {
            self.poll(cx, |session, io| session.write(io, &[IoSlice::new(bytes)]))
        }

        fn poll_write_vectored(
            mut self: Pin<&mut Self>,
            cx: &mut Context<'_>,
            slices: &[IoSlice<'_>],
        ) -> Poll<io::Result<usize>> {
            self.poll(cx, |session, io| session.write(io, slices))
        }

        fn is_write_vectored(&self) -> bool {
            true
        }

        fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
            self.poll(cx, |session, io| session.flush(io))
        }

        fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
            ready!(self.poll(cx, |session, io| session.close(io)))?;
            Pin::new(&mut self.tcp).poll_shutdown(cx)
        }
    }

    /// Shows rustls a pending poll as a call that would block.
    struct Bridge<'a, 'w>(&'a mut TcpStream, &'a mut Context<'w>);

    fn unpoll<T>(poll: Poll<io::Result<T>>) -> io::Result<T> {
        if let Poll::Ready(outcome) = poll { outcome } else { Err(ErrorKind::WouldBlock.into()) }
    }

    impl Read for Bridge<'_, '_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            let mut buffer = ReadBuf::new(buffer);
            unpoll(Pin::new(&mut *self.0).poll_read(self.1, &mut buffer))
                .map(|()| buffer.filled().len())
        }
    }

    impl Write for Bridge<'_, '_> {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            unpoll(Pin::new(&mut *self.0).poll_write(self.1, bytes))
        }

        fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
            unpoll(Pin::new(&mut *self.0).poll_write_vectored(self.1, slices))
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_address_that_drops_every_syn_leaves_time_for_the_next() {
        let listen = || std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let (deaf, good) = (listen(), listen());
        let addresses = [&deaf, &good].map(|listener| listener.local_addr().unwrap());
        // Linux drops a SYN while the listener's queue is full.
        socket2::SockRef::from(&deaf).listen(0).unwrap();
        let _queued = TcpStream::connect(addresses[0]).await.unwrap();
        let tcp = connect_any(&addresses, Duration::from_secs(4)).await.unwrap();
        assert_eq!(tcp.peer_addr().unwrap(), addresses[1]);
    }
}
