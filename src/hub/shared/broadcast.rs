//! The way of a broadcast from its sender to the workers' mailboxes and the backplane.

use super::command::{BroadcastAction, OVERHEAD};
use super::mailbox::{Producer, note_posted};
use super::share::Share;
use super::state::Shared;
use crate::hub::audience::{Audience, prepare};
use crate::hub::post_error::PostError;
use crate::{Message, Prepared};
use std::sync::Arc;

/// What a broadcast is made through.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// A handle, on a thread that counts as this producer. Only a handle is refused during a
    /// shutdown. What the others broadcast then still goes to the other nodes.
    Handle(Producer),
    Sender(&'a Arc<Share>),
    /// A handler on the worker with this number, which serves its own members itself.
    Peer(usize),
}

/// What has become of a broadcast that was accepted.
#[derive(Default)]
pub struct Posted {
    /// The message as it was framed, unless it has gone nowhere.
    pub prepared: Option<Prepared>,
    pub has_recipients: bool,
    pub is_backplane_congested: bool,
}

impl Shared {
    /// Posts a message to the workers that may have members, and gives it to the backplane. If a
    /// mailbox refuses the message, nobody gets it.
    #[inline]
    pub fn broadcast(
        &self,
        source: Source<'_>,
        audience: &Audience<'_>,
        message: &Message<'_>,
    ) -> Result<Posted, PostError> {
        let (from, share) = match source {
            Source::Handle(from) => (from, None),
            Source::Sender(share) => (Producer::Senders, Some(share)),
            Source::Peer(worker) => (Producer::Worker(worker), None),
        };
        let mut recipients = self.mailboxes.recipients(from, audience);
        if let Source::Peer(worker) = source {
            recipients.remove(worker);
            if recipients.is_empty() && self.settings.backplane.is_none() {
                return Ok(Posted::default());
            }
        }
        let (prepared, has_recipients) = (prepare(audience.key, message), !recipients.is_empty());
        let content = BroadcastAction::Message(prepared.clone());
        match self.mailboxes.send_to_each(share, from, recipients, audience, content) {
            Err(PostError::Stopped) if !matches!(source, Source::Handle(_)) => {}
            outcome => outcome?,
        }
        let is_backplane_congested = self.publish(from, has_recipients, audience, &prepared);
        Ok(Posted { prepared: Some(prepared), has_recipients, is_backplane_congested })
    }

    /// Gives the backplane a broadcast, and says whether that has left the backplane congested. The
    /// broadcast then counts as posted even if no worker has got it.
    fn publish(
        &self,
        from: Producer,
        has_recipients: bool,
        audience: &Audience<'_>,
        message: &Prepared,
    ) -> bool {
        let (mut was_congested, mut is_congested) = (false, false);
        if audience.reaches_other_nodes() {
            self.tell_backplane(|backplane| {
                was_congested = backplane.is_congested();
                backplane.publish(audience.room.as_deref(), message);
                is_congested = backplane.is_congested();
            });
        }
        if is_congested && let Producer::Worker(worker) = from {
            let weight = OVERHEAD + message.message().as_bytes().len();
            if !has_recipients {
                note_posted(from, weight);
            }
            // The message that causes the congestion is no debt, so that one sender of large
            // messages does not make all other connections wait.
            if was_congested {
                self.mailboxes.add_backplane_debt(worker, weight);
            }
        }
        is_congested
    }
}
