//! The host's loop, as poll functions. All state is in the driver, so any future can be dropped.

use super::Link;
use super::output::{Direct, WRITE_ALONE};
use super::waiters::{Side, Waiters};
use crate::Buffer;
use crate::adapter::Result;
use crate::adapter::endpoint::{Endpoint, READ};
use crate::{Connection, Event, Message, SendError, Time, Transport};
use bytes::{Buf, Bytes};
use std::io::{self, ErrorKind, IoSlice};
use std::mem::{self, ManuallyDrop};
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

/// With this much queued, a `feed` writes before it adds more.
const BATCH: usize = 64 * 1024;
/// The most that large replies to one read gather before they are written.
const LARGE_BATCH: usize = 2 * BULK;
/// The size of a read after one that brought at least [`READ`] bytes. With more, the bytes leave the
/// processor's cache before they are used.
const BULK: usize = 256 * 1024;
/// Below this size, a write adds too little to the peer's reading time for its exact time to matter.
const SMALL_WRITE: usize = 1024;
/// The largest write to a stream that is not vectored. Such a stream is a layer above the socket,
/// and some, as that of HTTP/2, take a write of any size at once and then show no progress.
const LAYERED_WRITE: usize = 16 * 1024;
/// A timer that is this late waits as long again. The process may have been stopped, and the
/// runtime then wakes timers before it has looked at its sockets.
const LATE: Duration = Duration::from_millis(100);

pub(in crate::adapter) struct Driver<L: Link> {
    pub endpoint: Endpoint,
    /// It is boxed because an `async fn` may reserve room for its socket more than once, and a
    /// stream can be large.
    io: Box<Io<L>>,
}

struct Io<L> {
    link: L,
    origin: Instant,
    /// The time for which the link's timer is set, while `is_sleeping`.
    wake_at: Time,
    waiters: Waiters,
    is_sleeping: bool,
    /// The sleep is the extra one of a timer that was [`LATE`].
    is_late: bool,
    /// The stream has taken bytes since it was last flushed.
    unflushed: bool,
    /// Nothing was written since the last read.
    has_just_read: bool,
    /// The next read is of [`BULK`] bytes.
    is_bulk: bool,
    /// The last read left room, so the next is likely to wait.
    is_drained: bool,
}

impl<L: Link> Driver<L> {
    pub fn new(link: L, endpoint: Endpoint) -> Self {
        #[cfg(unix)]
        if let Some(bytes) = endpoint.connection.config().max_socket_unsent()
            && let Some(tcp) = link.tcp()
        {
            crate::socket::limit_unsent(&tcp, bytes);
        }
        let io = Io {
            origin: link.now(),
            link,
            wake_at: Time::ZERO,
            waiters: Waiters::default(),
            is_sleeping: false,
            is_late: false,
            unflushed: false,
            has_just_read: false,
            is_bulk: false,
            is_drained: false,
        };
        Self { endpoint, io: Box::new(io) }
    }

    pub fn link(&self) -> &L {
        &self.io.link
    }

    pub fn link_mut(&mut self) -> &mut L {
        &mut self.io.link
    }

    /// See [`Endpoint::detach`].
    pub fn into_link(mut self) -> Result<(L, Bytes), Self> {
        let Some(unread) = self.endpoint.detach(!self.io.unflushed) else { return Err(self) };
        let this = ManuallyDrop::new(self);
        // SAFETY: each field is read once, and `this` is never dropped.
        #[allow(unsafe_code)]
        let (io, _) = unsafe { (std::ptr::read(&this.io), std::ptr::read(&this.endpoint)) };
        Ok((io.link, unread))
    }

    /// The endpoint, with its time brought up to date.
    #[inline]
    pub fn timed(&mut self) -> &mut Endpoint {
        let elapsed = self.io.link.now().saturating_duration_since(self.io.origin);
        let millis = elapsed.as_secs() * 1000 + u64::from(elapsed.subsec_millis());
        self.endpoint.now = Time::from_millis(millis);
        &mut self.endpoint
    }

    pub(super) fn waiters(&mut self) -> &mut Waiters {
        &mut self.io.waiters
    }

