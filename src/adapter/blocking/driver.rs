//! The host's loop. The endpoint is never locked during a read or a write.

use super::stream::{Stream, is_timeout};
use crate::adapter::Result;
use crate::adapter::endpoint::{Endpoint, READ};
use crate::engine::buffer::Buffer;
use crate::{Clock, Connection, Event, SendError, SendQueue, Time, Transport};
use bytes::Buf;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// The longest wait in one call, so that a deadline that another thread has moved is noticed.
const LONG: Duration = Duration::from_secs(1);
/// The wait of a reader that has output left: it must not stop reading for long.
const SHORT: Duration = Duration::from_millis(20);

/// One thread's way to a connection.
pub(super) struct Driver<S: Stream> {
    pub stream: S,
    shared: Arc<Shared>,
    read_limit: Limit,
}

struct Shared {
    clock: Clock,
    endpoint: Mutex<Endpoint>,
    /// Held by the thread that writes.
    writer: Mutex<Writer>,
    drivers: std::sync::atomic::AtomicUsize,
}

#[derive(Default)]
struct Writer {
    limit: Limit,
    unflushed: bool,
}

/// The timeout that the stream has, so that it is set only when it changes.
#[derive(Default)]
struct Limit(Option<Duration>);

impl Limit {
    /// Says whether the stream has the timeout now.
    fn set(&mut self, timeout: Duration, set: impl FnOnce(Duration) -> io::Result<()>) -> bool {
        let timeout = timeout.max(Duration::from_micros(1));
        if self.0 != Some(timeout) {
            self.0 = set(timeout).ok().map(|()| timeout);
        }
        self.0.is_some()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Shared {
    fn endpoint(&self) -> MutexGuard<'_, Endpoint> {
        let mut endpoint = lock(&self.endpoint);
        endpoint.now = self.clock.now();
        endpoint
    }
}

fn patience(endpoint: &Endpoint, most: Duration) -> Duration {
    let deadline = endpoint.connection.deadline();
    deadline.map_or(most, |deadline| deadline.duration_since(endpoint.now).min(most))
}

impl<S: Stream> Driver<S> {
    pub fn new(stream: S, endpoint: Endpoint) -> Self {
        let (clock, endpoint) = (Clock::start(), Mutex::new(endpoint));
        let shared = Shared { clock, endpoint, writer: Mutex::default(), drivers: 1.into() };
        Self { stream, shared: Arc::new(shared), read_limit: Limit::default() }
    }

    pub fn duplicate(&self) -> io::Result<Self> {
        let stream = self.stream.duplicate()?;
        self.shared.drivers.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        Ok(Self { stream, shared: self.shared.clone(), read_limit: Limit::default() })
    }

    pub fn with<T>(&self, action: impl FnOnce(&mut Endpoint) -> T) -> T {
        action(&mut self.shared.endpoint())
    }

    pub fn next_event(&mut self, give_up: Option<Time>) -> io::Result<Option<Event<'static>>> {
        let shared = self.shared.clone();
        let mut may_give_up = false;
        loop {
            let event = shared.endpoint().next_event();
            if event.as_ref().is_some_and(|event| !matches!(event, Event::Ping(_))) {
                return Ok(event);
            }
            // A thread that is already writing takes ours along.
            let writer = shared.writer.try_lock().ok();
            let flushed = writer.is_some_and(|writer| self.write(writer, SHORT).is_ok());
            if event.is_some() {
                return Ok(event);
            }

            let mut endpoint = shared.endpoint();
            let transport = endpoint.transport();
            let expired = endpoint.connection.deadline().is_none();
            if transport != Transport::Keep && (flushed || expired) {
                // Lingering needs a half-close, or else the peer has no reason to hang up.
                let can_linger = std::mem::replace(&mut endpoint.half_closed, true)
                    || self.stream.half_close().is_ok();
                if transport == Transport::Drop || !can_linger {
                    endpoint.connection.abort("");
                    return Ok(endpoint.finish());
                }
            }
            let left = give_up.map_or(LONG, |time| time.duration_since(endpoint.now));
            if left.is_zero() && std::mem::replace(&mut may_give_up, true) {
                return Err(ErrorKind::TimedOut.into());
            }
            let wait = patience(&endpoint, left.min(if flushed { LONG } else { SHORT }));
            let pointless = endpoint.at_eof || endpoint.connection.deadline() == Some(Time::ZERO);
            drop(endpoint);
            if pointless {
                std::thread::sleep(wait);
                shared.endpoint().tick();
            } else {
                self.read(wait)?;
            }
        }
    }

