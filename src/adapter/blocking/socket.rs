//! The stream of a connection that this crate has made.

use super::Stream;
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
    tls: Option<tls::Tls>,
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
        let tcp = tcp?;
        tcp.set_nodelay(true)?;
        #[cfg(not(feature = "tls"))]
        if request.is_secure() {
            return Err(crate::adapter::no_tls());
        }
        Ok(Self {
            #[cfg(feature = "tls")]
            tls: request
                .is_secure()
                .then(|| tls::Tls::connect(&tcp, _tls, request.host(), left))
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

#[cfg(feature = "tls")]
mod tls {
    use super::*;
    use crate::tls::Session;
    use std::collections::VecDeque;
    use std::io::IoSlice;
    use std::sync::{Arc, Mutex, PoisonError};

    /// The session works on memory, and is never locked while the socket blocks. So one thread can
    /// read while another writes.
    #[derive(Clone)]
    pub struct Tls(Arc<Mutex<(Session, Ciphertext)>>);

    #[derive(Default)]
    struct Ciphertext {
        incoming: VecDeque<u8>,
        outgoing: Vec<u8>,
        eof: bool,
    }

    impl Tls {
        pub fn connect(
            tcp: &TcpStream,
            config: TlsConfig,
            host: &str,
            left: impl Fn() -> Result<Duration, ErrorKind>,
        ) -> io::Result<Self> {
            let tls =
                Self(Arc::new(Mutex::new((Session::client(config, host)?, Ciphertext::default()))));
            while tls.with(|session, _| session.is_handshaking()) {
                tcp.set_read_timeout(Some(left()?))?;
                tcp.set_write_timeout(Some(left()?))?;
                let step = tls.with(Session::handshake);
                let flushed = tls.flush(tcp);
                match step {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {
                        match flushed.and_then(|()| tls.fetch(tcp)) {
                            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                            fetched => fetched?,
                        }
                    }
                    step => step?,
                }
            }
            Ok(tls)
        }

        pub fn read(&self, tcp: &TcpStream, buffer: &mut [u8]) -> io::Result<usize> {
            while !buffer.is_empty() {
                match self.with(|session, io| session.read(io, buffer)) {
                    Ok(Some(0)) => {}
                    Err(error) if error.kind() == ErrorKind::WouldBlock => self.fetch(tcp)?,
                    outcome => return outcome.map(|len| len.unwrap_or(0)),
                }
            }
            Ok(0)
        }

        pub fn write(&self, tcp: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
            self.flush(tcp)?;
            self.with(|session, io| {
                session.write(io, &[IoSlice::new(&bytes[..bytes.len().min(1 << 16)])])
            })
        }

        pub fn flush(&self, mut tcp: &TcpStream) -> io::Result<()> {
            let pending = self.with(|_, io| std::mem::take(&mut io.outgoing));
            let mut rest = &pending[..];
            while !rest.is_empty() {
                let put_back = |_: &io::Error| {
                    self.with(|_, io| drop(io.outgoing.splice(..0, rest.iter().copied())))
                };
                rest = &rest[tcp.write(rest).inspect_err(put_back)?..];
            }
            Ok(())
        }

        pub fn close(&self, tcp: &TcpStream) -> io::Result<()> {
            self.with(Session::close).and_then(|()| self.flush(tcp))
        }

        fn fetch(&self, mut tcp: &TcpStream) -> io::Result<()> {
            let mut bytes = crate::engine::buffer::Buffer::default();
            let eof = bytes.fill(1 << 16, |space| tcp.read(space))? == 0;
            self.with(|_, io| {
                io.incoming.extend(&*bytes);
                io.eof = eof;
            });
            Ok(())
        }

        fn with<T>(&self, action: impl FnOnce(&mut Session, &mut Ciphertext) -> T) -> T {
            let (session, io) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
            action(session, io)
        }
    }

    impl Read for Ciphertext {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            if self.incoming.is_empty() && !self.eof {
                return Err(ErrorKind::WouldBlock.into());
            }
            self.incoming.read(buffer)
        }
    }

    impl Write for Ciphertext {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.outgoing.write(bytes)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
}