    /// Polls for one side, without making the other side's task miss its wake-up.
    #[inline]
    fn poll_as<T>(
        &mut self,
        side: Side,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Self, &mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        let joint =
            self.io.waiters.joint_waker(side, cx.waker()).map(|waker| (waker, self.stage()));
        let waker = joint.as_ref().map_or(cx.waker(), |(waker, _)| waker);
        let outcome = poll(self, &mut Context::from_waker(waker));
        if joint.is_some_and(|(_, before)| self.stage() != before) {
            self.io.waiters.wake_all();
        }
        self.io.waiters.set(side, outcome.is_pending().then_some(cx.waker()));
        if outcome.is_pending() || side == Side::Sending {
            self.endpoint.buffers.release();
        }
        outcome
    }

    /// What one side can bring about while the other is waiting for it, or relying on it.
    fn stage(&self) -> [bool; 6] {
        let it = &self.endpoint;
        let (open, ended) = (it.connection.is_open(), it.closed().is_some());
        [open, ended, it.is_lost(), it.is_stalled(), it.is_broken(), self.io.is_sleeping]
    }

    #[inline(always)]
    pub fn poll_message(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Message<'static>>>> {
        let has_input = self.endpoint.buffers.has_input();
        let event = has_input.then(|| self.endpoint.next_event()).flatten();
        match event {
            Some(Event::Message(message)) => Poll::Ready(Ok(Some(message))),
            event => self.poll_as(Side::Receiving, cx, |this, cx| this.poll_any_message(event, cx)),
        }
    }

    /// `taken` is an event that was taken from the endpoint already.
    #[inline(never)]
    fn poll_any_message(
        &mut self,
        mut taken: Option<Event<'static>>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Message<'static>>>> {
        loop {
            let event = ready!(self.poll_any_event(taken.take(), cx));
            if let Some(outcome) = self.endpoint.conclude(event) {
                return Poll::Ready(outcome);
            }
        }
    }

    pub fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<Option<Event<'static>>> {
        self.poll_as(Side::Receiving, cx, |this, cx| this.poll_any_event(None, cx))
    }

