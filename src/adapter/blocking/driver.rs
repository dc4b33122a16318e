//! The host's loop. The endpoint is never locked during a read or a write.

use super::Stream;
use super::limit::{Limit, is_timeout};
use crate::Buffer;
use crate::adapter::Result;
use crate::adapter::endpoint::{Endpoint, READ};
use crate::{Connection, Event, SendError, SendQueue, Time, Transport};
use bytes::{Buf, Bytes};
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// The longest wait in one call, so that a deadline that another thread has moved is noticed.
const LONG: Duration = Duration::from_secs(1);
/// How often a reader that has output left tries to write it.
const SHORT: Duration = Duration::from_millis(20);
/// For this long, reads that are interrupted are retried before a timer that is due runs.
const RETRIES: Duration = Duration::from_millis(100);

/// One thread's way to a connection.
pub(super) struct Driver<S: Stream> {
    pub stream: S,
    shared: Arc<Shared>,
    read_limit: Limit,
    /// When the present run of interrupted reads began.
    interrupted: Option<Time>,
}

struct Shared {
    clock: Mutex<Stopwatch>,
    endpoint: Mutex<Endpoint>,
    /// Held by the thread that writes.
    writer: Mutex<Writer>,
    drivers: AtomicUsize,
}

/// The connection's time, which the application can stop.
struct Stopwatch {
    /// How long it ran before it was last stopped.
    earlier: Duration,
    running_since: Option<Instant>,
}

impl Stopwatch {
    fn elapsed(&self) -> Duration {
        self.earlier + self.running_since.map_or(Duration::ZERO, |since| since.elapsed())
    }
}

#[derive(Default)]
struct Writer {
    limit: Limit,
    unflushed: bool,
    /// Before this time a reader leaves a stalled stream alone.
    retry_at: Time,
}

/// When a receive gives up. It reads once more after that time, so that even with no time at all
/// it finds what has arrived.
pub(super) struct GiveUp {
    at: Time,
    had_last_read: bool,
}

impl GiveUp {
    pub fn at(at: Time) -> Self {
        Self { at, had_last_read: false }
    }

    pub fn never() -> Self {
        Self::at(Time::from_millis(u64::MAX))
    }

    /// How long the next read may wait.
    fn left(&mut self, now: Time) -> io::Result<Duration> {
        if self.at <= now && std::mem::replace(&mut self.had_last_read, true) {
            return Err(ErrorKind::TimedOut.into());
        }
        Ok(self.at.duration_since(now))
    }
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Shared {
    fn endpoint(&self) -> MutexGuard<'_, Endpoint> {
        let mut endpoint = lock(&self.endpoint);
        endpoint.now = Time::from_millis(lock(&self.clock).elapsed().as_millis() as u64);
        endpoint
    }

    fn run_clock(&self, running: bool) {
        let mut clock = lock(&self.clock);
        *clock = Stopwatch { earlier: clock.elapsed(), running_since: running.then(Instant::now) };
    }
}

fn patience(endpoint: &mut Endpoint, most: Duration) -> Duration {
    let deadline = endpoint.deadline();
    deadline.map_or(most, |deadline| deadline.duration_since(endpoint.now).min(most))
}

fn in_flight(_stream: &impl Stream) -> usize {
    cfg_select! { unix => _stream.tcp_stream().map_or(0, crate::socket::in_flight), _ => 0 }
}

impl<S: Stream> Driver<S> {
    pub fn new(stream: S, endpoint: Endpoint) -> Self {
        #[cfg(unix)]
        if let Some(bytes) = endpoint.connection.config().max_socket_unsent()
            && let Some(tcp) = stream.tcp_stream()
        {
            crate::socket::limit_unsent(tcp, bytes);
        }
        let clock = Stopwatch { earlier: Duration::ZERO, running_since: Some(Instant::now()) };
        let (clock, endpoint) = (Mutex::new(clock), Mutex::new(endpoint));
        let shared = Shared { clock, endpoint, writer: Mutex::default(), drivers: 1.into() };
        Self { stream, shared: Arc::new(shared), read_limit: Limit::default(), interrupted: None }
    }

