//! Rooms that span several servers.

use super::audience::Audience;
use super::fault::{Error, Failure, contain};
use super::id::ConnectionId;
use super::observer::{Fault, Observer};
use super::post_error::PostError;
use super::shared::command::BroadcastAction;
use super::shared::mailbox::{Mailboxes, Producer};
use crate::Prepared;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Weak};
use std::time::Duration;

/// Carries broadcasts between the nodes that share rooms. `app::Redis` is one.
///
/// The event loops call it, so no method but `start` and `flush` may block, and none may call back
/// into the server's handle.
pub trait Backplane: Send + Sync + 'static {
    /// Called once, first. What other nodes publish goes to `inlet`. It may wait briefly for
    /// its broker, since no loop runs yet.
    fn start(&self, inlet: Inlet);

    /// The room has gained its first member on this node.
    fn subscribe(&self, room: &str);

    /// The room has lost its last member on this node.
    fn unsubscribe(&self, room: &str);

    /// Sends a broadcast to the other nodes, in order, and not back to this one. `None` stands for
    /// everyone. Carry the message's [key](Prepared::key) too, or it replaces nothing there.
    fn publish(&self, room: Option<&str>, message: &Prepared);

    /// Whether it reaches its broker now, for the [counters](super::Counters::backplane_up).
    fn is_connected(&self) -> bool {
        true
    }

    /// Whether so much waits to be published that senders should be slowed. While it says so, a
    /// connection that broadcasts much is not read, and a [`Handle`](super::Handle) outside the
    /// loops gets [`PostError::Full`]. Some messages still come, so say it well before the limit.
    ///
    /// It is asked for each broadcast. Call [`Inlet::wake`] after the answer has changed to `false`.
    fn is_congested(&self) -> bool {
        false
    }

    /// Waits until so little is left to publish that a [`flush`](Self::flush) will be quick, or until
    /// nothing has left for `patience`. The server calls it before a restart, while its loops still
    /// run. So be [congested](Self::is_congested) sooner than usual, now and for some seconds after.
    fn prepare_flush(&self, patience: Duration) {
        let _ = patience;
    }

    /// Waits until what was published has left this node, for at most `patience`. The server
    /// calls it when its loops have ended, or stand still for a restart.
    fn flush(&self, patience: Duration) {
        let _ = patience;
    }
}

/// Where a [`Backplane`] delivers what other nodes have published.
#[derive(Clone)]
pub struct Inlet {
    mailboxes: Weak<Mailboxes>,
    observer: Arc<AssertUnwindSafe<Arc<Observer>>>,
}

impl Inlet {
    pub(super) fn new(mailboxes: &Arc<Mailboxes>, observer: Arc<Observer>) -> Self {
        Self {
            mailboxes: Arc::downgrade(mailboxes),
            observer: Arc::new(AssertUnwindSafe(observer)),
        }
    }

    /// Tells the [observer](super::Settings::with_observer) of trouble that belongs to no connection.
    pub fn report(&self, error: impl Into<Error>) {
        let fault = Fault { id: ConnectionId::NOBODY, route: None, failure: Failure::new(error) };
        contain(|| (self.observer.0)(&fault));
    }

    /// Tells the event loops that the backplane is no longer [congested](Backplane::is_congested).
    pub fn wake(&self) {
        if let Some(mailboxes) = self.mailboxes.upgrade() {
            (0..mailboxes.workers()).for_each(|worker| mailboxes.wake(worker));
            mailboxes.stalled.wake_all();
        }
    }

    /// Sends `message` to this node's members of `room`, or with `None` to all its connections.
    pub fn deliver(&self, room: Option<&str>, message: &Prepared) -> Result<(), PostError> {
        let audience = room.map_or_else(Audience::everyone, Audience::room);
        let audience = Audience { key: message.key(), ..audience };
        let mailboxes = self.mailboxes.upgrade().ok_or(PostError::Stopped)?;
        mailboxes.send_to_all(
            Producer::Backplane,
            &audience,
            BroadcastAction::Message(message.clone()),
        )
    }
}

impl fmt::Debug for Inlet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inlet").finish_non_exhaustive()
    }
}
