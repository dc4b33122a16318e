//! The tokio host's [`Transport`]: one connection's stream, from its arrival to its shutdown.
//!
//! A stream from a listener is there from the start. For a request that another HTTP stack has
//! read, the stream comes only after the hub has accepted the request, by the steps of [`Upgrade`].

use super::stream::{NonBlocking, Stream};
use super::wake_list::WakeList;
use crate::handshake::Response;
use crate::server::transports::Transport;
use crate::socket;
use bytes::{Buf, Bytes};
use socket2::SockRef;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use tokio::net::TcpStream;
use tokio::sync::oneshot;

type DecisionSender = oneshot::Sender<Result<Response, Response>>;
/// Gives a stream, and the bytes that the other HTTP stack has read from it past the request.
type StreamFuture = Pin<Box<dyn Future<Output = io::Result<(Stream, Bytes)>> + Send>>;

pub(super) struct AsyncTransport {
    io: NonBlocking,
    upgrade: Option<Box<Upgrade>>,
    /// Whether the stream is still registered with the runtime that accepted it.
    is_new: bool,
    /// Whether the stream has already taken the first byte of the hub's next write.
    ///
    /// While a stream holds bytes that are not flushed, the last byte is reported as not taken. So
    /// the hub neither closes the stream too soon nor thinks that a stalled peer has read everything.
    is_one_byte_ahead: bool,
    /// Whether a shutdown has begun, and must be polled again.
    is_shutting_down: bool,
}

/// The steps by which a stream comes from another HTTP stack.
enum Upgrade {
    /// The hub has yet to decide on the request.
    #[cfg_attr(not(feature = "axum"), allow(dead_code))]
    Deciding(DecisionSender, StreamFuture),
    /// The stream has yet to come. The number is the limit on unsent bytes that its socket will get.
    Accepted(StreamFuture, Option<usize>),
    /// The stream has come, and these bytes must be read before it.
    EarlyInput(Bytes),
}

impl AsyncTransport {
    pub fn new(stream: Stream) -> Self {
        Self {
            io: NonBlocking::new(stream),
            upgrade: None,
            is_new: true,
            is_one_byte_ahead: false,
            is_shutting_down: false,
        }
    }

    /// A transport whose stream comes once an acceptance has been sent to `decision`.
    #[cfg(feature = "axum")]
    pub fn upgrading(
        decision: DecisionSender,
        stream: impl Future<Output = io::Result<(Stream, Bytes)>> + Send + 'static,
    ) -> Self {
        let upgrade = Some(Box::new(Upgrade::Deciding(decision, Box::pin(stream))));
        Self { upgrade, ..Self::new(Stream::Absent) }
    }

    /// Polls what the hub does not ask for again: an upgrade and a shutdown. Call it whenever the
    /// slot was woken. With `has_own_runtime`, a new socket moves to the runtime of the caller.
    pub fn advance(&mut self, has_own_runtime: bool) {
        let cx = &mut Context::from_waker(&self.io.waker);
        // The web server drops a request whose client has left.
        if let Some(Upgrade::Deciding(decision, _)) = self.upgrade.as_deref_mut()
            && decision.poll_closed(cx).is_ready()
        {
            self.io.failure = Some(ErrorKind::ConnectionAborted);
        }
        if let Some(Upgrade::Accepted(stream, max_unsent)) = self.upgrade.as_deref_mut() {
            match stream.as_mut().poll(cx) {
                Poll::Pending => return,
                Poll::Ready(Ok((stream, early))) => {
                    if let (Stream::Tcp(socket), Some(bytes)) = (&stream, *max_unsent) {
                        socket::limit_unsent(socket, bytes);
                    }
                    self.upgrade =
                        (!early.is_empty()).then(|| Box::new(Upgrade::EarlyInput(early)));
                    (self.io.stream, self.is_new) = (stream, true);
                }
                Poll::Ready(Err(_)) => {
                    (self.upgrade, self.io.failure) = (None, Some(ErrorKind::ConnectionAborted));
                }
            }
        }
        if mem::take(&mut self.is_new) && has_own_runtime {
            self.io.stream = match mem::replace(&mut self.io.stream, Stream::Absent) {
                Stream::Tcp(socket) => {
                    let moved = socket.into_std().and_then(TcpStream::from_std);
                    self.io.failure = moved.as_ref().err().map(io::Error::kind);
                    moved.map_or(Stream::Absent, Stream::Tcp)
                }
                other => other,
            };
        }
        if self.is_shutting_down {
            self.half_close();
        }
    }
}