    pub fn duplicate(&self) -> io::Result<Self> {
        let stream = self.stream.duplicate()?;
        self.shared.drivers.fetch_add(1, Ordering::Relaxed);
        Ok(Self {
            stream,
            shared: self.shared.clone(),
            read_limit: Limit::default(),
            interrupted: None,
        })
    }

    pub fn with<T>(&self, action: impl FnOnce(&mut Endpoint) -> T) -> T {
        action(&mut self.shared.endpoint())
    }

    pub fn without_timers<T>(&mut self, action: impl FnOnce() -> T) -> T {
        struct Restart<'a>(&'a Shared);
        impl Drop for Restart<'_> {
            fn drop(&mut self) {
                self.0.run_clock(true);
            }
        }
        self.shared.run_clock(false);
        let _restart = Restart(&self.shared);
        action()
    }

    pub fn next_event(&mut self, give_up: &mut GiveUp) -> io::Result<Option<Event<'static>>> {
        let shared = self.shared.clone();
        loop {
            let (event, stalled, now) = self.with(|it| {
                let mut event = it.next_event();
                if event.is_none() && it.is_overdue() {
                    it.tick(|| in_flight(&self.stream));
                    event = it.next_event();
                }
                (event, it.is_stalled(), it.now)
            });
            if event.as_ref().is_some_and(|event| stalled || !matches!(event, Event::Ping(_))) {
                return Ok(event);
            }
            // A thread that is already writing takes ours along.
            let writer = shared.writer.try_lock().ok().filter(|it| !stalled || it.retry_at <= now);
            let flushed = writer.is_some_and(|writer| self.write(writer, Duration::ZERO).is_ok());
            if event.is_some() {
                return Ok(event);
            }

            let mut endpoint = shared.endpoint();
            let transport = endpoint.transport();
            let expired = endpoint.is_lost();
            if transport != Transport::Keep && (flushed || expired) {
                // Lingering needs a half-close, or else the peer has no reason to hang up.
                let can_linger = std::mem::replace(&mut endpoint.half_closed, true)
                    || self.stream.half_close().is_ok();
                if !can_linger {
                    endpoint.connection.abort("");
                }
                if transport == Transport::Drop || !can_linger {
                    return Ok(endpoint.finish());
                }
            }
            let left = give_up.left(endpoint.now)?;
            let wait = patience(&mut endpoint, left.min(if flushed { LONG } else { SHORT }));
            let pointless = endpoint.at_eof || endpoint.connection.has_last_event();
            let began = endpoint.now;
            drop(endpoint);
            if pointless {
                std::thread::sleep(wait);
                shared.endpoint().tick(|| in_flight(&self.stream));
            } else {
                self.read(began, wait)?;
            }
        }
    }

    fn read(&mut self, began: Time, wait: Duration) -> io::Result<()> {
        let mut input = Buffer::default();
        let waited = self.read_limit.before_read(&mut self.stream, wait);
        // SAFETY: the program's own stream is trusted to do no more with the space than fill it.
        #[allow(unsafe_code)]
        let read =
            |()| unsafe { input.append_with_uncleared(READ, |space| self.stream.read(space)) };
        match waited.and_then(read) {
            Err(error) if is_timeout(&error) && !self.read_limit.holds() => {
                self.shared.endpoint().tick(|| in_flight(&self.stream));
                return Err(error);
            }
            Err(error) if is_timeout(&error) => self.shared.endpoint().read_up_to = began + wait,
            outcome => {
                let mut endpoint = self.shared.endpoint();
                // A layer such as TLS may need several interrupted reads for what has arrived.
                if !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Interrupted) {
                    endpoint.read_up_to = began;
                } else if self.interrupted.is_none_or(|since| endpoint.now >= since + RETRIES) {
                    let since = self.interrupted.replace(endpoint.now).unwrap_or_default();
                    endpoint.read_up_to = endpoint.read_up_to.max(since);
                }
                endpoint.received(outcome, input);
            }
        }
        Ok(())
    }

    /// Writes until nothing is left or the stream breaks. Fails if a call, which may wait for
    /// `most`, times out or is interrupted.
    fn write(&mut self, mut writer: MutexGuard<'_, Writer>, most: Duration) -> io::Result<()> {
        loop {
            let mut endpoint = self.shared.endpoint();
            if endpoint.is_broken() || (endpoint.buffers.unsent() == 0 && !writer.unflushed) {
                endpoint.flushed();
                // While the endpoint is locked, so that nothing is queued in between and left.
                drop(writer);
                return Ok(());
            }
            let (queued, mut chunk) = (endpoint.buffers.get().queue.chunk(), Buffer::new());
            chunk.extend(&queued[..queued.len().min(4 * READ)]);
            let wait = patience(&mut endpoint, most);
            drop(endpoint);

            let waited = writer.limit.before_write(&mut self.stream, wait);
            let outcome = waited.and_then(|()| match chunk.is_empty() {
                true => self.stream.flush().map(|()| 0),
                false => self.stream.write(&chunk),
            });
            let mut endpoint = self.shared.endpoint();
            match outcome {
                // A read has failed meanwhile, and the queue is gone.
                _ if endpoint.is_broken() => {}
                Ok(0) if !chunk.is_empty() => endpoint.write_failed(ErrorKind::WriteZero.into()),
                Ok(len) => {
                    writer.unflushed = len > 0;
                    endpoint.wrote(len);
                }
                Err(error) if is_timeout(&error) || error.kind() == ErrorKind::Interrupted => {
                    endpoint.interrupted(&error);
                    endpoint.stalled();
                    endpoint.wrote(0);
                    if writer.limit.holds() {
                        writer.retry_at = endpoint.now + SHORT;
                    }
                    return Err(error);
                }
                Err(error) => endpoint.write_failed(error),
            }
        }
    }

    pub fn flush(&mut self) -> Result {
        let shared = self.shared.clone();
        loop {
            let outcome = self.write(lock(&shared.writer), LONG);
            let mut endpoint = shared.endpoint();
            if outcome.is_ok() && !endpoint.is_broken() {
                return Ok(());
            }
            if !endpoint.is_broken() {
                endpoint.await_stream();
                endpoint.tick(|| in_flight(&self.stream));
            }
            endpoint.collect_ending();
            if endpoint.is_broken() || endpoint.is_lost() {
                return Err(endpoint.failure());
            }
            drop(endpoint);
            if outcome.as_ref().is_err_and(is_timeout) && !lock(&shared.writer).limit.holds() {
                outcome?;
            }
        }
    }

    pub fn command(
        &mut self,
        command: impl FnOnce(&mut Connection, &mut SendQueue, Time) -> Result<(), SendError>,
    ) -> Result {
        let outcome = self.with(|it| {
            it.check_writable().map(|()| {
                let (connection, queue, now) = it.parts();
                command(connection, queue, now)
            })
        })?;
        // A refusal may have queued a Close.
        let flushed = self.flush();
        outcome.map_err(Into::into).and(flushed)
    }

    pub fn close(&mut self, code: crate::CloseCode, reason: &str) -> Result {
        self.with(|endpoint| endpoint.note_closing(code));
        self.command(|to, output, now| to.close(code, reason, output, now))
    }

    /// See [`Endpoint::detach`]. It also does nothing while another thread has a driver.
    pub fn detach(&mut self) -> Option<Bytes> {
        let is_flushed = !lock(&Arc::get_mut(&mut self.shared)?.writer).unflushed;
        self.with(|endpoint| endpoint.detach(is_flushed))
    }

    /// The stream of a driver that has been [detached](Self::detach).
    pub fn into_stream(self) -> S {
        let this = std::mem::ManuallyDrop::new(self);
        // SAFETY: the two fields that own something are read once, and `this` is never dropped.
        #[allow(unsafe_code)]
        let (stream, _) = unsafe { (std::ptr::read(&this.stream), std::ptr::read(&this.shared)) };
        stream
    }
}

impl<S: Stream> Drop for Driver<S> {
    fn drop(&mut self) {
        let shared = self.shared.clone();
        if shared.drivers.fetch_sub(1, Ordering::AcqRel) == 1 {
            shared.endpoint().abandon();
            let mut writer = lock(&shared.writer);
            let waited = writer.limit.before_write(&mut self.stream, Duration::ZERO);
            if waited.is_ok() && writer.limit.holds() {
                let _ = self.write(writer, Duration::ZERO);
            }
            #[cfg(unix)]
            if let Some(tcp) = self.stream.tcp_stream() {
                shared.endpoint().linger(tcp, false);
            }
        }
    }
}