    #[inline]
    fn poll_any_event(
        &mut self,
        mut taken: Option<Event<'static>>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Event<'static>>> {
        loop {
            if let Some(event) = taken.take().or_else(|| self.endpoint.next_event()) {
                // A stalled stream is tried once for each read, not for each pong.
                if matches!(event, Event::Ping(_)) && !self.endpoint.is_stalled() {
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
        if !self.endpoint.connection.is_open() && self.endpoint.is_overdue() {
            self.tick();
            return Poll::Ready(false);
        }
        let flushed = self.poll_write(cx).is_ready();
        let transport = self.endpoint.transport();
        if transport != Transport::Keep && flushed && !self.endpoint.half_closed {
            self.endpoint.half_closed = self.io.link.poll_shutdown(cx).is_ready();
        }
        // A stream that buffers, as TLS does, gets until the deadline to pass on the last bytes.
        if transport == Transport::Drop {
            let expired = self.endpoint.is_lost();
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
        if mem::take(&mut self.io.is_drained) {
            ready!(self.io.link.poll_readable(cx));
        }
        let size = if self.io.is_bulk { BULK } else { READ };
        let direct = self.endpoint.connection.missing() >= size / 2;
        let now = if direct { self.timed().now } else { Time::ZERO };
        let mut read = |space: &mut [u8]| match self.io.link.poll_read(cx, space) {
            Poll::Ready(outcome) => outcome.map_err(Some),
            Poll::Pending => Err(None),
        };
        let mut input = Buffer::default();
        let connection = &mut self.endpoint.connection;
        // SAFETY: the program's own stream is trusted to do no more with the space than fill it.
        #[allow(unsafe_code)]
        let outcome = unsafe {
            let gathered = direct.then(|| connection.receive_with_uncleared(now, &mut read));
            gathered.flatten().unwrap_or_else(|| input.append_with_uncleared(size, read))
        };
        let outcome = match outcome {
            Ok(len) => Ok(len),
            Err(Some(error)) => Err(error),
            Err(None) => return Poll::Pending,
        };
        self.io.is_bulk = input.len() >= READ;
        self.io.is_drained = (1..size).contains(&input.len());
        self.io.has_just_read = true;
        self.timed().received(outcome, input);
        self.endpoint.read_up_to = self.endpoint.now;
        Poll::Ready(())
    }

    /// Ready once the timer has moved on.
    fn poll_timer(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.endpoint.is_broken() {
            self.timed();
        }
        let Some(deadline) = self.endpoint.deadline() else { return Poll::Pending };
        let has_ended = self.endpoint.connection.has_last_event();
        if deadline > self.endpoint.now || (self.io.is_late && !has_ended) {
            // One that is set too early is left alone: the tick does nothing, and it is set again.
            if !self.io.is_late && (!self.io.is_sleeping || deadline < self.io.wake_at) {
                self.sleep_until(deadline);
            }
            if !self.io.is_sleeping {
                return Poll::Pending;
            }
            ready!(self.io.link.poll_timer(cx));
            self.io.is_sleeping = false;
        }
        let now = self.timed().now;
        self.io.is_late = !self.io.is_late && !has_ended && now > deadline + LATE;
        if self.io.is_late {
            self.sleep_until(now + LATE);
        } else {
            self.tick();
        }
        Poll::Ready(())
    }

    fn sleep_until(&mut self, time: Time) {
        let io = &mut *self.io;
        let at = io.origin.checked_add(time.duration_since(Time::ZERO));
        (io.is_sleeping, io.wake_at) = (at.is_some(), time);
        if let Some(at) = at {
            io.link.set_timer(at);
        }
    }

    fn tick(&mut self) {
        self.timed();
        self.endpoint.tick(|| {
            cfg_select! {
                unix => self.io.link.tcp().map_or(0, |tcp| crate::socket::in_flight(&tcp)),
                _ => 0,
            }
        });
    }

    /// Ready when all is written and flushed, or the stream is broken.
    #[inline]
    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.endpoint.buffers.unsent() == 0 && !self.io.unflushed {
            return Poll::Ready(());
        }
        let Poll::Ready(outcome) = self.poll_write_queue(cx) else {
            self.endpoint.stalled();
            return Poll::Pending;
        };
        self.io.unflushed = false;
        match outcome {
            Ok(()) if self.endpoint.is_stalled() => self.timed().flushed(),
            Ok(()) => {}
            Err(error) => self.endpoint.write_failed(error),
        }
        Poll::Ready(())
    }

    fn poll_write_queue(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.endpoint.is_broken() {
            return Poll::Ready(Ok(()));
        }
        while let Some(queue) = self.endpoint.buffers.queue().filter(|queue| !queue.is_empty()) {
            let (chunk, unsent, link) = (queue.chunk(), queue.remaining(), &mut self.io.link);
            let written = if !link.is_write_vectored() {
                link.poll_write(cx, &chunk[..chunk.len().min(LAYERED_WRITE)])
            } else if chunk.len() == unsent {
                link.poll_write(cx, chunk)
            } else {
                let mut slices = [IoSlice::new(&[]); 64];
                let count = queue.chunks_vectored(&mut slices);
                link.poll_write_vectored(cx, &slices[..count])
            };
            let len = match written {
                Poll::Ready(Ok(0)) => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                Poll::Ready(Err(error)) if error.kind() == ErrorKind::Interrupted => continue,
                Poll::Ready(outcome) => outcome?,
                Poll::Pending => 0,
            };
            // A short reply that leaves at once makes do with the time of the read that it answers.
            let is_reply = mem::take(&mut self.io.has_just_read) && !self.endpoint.is_stalled();
            if !is_reply || len < unsent || len >= SMALL_WRITE {
                self.timed();
            }
            self.endpoint.wrote(len);
            if len == 0 {
                return Poll::Pending;
            }
            self.io.unflushed = true;
        }
        loop {
            match ready!(self.io.link.poll_flush(cx)) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {
                    self.timed().interrupted(&error);
                    if self.endpoint.buffers.unsent() > 0 {
                        return self.poll_write_queue(cx);
                    }
                }
                outcome => return Poll::Ready(outcome),
            }
        }
    }

    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result> {
        self.poll_as(Side::Sending, cx, |this, cx| {
            loop {
                if this.poll_write(cx).is_ready() && !this.endpoint.is_broken() {
                    return Poll::Ready(Ok(()));
                }
                this.endpoint.collect_ending();
                if this.endpoint.is_broken() || this.endpoint.is_lost() {
                    return Poll::Ready(Err(this.endpoint.failure()));
                }
                this.timed().await_stream();
                ready!(this.poll_timer(cx));
            }
        })
    }

    /// Ready when the queue can take another message.
    #[inline]
    pub fn poll_room(&mut self, cx: &mut Context<'_>) -> Poll<Result> {
        let limit = BATCH.min(self.endpoint.connection.config().max_send_queue());
        if self.endpoint.buffers.unsent() <= limit || self.is_gathering() {
            Poll::Ready(Ok(()))
        } else {
            self.poll_flush(cx)
        }
    }

    /// Whether the queue is long only because of large payloads that it holds by reference, to which
    /// the rest of the present read may add.
    #[inline(never)]
    fn is_gathering(&self) -> bool {
        let Some(queue) = self.endpoint.buffers.queue() else { return false };
        let unsent = queue.remaining();
        self.io.has_just_read
            && !self.endpoint.is_stalled()
            && unsent.saturating_sub(queue.shared_size()) <= BATCH
            && unsent <= LARGE_BATCH.min(self.endpoint.connection.config().max_send_queue())
    }

    /// Waits for room, and carries out `command` in the same step. So no other sender comes between.
    #[inline]
    pub fn poll_command(
        &mut self,
        cx: &mut Context<'_>,
        command: impl FnOnce(&mut Connection, &mut Direct<'_, L>) -> Result<(), SendError>,
    ) -> Poll<Result> {
        ready!(self.poll_room(cx))?;
        Poll::Ready(self.command(command))
    }

    #[inline]
    pub fn send(&mut self, message: &Message<'_>) -> Result {
        if message.as_bytes().len() < WRITE_ALONE {
            self.command(|to, output| to.send(message, output))
        } else {
            self.send_large(message)
        }
    }

    /// A clone, unlike a reference, lets the queue hold an owned payload without a copy.
    #[inline(never)]
    fn send_large(&mut self, message: &Message<'_>) -> Result {
        self.command(|to, output| to.send(message.clone(), output))
    }

    #[inline]
    pub fn command(
        &mut self,
        command: impl FnOnce(&mut Connection, &mut Direct<'_, L>) -> Result<(), SendError>,
    ) -> Result {
        self.endpoint.check_writable()?;
        let (io, buffers) = (&mut *self.io, self.endpoint.buffers.get());
        let mut output = Direct::new(&mut io.link, buffers, io.unflushed);
        let outcome = command(&mut self.endpoint.connection, &mut output);
        if let written @ 1.. = output.written() {
            (io.unflushed, io.has_just_read) = (true, false);
            self.timed().wrote_past_queue(written);
        }
        outcome.map_err(|error| {
            // The refusal may have queued a Close.
            self.timed();
            self.write_now();
            self.io.waiters.wake_all();
            error.into()
        })
    }

    pub fn close(&mut self, code: crate::CloseCode, reason: &str) -> Result {
        let now = self.timed().now;
        // A receive that waits has a new deadline.
        self.io.waiters.wake_all();
        self.endpoint.note_closing(code);
        self.command(|connection, output| connection.close(code, reason, output, now))
    }

    pub fn fail(&mut self, code: crate::CloseCode, reason: &str) -> Result {
        self.io.waiters.wake_all();
        self.endpoint.note_closing(code);
        self.command(|connection, output| connection.fail(code, reason, output))
    }

    /// Writes what the stream takes at once, even if the task has spent its budget. The stream may
    /// forget the waker that it had.
    fn write_now(&mut self) {
        L::unconstrained(|| _ = self.poll_write(&mut Context::from_waker(Waker::noop())));
    }
}

impl<L: Link> Drop for Driver<L> {
    fn drop(&mut self) {
        if self.endpoint.is_broken() {
            return;
        }
        self.timed().abandon();
        self.write_now();
        #[cfg(unix)]
        if let Some((tcp, is_plain)) = self.io.link.owned_tcp() {
            self.endpoint.linger(&tcp, is_plain);
        }
    }
}
