//! The stream of a connection that this crate has made.

use super::Stream;
#[cfg(feature = "tls")]
use super::tls::Tls;
use std::fmt;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

/// TCP or a Unix socket, with or without TLS.
///
/// A read fails with `UnexpectedEof` if TLS ends without close_notify, as data may be missing.
pub struct Socket {
    tcp: TcpStream,
    #[cfg(feature = "tls")]
    tls: Option<Tls>,
}

impl Socket {
    /// The TCP stream underneath, which leads to the proxy if there is one. For a Unix socket it
    /// stands for that, and has no addresses or TCP options.
    pub fn tcp(&self) -> &TcpStream {
        &self.tcp
    }

    /// Our own address. It fails on a Unix socket.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.tcp.local_addr()
    }

    /// The address of the server, or of the proxy if there is one. It fails on a Unix socket.
    pub fn peer_addr(&self) -> io::Result<SocketAddr> {
        self.tcp.peer_addr()
    }

    pub(super) fn new(tcp: TcpStream) -> Self {
        Self {
            tcp,
            #[cfg(feature = "tls")]
            tls: None,
        }
    }

    /// Makes a TLS handshake, inside the proxy's TLS if there is any. `left` says how much time
    /// remains.
    #[cfg(feature = "tls")]
    pub(super) fn secure(
        mut self,
        config: crate::dial::TlsConfig,
        host: &str,
        left: impl Fn() -> Result<Duration, io::ErrorKind>,
    ) -> io::Result<Self> {
        let config = config.map_or_else(crate::tls::default_client_config, Ok)?;
        let session = crate::tls::driver::Session::client(config, host)?;
        let tls = Tls::new(session, self.tls);
        tls.handshake(&mut self.tcp, left)?;
        Ok(Self { tcp: self.tcp, tls: Some(tls) })
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            return tls.read(&self.tcp, buffer);
        }
        self.tcp.read(buffer)
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            return tls.write(&self.tcp, bytes);
        }
        self.tcp.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            return tls.flush(&self.tcp).and_then(|()| tls.check_record_limit());
        }
        Ok(())
    }
}

impl Stream for Socket {
    fn limit_read(&mut self, timeout: Duration) -> io::Result<()> {
        self.tcp.limit_read(timeout)
    }

    fn limit_write(&mut self, timeout: Duration) -> io::Result<()> {
        self.tcp.limit_write(timeout)
    }

    fn wait_readable(&mut self, timeout: Duration) -> io::Result<()> {
        #[cfg(feature = "tls")]
        if self.tls.as_ref().is_some_and(Tls::has_input) {
            // The next read needs nothing from the socket. Only `Unsupported` must pass through.
            return self.tcp.wait_readable(Duration::ZERO).or_else(|error| match error.kind() {
                io::ErrorKind::TimedOut => Ok(()),
                _ => Err(error),
            });
        }
        self.tcp.wait_readable(timeout)
    }

    fn wait_writable(&mut self, timeout: Duration) -> io::Result<()> {
        self.tcp.wait_writable(timeout)
    }

    fn half_close(&mut self) -> io::Result<()> {
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            let _ = tls.close(&self.tcp);
        }
        self.tcp.half_close()
    }

    fn tcp_stream(&self) -> Option<&TcpStream> {
        Some(&self.tcp)
    }

    fn duplicate(&self) -> io::Result<Self> {
        Ok(Self {
            tcp: self.tcp.try_clone()?,
            #[cfg(feature = "tls")]
            tls: self.tls.clone(),
        })
    }
}

impl fmt::Debug for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Socket").field("tcp", &self.tcp).finish_non_exhaustive()
    }
}
