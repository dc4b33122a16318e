//! The host's loop, as poll functions. All state is in the driver, so any future can be dropped.

use super::Stream;
use crate::adapter::Result;
use crate::adapter::endpoint::{Endpoint, READ};
use crate::engine::buffer::Buffer;
use crate::{Connection, Event, Message, Output, SendError, SendQueue, Time, Transport};
use bytes::{Buf, Bytes};
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use tokio::io::ReadBuf;
use tokio::time::{Instant, Sleep};

/// With this much queued, a `feed` writes before it adds more.
const BATCH: usize = 64 * 1024;
/// From this size a payload is written from where it lies, if nothing is queued before it.
const WRITE_ALONE: usize = 16 * 1024;

pub(super) struct Driver<S: Stream> {
    pub stream: S,
    pub endpoint: Endpoint,
    origin: Instant,
    /// With the time for which it is set.
    sleep: Option<(Pin<Box<Sleep>>, Time)>,
    /// The stream has taken bytes since it was last flushed.
    unflushed: bool,
}

impl<S: Stream> Driver<S> {
    pub fn new(stream: S, endpoint: Endpoint) -> Self {
        Self { stream, endpoint, origin: Instant::now(), sleep: None, unflushed: false }
    }

    /// The endpoint, with its time brought up to date.
    pub fn timed(&mut self) -> &mut Endpoint {
        self.endpoint.now = Time::from_millis(self.origin.elapsed().as_millis() as u64);
        &mut self.endpoint
    }

    #[inline(always)]
    pub fn poll_message(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Message<'static>>>> {
        match self.endpoint.next_whole() {
            Some(message) => Poll::Ready(Ok(Some(message))),
            None => self.poll_any_message(cx),
        }
    }

    fn poll_any_message(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Message<'static>>>> {
        loop {
            let event = ready!(self.poll_event(cx));
            if let Some(outcome) = self.endpoint.conclude(event) {
                return Poll::Ready(outcome);
            }
        }
    }

