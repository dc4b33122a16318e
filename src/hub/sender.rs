//! Reaching a server from code that can wait, on credit of its own.

use super::audience::Audience;
use super::fault::{Contained, Result};
use super::handle::Handle;
use super::id::ConnectionId;
use super::peer::Peer;
use super::post_error::PostError;
use super::shared::broadcast::Source;
use super::shared::command::{Action, OVERHEAD};
use super::shared::mailbox::Producer;
use super::shared::share::{SHARE, Share};
use super::worker::send_state::GRACE;
use crate::Message;
use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};

/// A way into the workers' mailboxes for one task or thread. Where a [`Handle`] fails with
/// [`PostError::Full`], this waits and is woken, and no handle's traffic makes it wait.
///
/// It may have 64 KiB and one message on their way. What it has posted is carried out in that
/// order, and before anything that is asked of a handle afterwards, including a shutdown. Only the
/// waker of the latest poll that was pending is woken.
pub struct Sender {
    handle: Handle,
    share: Arc<Share>,
}

/// What a sender waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Wait {
    OwnCredit,
    /// The end of a seal, or of the backplane's congestion.
    Hub,
}

impl Sender {
    /// A sender to this server, with all of its credit.
    pub fn new(handle: Handle) -> Self {
        Self { handle, share: Arc::default() }
    }

    /// The server's handle.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// As [`Handle::send`]. While it is pending, nothing has been sent.
    pub fn poll_send(
        &self,
        context: &mut Context<'_>,
        id: ConnectionId,
        message: &Message<'_>,
    ) -> Poll<Result<(), PostError>> {
        let mailboxes = &self.handle.0.mailboxes;
        if !mailboxes.allows(message.as_bytes().len()) {
            return Poll::Ready(Err(PostError::TooBig));
        }
        self.poll_post(context, || {
            let action = Action::Send(None, message.clone().into_owned());
            mailboxes.send_on(Some(&self.share), Producer::Senders, id, action)
        })
    }

    /// As [`Handle::broadcast`]. While it is pending, nothing has been sent.
    ///
    /// As from a handler, a congested backplane still takes 16 KiB, and a broadcast during a
    /// shutdown is no error and still goes to the other nodes.
    pub fn poll_broadcast(
        &self,
        context: &mut Context<'_>,
        audience: &Audience<'_>,
        message: &Message<'_>,
    ) -> Poll<Result<(), PostError>> {
        let (shared, len) = (&self.handle.0, message.as_bytes().len());
        if !shared.may_be_taken(len) {
            return Poll::Ready(Err(PostError::TooBig));
        }
        let mailboxes = &shared.mailboxes;
        self.poll_post(context, || {
            if audience.reaches_other_nodes()
                && shared.is_backplane_congested()
                && !self.share.overdraw(&mailboxes.stalled, OVERHEAD + len, GRACE.into())
            {
                return Err(if mailboxes.has_stopped() {
                    PostError::Stopped
                } else {
                    PostError::Full
                });
            }
            shared.broadcast(Source::Sender(&self.share), audience, message).map(drop)
        })
    }

    /// Runs `work` on the connection's loop as if it were a method of the handler, so it must not
    /// block, and an error or a panic closes the connection. It is dropped if the connection has
    /// not opened, or has ended.
    ///
    /// A call is never refused and never waits, so the caller must bound how many are on their way.
    /// It usually keeps a queue of its own, and makes one call that empties it. After a call that
    /// has posted beyond its worker's credit, the sender is not [ready](Self::poll_ready) until
    /// that credit has returned.
    pub fn call(&self, id: ConnectionId, work: impl FnOnce(&mut Peer) -> Result + Send + 'static) {
        self.handle.0.mailboxes.call(&self.share, id, Contained::new(Box::new(work)));
    }

    /// Ready when the sender has credit, and the server is not sealed for a restart.
    pub fn poll_ready(&self, context: &mut Context<'_>) -> Poll<()> {
        let refusal = || self.handle.0.mailboxes.refusal().map_or(Ok(()), Err);
        self.poll_post(context, refusal).map(drop)
    }

    /// Ready when the workers have carried out all its sends and broadcasts.
    pub fn poll_flush(&self, context: &mut Context<'_>) -> Poll<()> {
        self.poll(context, || if self.share.used() == 0 { Ok(()) } else { Err(Wait::OwnCredit) })
    }

    fn poll_post(
        &self,
        context: &mut Context<'_>,
        post: impl Fn() -> Result<(), PostError>,
    ) -> Poll<Result<(), PostError>> {
        self.poll(context, || {
            // When all senders together have filled a mailbox, each may still have one message on
            // its way. So a sender only ever waits for the return of its own credit.
            let used = self.share.used();
            if used >= SHARE || (used > 0 && self.handle.0.mailboxes.is_full_of_senders()) {
                return Err(Wait::OwnCredit);
            }
            match post() {
                Err(PostError::Full) => Err(Wait::Hub),
                outcome => Ok(outcome),
            }
        })
    }

    /// Each failed attempt is repeated after the waker is in place, so that no wake-up is missed.
    fn poll<T>(&self, context: &mut Context<'_>, attempt: impl Fn() -> Result<T, Wait>) -> Poll<T> {
        let mut awaited = None;
        loop {
            match attempt() {
                Ok(outcome) => {
                    // A waker that stayed would keep its task's memory alive.
                    if awaited.is_some() {
                        self.share.wake();
                    }
                    return Poll::Ready(outcome);
                }
                Err(wait) if awaited.replace(wait) == Some(wait) => return Poll::Pending,
                Err(wait) => {
                    self.share.register(context.waker());
                    if wait == Wait::Hub {
                        self.handle.0.mailboxes.stalled.add(&self.share);
                    }
                }
            }
        }
    }
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").field("on_its_way", &self.share.used()).finish_non_exhaustive()
    }
}
