//! Rooms that span several servers.

use super::audience::Audience;
use super::post_error::PostError;
use super::shared::letter::Content;
use super::shared::mailbox::{Post, Producer};
use crate::Prepared;
use std::sync::Weak;

/// Carries broadcasts between the nodes that share rooms. `app::Redis` is one.
///
/// The event loops call it, so no method may block, or call back into the server's handle.
pub trait Backplane: Send + Sync + 'static {
    /// Called once, first. What other nodes publish goes to `inlet`.
    fn start(&self, inlet: Inlet);

    /// The room has gained its first member on this node.
    fn subscribe(&self, room: &str);

    /// The room has lost its last member on this node.
    fn unsubscribe(&self, room: &str);

    /// Sends a broadcast to the other nodes, in order, and not back to this one. `None` stands for
    /// everyone.
    fn publish(&self, room: Option<&str>, message: &Prepared);

    /// Whether it reaches its broker now, for the [counters](super::Counters::backplane_up).
    fn is_connected(&self) -> bool {
        true
    }
}

/// Where a [`Backplane`] delivers what other nodes have published.
#[derive(Clone, Debug)]
pub struct Inlet(pub(super) Weak<Post>);

impl Inlet {
    /// Sends `message` to this node's members of `room`, or with `None` to all its connections.
    pub fn deliver(&self, room: Option<&str>, message: &Prepared) -> Result<(), PostError> {
        let audience = room.map_or_else(Audience::everyone, Audience::room);
        let post = self.0.upgrade().ok_or(PostError::Stopped)?;
        post.send_to_all(Producer::Backplane, None, &audience, Content::Message(message.clone()))
    }
}
