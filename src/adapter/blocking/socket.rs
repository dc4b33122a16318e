//! The stream of a connection that this crate has made.

use super::Stream;
#[cfg(feature = "tls")]
use super::tls::Tls;
use crate::Config;
use crate::handshake::ClientRequest;
use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

#[cfg(feature = "tls")]
type TlsConfig = Option<std::sync::Arc<rustls::ClientConfig>>;
#[cfg(not(feature = "tls"))]
type TlsConfig = Option<std::convert::Infallible>;

/// TCP, with or without TLS.
pub struct Socket {
    tcp: TcpStream,
    #[cfg(feature = "tls")]
    tls: Option<Tls>,
}

impl Socket {
    /// The TCP stream underneath.
    pub fn tcp(&self) -> &TcpStream {
        &self.tcp
    }

    pub(super) fn connect(
        request: &ClientRequest,
        config: &Config,
        _tls: TlsConfig,
    ) -> io::Result<Self> {
        let (start, timeout) = (Instant::now(), config.handshake_timeout());
        let left = || {
            Some(timeout.saturating_sub(start.elapsed()))
                .filter(|left| !left.is_zero())
                .ok_or(ErrorKind::TimedOut)
        };
        let addresses: Vec<_> = (request.host(), request.port()).to_socket_addrs()?.collect();
        let mut tcp = Err(io::Error::new(ErrorKind::NotFound, "the host has no address"));
        for (tried, address) in addresses.iter().enumerate() {
            // An address that never answers must leave time for the others.
            let share = (addresses.len() - tried) as u32;
            tcp = tcp.or_else(|_| TcpStream::connect_timeout(address, left()? / share));
        }
        #[cfg_attr(not(feature = "tls"), expect(unused_mut))]
        let mut tcp = tcp?;
        tcp.set_nodelay(true)?;
        #[cfg(not(feature = "tls"))]
        if request.is_secure() {
            return Err(crate::adapter::no_tls());
        }
        Ok(Self {
            #[cfg(feature = "tls")]
            tls: request
                .is_secure()
                .then(|| Tls::connect(&mut tcp, _tls, request.host(), left))
                .transpose()?,
            tcp,
        })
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
            return tls.flush(&self.tcp);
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
                ErrorKind::TimedOut => Ok(()),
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
