//! Passing a running server to a new process. `docs/restart.md` has the steps and the format.
//!
//! One thread, the conductor, speaks to the other process over a [`channel`] in [`message`]s, and
//! has the loops do their part through the [`crew`]. A new process runs [`take`], and then waits to
//! run [`give`].

mod channel;
mod crew;
mod give;
mod message;
mod settings;
mod take;

pub use settings::Handover;

pub(super) use crew::{Crew, Errand, Station};

use super::listener::{Listener, unix};
use crate::hub::host::Hub;
use channel::Channel;
use mio::net::UnixListener;
use mio::{Events, Interest, Poll, Token, Waker};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

const SUCCESSOR: Token = Token(0);
const STOP: Token = Token(1);
/// Descriptors that are kept for a successor's socket and for copies of the listeners.
const SPARES: usize = 16;
/// After a failure, when to look for another successor that may be waiting.
const RETRY: Duration = Duration::from_millis(200);

pub(super) struct Conductor {
    settings: Handover,
    /// Where a successor knocks.
    door: UnixListener,
    predecessor: Option<Channel>,
    poll: Poll,
    stop: Arc<Waker>,
}

/// Ends the conductor's wait when it is dropped.
pub(super) struct Dismissal(Arc<Waker>);

impl Drop for Dismissal {
    fn drop(&mut self) {
        let _ = self.0.wake();
    }
}

impl Conductor {
    /// Gets the listeners from the server that is running, or else from `listen`.
    pub fn new(
        settings: Handover,
        listen: impl FnOnce() -> io::Result<Vec<Listener>>,
    ) -> io::Result<(Self, Vec<Listener>)> {
        let (door, listeners, predecessor) = match take::greet(&settings) {
            Ok(Some((door, listeners, channel))) => (door, listeners, Some(channel)),
            Ok(None) => {
                let listeners = listen()?;
                (unix::bind(&settings.path, Some(0o600))?, listeners, None)
            }
            Err(error) => return Err(settings.failure(error)),
        };
        door.set_nonblocking(true)?;
        let (mut door, poll) = (UnixListener::from(OwnedFd::from(door)), Poll::new()?);
        poll.registry().register(&mut door, SUCCESSOR, Interest::READABLE)?;
        let stop = Arc::new(Waker::new(poll.registry(), STOP)?);
        Ok((Self { settings, door, predecessor, poll, stop }, listeners))
    }

    /// If so, the loops must begin frozen.
    pub fn has_predecessor(&self) -> bool {
        self.predecessor.is_some()
    }

    pub fn dismissal(&self) -> Dismissal {
        Dismissal(self.stop.clone())
    }

    /// Returns when the server has been passed on, or has stopped.
    pub fn run(mut self, hub: &Hub, crew: &Crew) -> io::Result<()> {
        if let Some(channel) = self.predecessor.take() {
            take::run(channel, &self.settings, hub, crew)
                .map_err(|it| self.settings.failure(it))?;
        }
        let (mut events, mut wait) = (Events::with_capacity(2), None);
        loop {
            // A server that is out of descriptors is one that an operator wants to restart.
            let spares: Vec<_> =
                (0..SPARES).map(|_| self.door.as_fd().try_clone_to_owned()).collect();
            match self.poll.poll(&mut events, wait) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ if events.iter().any(|event| event.token() == STOP) => return Ok(()),
                _ if hub.is_stopping() => return Ok(()),
                _ => drop(spares),
            }
            let door = self.door.as_fd();
            let attempt = self.door.accept().and_then(|(stream, _)| {
                give::run(Channel::new(stream.into())?, door, &self.settings, hub, crew)
            });
            wait = match attempt {
                Ok(()) => return Ok(()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => None,
                Err(error) => {
                    log::warn!("the handover failed, so this server goes on: {error}");
                    Some(RETRY)
                }
            };
        }
    }
}