    fn read(&mut self, wait: Duration) -> io::Result<()> {
        let limited = self.read_limit.set(wait, |timeout| self.stream.limit_read(timeout));
        let mut input = Buffer::default();
        match input.fill(READ, |space| self.stream.read(space)) {
            Err(error) if is_timeout(&error) || error.kind() == ErrorKind::Interrupted => {
                self.shared.endpoint().tick();
                if is_timeout(&error) && !limited {
                    return Err(error);
                }
            }
            outcome => self.shared.endpoint().received(outcome, input),
        }
        Ok(())
    }

    /// Writes until nothing is left, or fails if the stream takes nothing for `most`. Any other
    /// error breaks the connection off.
    fn write(&mut self, mut writer: MutexGuard<'_, Writer>, most: Duration) -> io::Result<()> {
        loop {
            let endpoint = self.shared.endpoint();
            if endpoint.is_broken() || (endpoint.queue.is_empty() && !writer.unflushed) {
                // While the endpoint is locked, so that nothing is queued in between and left.
                drop(writer);
                return Ok(());
            }
            let chunk = endpoint.queue.chunk();
            let (chunk, wait) =
                (Buffer::copy_of(&chunk[..chunk.len().min(4 * READ)]), patience(&endpoint, most));
            drop(endpoint);

            writer.limit.set(wait, |timeout| self.stream.limit_write(timeout));
            let outcome = match chunk.is_empty() {
                true => self.stream.flush().map(|()| 0),
                false => self.stream.write(&chunk),
            };
            let mut endpoint = self.shared.endpoint();
            match outcome {
                Ok(0) if !chunk.is_empty() => endpoint.break_off(ErrorKind::WriteZero.into()),
                Ok(len) => {
                    writer.unflushed = len > 0;
                    endpoint.wrote(len);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if is_timeout(&error) => {
                    if !endpoint.connection.is_backlogged() {
                        endpoint.begin_waiting();
                    }
                    endpoint.wrote(0);
                    return Err(error);
                }
                Err(error) => endpoint.break_off(error),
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
            endpoint.tick();
            endpoint.collect_ending();
            if endpoint.is_lost() {
                return Err(endpoint.failure());
            }
            drop(endpoint);
            if lock(&shared.writer).limit.0.is_none() {
                outcome?;
            }
        }
    }

    pub fn command(
        &mut self,
        command: impl FnOnce(&mut Connection, &mut SendQueue, Time) -> Result<(), SendError>,
    ) -> Result {
        let outcome = self.with(|it| command(&mut it.connection, &mut it.queue, it.now));
        // A refusal may have queued a Close.
        let flushed = self.flush();
        outcome.map_err(Into::into).and(flushed)
    }
}

impl<S: Stream> Drop for Driver<S> {
    fn drop(&mut self) {
        let shared = self.shared.clone();
        if shared.drivers.fetch_sub(1, std::sync::atomic::Ordering::AcqRel) == 1 {
            shared.endpoint().abandon();
            let mut writer = lock(&shared.writer);
            if writer.limit.set(Duration::ZERO, |timeout| self.stream.limit_write(timeout)) {
                let _ = self.write(writer, Duration::ZERO);
            }
        }
    }
}
