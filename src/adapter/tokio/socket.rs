//! The stream of a connection that this crate has made.

#[cfg(feature = "tls")]
mod tls;

#[cfg(feature = "tls")]
pub use tls::TlsAcceptor;

use std::fmt;
use std::io::{self, ErrorKind, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
#[cfg(feature = "hyper")]
use {
    hyper::upgrade::Upgraded,
    hyper_util::rt::TokioIo,
    std::sync::{Mutex, PoisonError},
};

/// TCP or a Unix socket, with or without TLS, or a stream that an HTTP server has upgraded.
///
/// A read fails with `UnexpectedEof` if our TLS ends without close_notify, as data may be missing.
pub struct Socket(Layer);

/// The topmost layer of a socket.
pub(in crate::adapter) enum Layer {
    Tcp(TcpStream),
    #[cfg(unix)]
    Unix(tokio::net::UnixStream),
    /// hyper's stream is not `Sync`. The mutex makes it so, and no read or write has to lock it.
    #[cfg(feature = "hyper")]
    Upgraded(Box<Mutex<TokioIo<Upgraded>>>),
    #[cfg(feature = "tls")]
    Tls(Box<tls::Tls>),
}

impl From<TcpStream> for Layer {
    fn from(stream: TcpStream) -> Self {
        Self::Tcp(stream)
    }
}

#[cfg(unix)]
impl From<tokio::net::UnixStream> for Layer {
    fn from(stream: tokio::net::UnixStream) -> Self {
        Self::Unix(stream)
    }
}

#[cfg(feature = "hyper")]
impl From<TokioIo<Upgraded>> for Layer {
    fn from(stream: TokioIo<Upgraded>) -> Self {
        Self::Upgraded(Box::new(Mutex::new(stream)))
    }
}

/// Calls a method of `AsyncRead` or `AsyncWrite` on the topmost layer.
macro_rules! forward {
    ($socket:ident.$method:ident($($argument:expr),*)) => {
        match &mut $socket.get_mut().0 {
            Layer::Tcp(it) => Pin::new(it).$method($($argument),*),
            #[cfg(unix)]
            Layer::Unix(it) => Pin::new(it).$method($($argument),*),
            #[cfg(feature = "hyper")]
            Layer::Upgraded(it) => {
                Pin::new(it.get_mut().unwrap_or_else(PoisonError::into_inner)).$method($($argument),*)
            }
            #[cfg(feature = "tls")]
            Layer::Tls(it) => Pin::new(&mut **it).$method($($argument),*),
        }
    };
}

impl Socket {
    /// Our own address. It fails with `Unsupported` if there is no TCP socket to ask: on a Unix
    /// socket, and on an upgrade that came over HTTP/2 or under another library's TLS.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.tcp().ok_or(ErrorKind::Unsupported)?.local_addr()
    }

    /// The address of the peer, or of the proxy if there is one. It fails as
    /// [`local_addr`](Self::local_addr) does.
    pub fn peer_addr(&self) -> io::Result<SocketAddr> {
        self.tcp().ok_or(ErrorKind::Unsupported)?.peer_addr()
    }

    pub(in crate::adapter) fn new(stream: impl Into<Layer>) -> Self {
        Self(stream.into())
    }

    /// The TCP socket below all layers, if there is one.
    #[allow(unreachable_patterns, reason = "some builds have no other layer")]
    pub(super) fn tcp(&self) -> Option<&TcpStream> {
        match &self.0 {
            Layer::Tcp(tcp) => Some(tcp),
            #[cfg(feature = "tls")]
            Layer::Tls(tls) => tls.below().tcp(),
            _ => None,
        }
    }

    /// Whether it is that socket itself.
    #[cfg_attr(not(unix), allow(dead_code))]
    pub(super) fn is_plain(&self) -> bool {
        matches!(self.0, Layer::Tcp(_))
    }
}

impl AsyncRead for Socket {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        forward!(self.poll_read(cx, buffer))
    }
}

impl AsyncWrite for Socket {
    #[inline]
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        forward!(self.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        forward!(self.poll_write_vectored(cx, slices))
    }

    #[inline]
    fn is_write_vectored(&self) -> bool {
        #[cfg(feature = "hyper")]
        if let Layer::Upgraded(stream) = &self.0 {
            return stream.lock().is_ok_and(|it| it.is_write_vectored());
        }
        true
    }

    #[inline]
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        forward!(self.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        forward!(self.poll_shutdown(cx))
    }
}

impl fmt::Debug for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Socket").finish_non_exhaustive()
    }
}
