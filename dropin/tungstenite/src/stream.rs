//! A stream that may or may not be encrypted.

use std::fmt;
use std::io::{self, IoSlice, Read, Write};
use std::net::TcpStream;

/// Whether a URL asks for TLS.
#[derive(Clone, Copy, Debug)]
pub enum Mode {
    /// `ws://`
    Plain,
    /// `wss://`
    Tls,
}

/// A stream on which Nagle's algorithm can be turned off.
pub trait NoDelay {
    /// Sets `TCP_NODELAY`.
    fn set_nodelay(&mut self, nodelay: bool) -> io::Result<()>;
}

impl NoDelay for TcpStream {
    fn set_nodelay(&mut self, nodelay: bool) -> io::Result<()> {
        TcpStream::set_nodelay(self, nodelay)
    }
}

#[cfg(feature = "native-tls")]
impl<S: Read + Write + NoDelay> NoDelay for native_tls_crate::TlsStream<S> {
    fn set_nodelay(&mut self, nodelay: bool) -> io::Result<()> {
        self.get_mut().set_nodelay(nodelay)
    }
}

#[cfg(feature = "__rustls-tls")]
impl<S, SD, T> NoDelay for rustls::StreamOwned<S, T>
where
    S: std::ops::Deref<Target = rustls::ConnectionCommon<SD>>,
    SD: rustls::SideData,
    T: Read + Write + NoDelay,
{
    fn set_nodelay(&mut self, nodelay: bool) -> io::Result<()> {
        self.sock.set_nodelay(nodelay)
    }
}

/// A client's stream, with the TLS session on it if there is one.
#[non_exhaustive]
#[allow(clippy::large_enum_variant, reason = "programs match on the original's fields")]
pub enum MaybeTlsStream<S: Read + Write> {
    /// No TLS.
    Plain(S),
    /// TLS by the system's library.
    #[cfg(feature = "native-tls")]
    NativeTls(native_tls_crate::TlsStream<S>),
    /// TLS by rustls.
    #[cfg(feature = "__rustls-tls")]
    Rustls(rustls::StreamOwned<rustls::ClientConnection, S>),
}

/// Calls a method of whichever stream it is.
macro_rules! forward {
    ($stream:ident.$($call:tt)*) => {
        match $stream {
            Self::Plain(inner) => inner.$($call)*,
            #[cfg(feature = "native-tls")]
            Self::NativeTls(inner) => inner.$($call)*,
            #[cfg(feature = "__rustls-tls")]
            Self::Rustls(inner) => inner.$($call)*,
        }
    };
}

impl<S: Read + Write + fmt::Debug> fmt::Debug for MaybeTlsStream<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        forward!(self.fmt(f))
    }
}

impl<S: Read + Write> Read for MaybeTlsStream<S> {
    fn read(&mut self, space: &mut [u8]) -> io::Result<usize> {
        forward!(self.read(space))
    }
}

impl<S: Read + Write> Write for MaybeTlsStream<S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        forward!(self.write(bytes))
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        forward!(self.write_vectored(slices))
    }

    fn flush(&mut self) -> io::Result<()> {
        forward!(self.flush())
    }
}

impl<S: Read + Write + NoDelay> NoDelay for MaybeTlsStream<S> {
    fn set_nodelay(&mut self, nodelay: bool) -> io::Result<()> {
        forward!(self.set_nodelay(nodelay))
    }
}

/// The settings that rustls gets when a program gives no connector. They trust the roots that this
/// crate's features name. It is public only for `keelws-tokio-tungstenite`, and no part of the API.
#[doc(hidden)]
#[cfg(feature = "__rustls-tls")]
pub fn default_rustls_config() -> crate::Result<std::sync::Arc<rustls::ClientConfig>> {
    #[allow(unused_mut, reason = "each source of roots is a feature")]
    let mut roots = rustls::RootCertStore::empty();
    #[cfg(feature = "rustls-tls-webpki-roots")]
    roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
    #[cfg(feature = "rustls-tls-native-roots")]
    {
        let found = rustls_native_certs::load_native_certs();
        roots.add_parsable_certificates(found.certs);
        if roots.is_empty() {
            let reason = format!("the system has no root certificates: {:?}", found.errors);
            return Err(io::Error::new(io::ErrorKind::NotFound, reason).into());
        }
    }
    #[allow(deprecated, reason = "only this finds the provider that rustls's own features name")]
    let builder = rustls::ClientConfig::builder();
    Ok(builder.with_root_certificates(roots).with_no_client_auth().into())
}