    #[inline]
    pub fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<Option<Event<'static>>> {
        loop {
            if let Some(event) = self.endpoint.next_event() {
                if matches!(event, Event::Ping(_)) {
                    let _ = self.poll_write(cx);
                }
                return Poll::Ready(Some(event));
            }
            if ready!(self.poll_transport(cx)) {
                return Poll::Ready(self.endpoint.finish());
            }
        }
    }

    /// Writes, and waits for input or a timer. Says whether the stream is done with.
    fn poll_transport(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        let flushed = self.poll_write(cx).is_ready();
        let transport = self.endpoint.transport();
        if transport != Transport::Keep && flushed && !self.endpoint.half_closed {
            self.endpoint.half_closed = Pin::new(&mut self.stream).poll_shutdown(cx).is_ready();
        }
        // A stream that buffers, as TLS does, gets until the deadline to pass on the last bytes.
        if transport == Transport::Drop {
            let expired = self.endpoint.connection.deadline().is_none();
            return if self.endpoint.half_closed || expired {
                Poll::Ready(true)
            } else {
                self.poll_timer(cx).map(|()| false)
            };
        }
        if self.endpoint.at_eof || self.poll_read(cx).is_pending() {
            ready!(self.poll_timer(cx));
        }
        Poll::Ready(false)
    }

    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let direct = self.endpoint.connection.missing() >= READ / 2;
        let now = if direct { self.timed().now } else { Time::ZERO };
        let mut read = |space: &mut [u8]| {
            let mut space = ReadBuf::new(space);
            match Pin::new(&mut self.stream).poll_read(cx, &mut space) {
                Poll::Ready(outcome) => outcome.map(|()| space.filled().len()).map_err(Some),
                Poll::Pending => Err(None),
            }
        };
        let mut input = Buffer::default();
        let outcome = match direct {
            true => self.endpoint.connection.receive_from_transport(now, &mut read),
            false => None,
        };
        let outcome = match outcome.unwrap_or_else(|| input.fill(READ, read)) {
            Ok(len) => Ok(len),
            Err(Some(error)) => Err(error),
            Err(None) => return Poll::Pending,
        };
        self.timed().received(outcome, input);
        Poll::Ready(())
    }

    /// Ready once a tick has run.
    fn poll_timer(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(deadline) = self.endpoint.connection.deadline() else { return Poll::Pending };
        if deadline > self.endpoint.now {
            // One that is set too early is left alone: the tick does nothing, and it is set again.
            if self.sleep.as_ref().is_none_or(|&(_, set)| deadline < set) {
                let at = self.origin.checked_add(deadline.duration_since(Time::ZERO));
                self.sleep = at.map(|at| (Box::pin(tokio::time::sleep_until(at)), deadline));
            }
            let Some((sleep, _)) = &mut self.sleep else { return Poll::Pending };
            ready!(sleep.as_mut().poll(cx));
            self.sleep = None;
        }
        self.timed().tick();
        Poll::Ready(())
    }

    /// Ready when all is written and flushed, or the stream is broken.
    #[inline]
    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.endpoint.queue.is_empty() && !self.unflushed {
            return Poll::Ready(());
        }
        if let Err(error) = ready!(self.poll_write_queue(cx)) {
            self.endpoint.break_off(error);
            self.unflushed = false;
        }
        Poll::Ready(())
    }

    fn poll_write_queue(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.endpoint.queue.is_empty() && !self.endpoint.is_broken() {
            let (queue, stream) = (&self.endpoint.queue, Pin::new(&mut self.stream));
            let written = if queue.chunk().len() == queue.remaining() {
                stream.poll_write(cx, queue.chunk())
            } else {
                let mut slices = [IoSlice::new(&[]); 16];
                let count = queue.chunks_vectored(&mut slices);
                stream.poll_write_vectored(cx, &slices[..count])
            };
            let len = match written? {
                Poll::Ready(0) => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                Poll::Ready(len) => len,
                Poll::Pending => 0,
            };
            // The time matters only to a backlog.
            if len < queue.remaining() || self.endpoint.connection.is_backlogged() {
                self.timed();
            }
            self.endpoint.wrote(len);
            if len == 0 {
                return Poll::Pending;
            }
            self.unflushed = true;
        }
        ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
        self.unflushed = false;
        Poll::Ready(Ok(()))
    }

    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result> {
        loop {
            let was_blocked = self.endpoint.connection.is_backlogged();
            let flushed = self.poll_write(cx).is_ready();
            if flushed && !self.endpoint.is_broken() {
                return Poll::Ready(Ok(()));
            }
            self.endpoint.collect_ending();
            if self.endpoint.is_lost() {
                return Poll::Ready(Err(self.endpoint.failure()));
            }
            if !was_blocked {
                self.timed().begin_waiting();
            }
            ready!(self.poll_timer(cx));
        }
    }

    /// Ready when the queue can take another message.
    #[inline]
    pub fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<Result> {
        let limit = BATCH.min(self.endpoint.connection.config().max_send_queue());
        if self.endpoint.queue.unsent() <= limit {
            Poll::Ready(Ok(()))
        } else {
            self.poll_flush(cx)
        }
    }

    #[inline]
    pub fn command(
        &mut self,
        command: impl FnOnce(&mut Connection, &mut Direct<'_, S>) -> Result<(), SendError>,
    ) -> Result {
        let Self { stream, endpoint: Endpoint { connection, queue, .. }, unflushed, .. } = self;
        let outcome = command(connection, &mut Direct { stream, queue, unflushed });
        outcome.map_err(|error| {
            // The refusal may have queued a Close.
            self.timed();
            self.write_now();
            error.into()
        })
    }

    pub fn close(&mut self, code: crate::CloseCode, reason: &str) -> Result {
        let now = self.timed().now;
        self.command(|connection, output| connection.close(code, reason, output, now))
    }

    /// Writes what the stream takes at once. Only if nobody waits for it, whose waker would be lost.
    fn write_now(&mut self) {
        if !self.endpoint.connection.is_backlogged() {
            let _ = self.poll_write(&mut Context::from_waker(Waker::noop()));
        }
    }
}

impl<S: Stream> Drop for Driver<S> {
    fn drop(&mut self) {
        self.endpoint.abandon();
        let _ = self.poll_write(&mut Context::from_waker(Waker::noop()));
    }
}

/// The queue, with a way past it for large payloads.
pub(super) struct Direct<'a, S> {
    stream: &'a mut S,
    queue: &'a mut SendQueue,
    unflushed: &'a mut bool,
}

impl<S: Stream> Output for Direct<'_, S> {
    #[inline]
    fn buffer(&mut self, additional: usize) -> &mut Vec<u8> {
        self.queue.buffer(additional)
    }

    #[inline]
    fn unsent(&self) -> usize {
        self.queue.unsent()
    }

    fn lend(&mut self, header: &[u8], payload: &[u8]) {
        let mut taken = 0;
        let is_next = self.queue.is_empty() && !*self.unflushed;
        if payload.len() >= WRITE_ALONE && is_next && self.stream.is_write_vectored() {
            // The next flush meets any error again, and registers a real waker.
            let cx = &mut Context::from_waker(Waker::noop());
            let slices = [IoSlice::new(header), IoSlice::new(payload)];
            if let Poll::Ready(Ok(len)) =
                Pin::new(&mut *self.stream).poll_write_vectored(cx, &slices)
            {
                (taken, *self.unflushed) = (len, true);
            }
        }
        if taken < header.len() + payload.len() {
            let of_header = taken.min(header.len());
            self.queue.lend(&header[of_header..], &payload[taken - of_header..]);
        }
    }

    fn share(&mut self, frame: &Bytes) {
        self.queue.share(frame);
    }

    fn discard_backlog(&mut self) {
        self.queue.discard_backlog();
    }
}