impl Transport for AsyncTransport {
    type Poller = Arc<WakeList>;

    /// Asks for a first report, because a stream learns of its waker only by being polled.
    fn register(&mut self, wake_list: &Arc<WakeList>, slot: usize, _: bool) -> io::Result<()> {
        self.io.waker = wake_list.waker_for(slot);
        self.io.waker.wake_by_ref();
        Ok(())
    }

    #[inline]
    fn short_read_drained(&self) -> bool {
        self.io.is_drained
    }

    #[inline]
    fn write_plain(
        &mut self,
        _: &Arc<WakeList>,
        _: usize,
        slices: &[IoSlice<'_>],
    ) -> io::Result<usize> {
        let total: usize = slices.iter().map(|slice| slice.len()).sum();
        let taken = usize::from(total > 0 && mem::take(&mut self.is_one_byte_ahead));
        let taken = self.io.write_from(taken, slices)?;
        if taken == 0 || matches!(self.io.stream, Stream::Tcp(_)) {
            return Ok(taken);
        }
        match self.io.flush() {
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
            flushed => self.is_one_byte_ahead = flushed.is_err() && taken == total,
        }
        Ok(taken - usize::from(self.is_one_byte_ahead))
    }

    fn half_close(&mut self) {
        self.is_shutting_down =
            self.io.shutdown().is_err_and(|it| it.kind() == ErrorKind::WouldBlock);
    }

    fn close(mut self, _: &Arc<WakeList>) {
        if let Stream::Other(_) = self.io.stream {
            let _ = self.io.shutdown();
            // Dropping the stream runs the application's code, which may panic.
            let _ = catch_unwind(AssertUnwindSafe(|| drop(self)));
        }
    }

    fn socket(&self) -> Option<SockRef<'_>> {
        match &self.io.stream {
            Stream::Tcp(socket) => Some(socket.into()),
            _ => None,
        }
    }

    fn limit_unsent(&mut self, bytes: usize) {
        match (&self.io.stream, self.upgrade.as_deref_mut()) {
            (Stream::Tcp(socket), _) => socket::limit_unsent(socket, bytes),
            (_, Some(Upgrade::Accepted(_, max_unsent))) => *max_unsent = Some(bytes),
            _ => {}
        }
    }

    fn forget_readiness(&mut self) {
        self.io.must_ask_socket = true;
    }

    fn answer(&mut self, decision: Result<Response, Response>) {
        if let Some(Upgrade::Deciding(sender, stream)) = self.upgrade.take().map(|it| *it) {
            match sender.send(decision) {
                Ok(()) => self.upgrade = Some(Box::new(Upgrade::Accepted(stream, None))),
                Err(_) => self.io.failure = Some(ErrorKind::ConnectionAborted),
            }
            self.io.waker.wake_by_ref();
        }
    }
}

impl Read for AsyncTransport {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(Upgrade::EarlyInput(early)) = self.upgrade.as_deref_mut() else {
            return self.io.read(buffer);
        };
        let len = early.len().min(buffer.len());
        early.copy_to_slice(&mut buffer[..len]);
        if early.is_empty() {
            self.upgrade = None;
        }
        self.io.is_drained = false;
        Ok(len)
    }
}

impl Write for AsyncTransport {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.io.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.io.flush()
    }
}
