//! The thread that runs a server's handovers: first as the successor, if an old server was running,
//! and later as the old server, once for each process that connects to the handover socket.
//!
//! A server that is out of descriptors is one that an operator wants to restart, and the channel to
//! a successor needs a descriptor. Clients leave the server's spare descriptors free, but a leak in
//! the application does not. So the coordinator also holds a few open in reserve. It frees and
//! retakes them only while the first loop accepts no clients, who could otherwise get them.

use super::channel::{Abort, Channel};
use super::jobs::Loops;
use super::old_server::{self, Failure};
use super::settings::Handover;
use super::successor;
use super::sys::{self, Until};
use crate::hub::host::Hub;
use crate::server::listener::{Listener, unix};
use crate::server::mode::Mode;
use mio::net::UnixListener;
use mio::{Events, Interest, Poll, Token, Waker};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

const SUCCESSOR: Token = Token(0);
const STOP: Token = Token(1);
/// A handover needs one descriptor. The others make up for any that another thread of the
/// application takes in the moment when it is free.
const RESERVE: usize = 4;
/// How soon to try again when a successor could not be accepted, or `Abort` could not be sent.
const RETRY: Duration = Duration::from_millis(200);

pub struct Coordinator {
    settings: Handover,
    /// The handover socket, to which a successor connects.
    socket: Arc<UnixListener>,
    /// The channel to the old server, until its connections have been taken over.
    predecessor: Option<Channel>,
    reserve: Vec<OwnedFd>,
    poll: Poll,
    stop: Arc<Waker>,
}

/// Ends the coordinator's wait when it is dropped.
pub struct StopGuard(Arc<Waker>);

impl Drop for StopGuard {
    fn drop(&mut self) {
        let _ = self.0.wake();
    }
}

impl Coordinator {
    /// Gets the listeners from the server that is running, or else from `listen`.
    pub fn new(
        settings: Handover,
        listen: impl FnOnce() -> io::Result<Vec<Listener>>,
    ) -> io::Result<(Self, Vec<Listener>)> {
        let (socket, listeners, predecessor) = match successor::connect(&settings) {
            Ok(Some((socket, listeners, channel))) => (socket, listeners, Some(channel)),
            Ok(None) => {
                let listeners = listen()?;
                (unix::bind(&settings.path, Some(0o600))?, listeners, None)
            }
            Err(error) => return Err(settings.failure(error)),
        };
        socket.set_nonblocking(true)?;
        let (mut socket, poll) = (UnixListener::from(OwnedFd::from(socket)), Poll::new()?);
        poll.registry().register(&mut socket, SUCCESSOR, Interest::READABLE)?;
        let (socket, stop) = (Arc::new(socket), Arc::new(Waker::new(poll.registry(), STOP)?));
        let mut coordinator =
            Self { settings, socket, predecessor, reserve: Vec::new(), poll, stop };
        coordinator.fill_reserve();
        Ok((coordinator, listeners))
    }

    /// Whether an old server is still serving, in which case our loops must begin frozen.
    pub fn has_predecessor(&self) -> bool {
        self.predecessor.is_some()
    }

    pub fn stop_guard(&self) -> StopGuard {
        StopGuard(self.stop.clone())
    }

    /// Takes the old server's connections, if there is an old server, calls `ready`, and then waits
    /// for a successor. Returns when this server has been handed over or has stopped.
    pub fn run(mut self, hub: &Hub, loops: &Loops, ready: Option<impl FnOnce()>) -> io::Result<()> {
        if let Some(channel) = self.predecessor.take() {
            successor::run(channel, &self.settings, hub, loops)
                .map_err(|it| self.settings.failure(it))?;
        }
        if let Some(ready) = ready {
            ready();
        }
        // The socket is reported only for a new arrival, so it is tried until nobody waits.
        let mut wait = Some(Duration::ZERO);
        while self.wait(wait)? && !hub.is_stopping() {
            wait = match self.accept(loops) {
                Ok(channel) => {
                    match old_server::run(channel, &self.socket, &self.settings, hub, loops) {
                        Ok(()) => break,
                        Err(Failure { error, abort }) => {
                            log_failure(&error);
                            if !self.close(abort, loops)? {
                                break;
                            }
                        }
                    }
                    Some(Duration::ZERO)
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => None,
                Err(error) => {
                    log_failure(&error);
                    Some(RETRY)
                }
            };
        }
        Ok(())
    }

    /// Waits for a successor, for at most `time`. Returns `false` if the server has stopped.
    fn wait(&mut self, time: Option<Duration>) -> io::Result<bool> {
        let mut events = Events::with_capacity(2);
        match self.poll.poll(&mut events, time) {
            Err(error) if error.kind() != ErrorKind::Interrupted => Err(error),
            _ => Ok(events.iter().all(|event| event.token() != STOP)),
        }
    }

    /// Accepts a successor, with a descriptor from the reserve if there is no other.
    fn accept(&mut self, loops: &Loops) -> io::Result<Channel> {
        let accept =
            |this: &Self| Channel::new(this.socket.accept()?.0.into(), old_server::GREETING);
        self.fill_reserve();
        match accept(self) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                // Linux reports the shortage even if nobody waits.
                if !sys::wait(&*self.socket, Until::Readable, Duration::ZERO) {
                    return Err(ErrorKind::WouldBlock.into());
                }
                self.with_accepting_paused(loops, |this| {
                    this.reserve.pop();
                    accept(this)
                })
            }
            outcome => outcome,
        }
    }

    /// Closes the channel of a failed handover as soon as that is safe. No other successor is
    /// accepted until then, because this one would take our exit for a crash, and serve beside the
    /// other. Returns `false` if the server has stopped meanwhile.
    fn close(&mut self, mut abort: Abort, loops: &Loops) -> io::Result<bool> {
        if !abort.try_send() {
            log::warn!("no other successor is accepted until the failed one reads on or exits");
        }
        while !abort.try_send() {
            if !self.wait(Some(RETRY))? {
                return Ok(false);
            }
        }
        if self.reserve.len() < RESERVE {
            self.with_accepting_paused(loops, |_| drop(abort));
        }
        Ok(true)
    }

    /// Runs `action`, and puts any descriptor that it leaves free into the reserve.
    fn with_accepting_paused<T>(
        &mut self,
        loops: &Loops,
        action: impl FnOnce(&mut Self) -> T,
    ) -> T {
        // A loop that is stuck or has ended accepts nobody either.
        let _ =
            loops.start(0, |state| *state.mode = Mode::NotAccepting).wait(self.settings.timeout);
        let outcome = action(self);
        self.fill_reserve();
        loops.start(0, |state| *state.mode = Mode::Serving);
        outcome
    }

    fn fill_reserve(&mut self) {
        while self.reserve.len() < RESERVE
            && let Ok(copy) = self.socket.as_fd().try_clone_to_owned()
        {
            self.reserve.push(copy);
        }
    }
}

fn log_failure(error: &io::Error) {
    log::warn!("the handover failed, so this server goes on: {error}");
}
