//! A client's TLS on a blocking socket.
//!
//! The session works on memory, and is never locked while the socket blocks. So one thread can read
//! while another writes. Each call blocks at most once, and fails with `Interrupted` if that was
//! not enough, so that a peer that trickles bytes cannot keep the caller from its deadlines.

use super::limit::{Limit, is_timeout};
use crate::Buffer;
use crate::tls::driver::{Backlog, NearRecordLimit, Session};
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// The most that one call reads or encrypts.
const STEP: usize = 64 * 1024;

#[derive(Clone)]
pub(super) struct Tls(Arc<Mutex<Layers>>);

struct Layers {
    session: Session,
    /// The session with an `https://` proxy, which carries the other's records.
    proxy: Option<Box<Session>>,
    wire: Ciphertext,
}

/// What a session reads and writes: the wire, through the proxy's session if there is one.
struct Below<'a> {
    proxy: Option<&'a mut Session>,
    wire: &'a mut Ciphertext,
}

#[derive(Default)]
struct Ciphertext {
    incoming: Backlog,
    outgoing: Backlog,
    eof: bool,
    /// The session has made all the plaintext that it can of what was fetched.
    exhausted: bool,
}

impl Tls {
    /// `proxy` is the TLS that the socket has already, if any.
    pub fn new(session: Session, proxy: Option<Self>) -> Self {
        let Some(tls) = proxy else {
            let layers = Layers { session, proxy: None, wire: Ciphertext::default() };
            return Self(Arc::new(Mutex::new(layers)));
        };
        let mut layers = tls.lock();
        layers.proxy = Some(Box::new(std::mem::replace(&mut layers.session, session)));
        drop(layers);
        tls
    }

    /// `left` says how much time remains for the whole handshake.
    pub fn handshake(
        &self,
        tcp: &mut TcpStream,
        left: impl Fn() -> Result<Duration, ErrorKind>,
    ) -> io::Result<()> {
        let (mut reading, mut writing) = (Limit::default(), Limit::default());
        loop {
            let (step, most) = (self.with(|session, io| session.handshake(io)), left()?);
            // This sends the next flight, or the alert.
            let flushed = writing.before_write(tcp, most).and_then(|()| self.flush(tcp));
            match step {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                step => return step,
            }
            let waited = flushed.and_then(|()| reading.before_read(tcp, left()?));
            match waited.and_then(|()| self.fetch(tcp)) {
                Err(error) if is_timeout(&error) || error.kind() == ErrorKind::Interrupted => {}
                fetched => fetched?,
            }
        }
    }

    /// Whether the next read works on what was fetched before, and leaves the socket alone.
    pub fn has_input(&self) -> bool {
        self.with(|_, io| !io.wire.exhausted)
    }

    pub fn read(&self, tcp: &TcpStream, buffer: &mut [u8]) -> io::Result<usize> {
        if !self.has_input() {
            self.fetch(tcp)?;
        }
        self.with(|session, io| {
            let mut len = 0;
            while len < buffer.len() {
                match session.read_some(io, &mut buffer[len..]) {
                    Ok(0) => break,
                    Ok(more) => len += more,
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {
                        io.wire.exhausted = true;
                        return if len > 0 { Ok(len) } else { Err(ErrorKind::Interrupted.into()) };
                    }
                    Err(error) if len == 0 => return Err(error),
                    // An error of the session stays, so the next read meets it again.
                    Err(_) => break,
                }
            }
            Ok(len)
        })
    }

    pub fn write(&self, tcp: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
        self.flush(tcp)?;
        self.with(|session, io| session.write(io, &[IoSlice::new(&bytes[..bytes.len().min(STEP)])]))
    }

    pub fn flush(&self, mut tcp: &TcpStream) -> io::Result<()> {
        let mut pending = self.with(|_, io| std::mem::take(&mut io.wire.outgoing));
        if pending.is_empty() {
            return Ok(());
        }
        let written = tcp.write(pending.bytes());
        pending.advance(*written.as_ref().unwrap_or(&0));
        if pending.is_empty() {
            return Ok(());
        }
        self.with(|_, io| {
            // A read on another thread may have added an alert meanwhile.
            pending.push(io.wire.outgoing.bytes());
            io.wire.outgoing = pending;
        });
        Err(match written? {
            0 => ErrorKind::WriteZero.into(),
            _ => ErrorKind::Interrupted.into(),
        })
    }

    /// Fails once with [`NearRecordLimit`] for each session that is.
    pub fn check_record_limit(&self) -> io::Result<()> {
        let warns = self.with(|session, io| {
            session.take_limit_warning()
                || io.proxy.as_mut().is_some_and(|it| it.take_limit_warning())
        });
        if warns { Err(NearRecordLimit.into()) } else { Ok(()) }
    }

    pub fn close(&self, tcp: &TcpStream) -> io::Result<()> {
        self.with(|session, io| session.half_close(io)).and_then(|()| self.flush(tcp))
    }

    fn fetch(&self, mut tcp: &TcpStream) -> io::Result<()> {
        let mut bytes = Buffer::default();
        // SAFETY: a socket only writes to the space.
        #[allow(unsafe_code)]
        let eof = unsafe { bytes.append_with_uncleared(STEP, |space| tcp.read(space)) }? == 0;
        self.with(|_, io| {
            io.wire.incoming.push(&bytes);
            (io.wire.eof, io.wire.exhausted) = (eof, false);
        });
        Ok(())
    }

    fn with<T>(&self, action: impl FnOnce(&mut Session, &mut Below<'_>) -> T) -> T {
        let Layers { session, proxy, wire } = &mut *self.lock();
        action(session, &mut Below { proxy: proxy.as_deref_mut(), wire })
    }

    fn lock(&self) -> MutexGuard<'_, Layers> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Read for Below<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.proxy {
            Some(proxy) => proxy.read_some(self.wire, buffer),
            None => self.wire.read(buffer),
        }
    }
}

impl Write for Below<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.proxy {
            Some(proxy) => proxy.write(self.wire, &[IoSlice::new(bytes)]),
            None => self.wire.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Ciphertext {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.incoming.is_empty() && !self.eof {
            return Err(ErrorKind::WouldBlock.into());
        }
        Ok(self.incoming.pop_into(buffer))
    }
}

impl Write for Ciphertext {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.outgoing.push(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
