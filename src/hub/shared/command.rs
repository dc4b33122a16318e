//! What can be asked of a worker from another thread.

use super::ledger::{Account, Charge};
use crate::handshake::Response;
use crate::hub::audience::Audience;
use crate::hub::fault::{Contained, Result};
use crate::hub::id::ConnectionId;
use crate::hub::peer::Peer;
use crate::{CloseCode, Message, Prepared};
use std::any::Any;
use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

/// What a command counts for besides its payload.
pub const OVERHEAD: usize = 288;
/// What a broadcast takes in each mailbox's queue, which grows by doubling.
const PER_MAILBOX: usize = 160;

/// A value of the application's.
pub type Value = Contained<Box<dyn Any + Send>>;

/// A closure of the application's, for one connection.
pub type Work = Contained<Box<dyn FnOnce(&mut Peer) -> Result + Send>>;

/// One item in a mailbox. The contents are boxed, as a mailbox may have very many items.
pub enum Command {
    To(ConnectionId, Box<(Action, Charge)>),
    ToAll(Arc<Broadcast>),
    Answer(ConnectionId, Box<(u64, Answer)>),
    /// The token of a connection's waker, and the flag that keeps that waker from sending another
    /// command.
    Wake(ConnectionId, Box<(u64, Arc<AtomicBool>)>),
    Call(ConnectionId, Work),
    /// One of a connection's pauses has ended.
    Resume(ConnectionId),
    Shutdown,
}

/// What a command does to one connection.
pub enum Action {
    /// A message, with its key if it has one.
    Send(Option<u64>, Message<'static>),
    Fail(CloseCode, String),
    Close(CloseCode, String),
    Join(String),
    Leave(String),
    /// A value for the connection's handler.
    Notify(Value),
}

/// A command for an audience. All workers share one copy.
///
/// One thread allocates it and another frees it. glibc frees up to 120 bytes without the lock that
/// the first thread needs, so it is kept that small.
pub struct Broadcast {
    audience: KeptAudience,
    pub content: BroadcastAction,
    pub weight: usize,
    _charge: Charge,
}

/// An audience that borrows nothing, and is small in the usual case.
enum KeptAudience {
    /// It has no route, filter or report.
    Simple {
        room: Option<Box<str>>,
        except: Option<ConnectionId>,
        key: Option<u64>,
    },
    Other(Box<Audience<'static>>),
}

pub enum BroadcastAction {
    Message(Prepared),
    Close(CloseCode, Box<str>),
}

/// The decision on a deferred request.
pub enum Answer {
    Resume(Value),
    Refuse(Response),
    Close(CloseCode, String),
}

impl Command {
    /// Whether carrying it out may add a connection to a room or a route, directly or through the
    /// handler.
    pub fn may_join(&self) -> bool {
        match self {
            Self::To(_, action) => matches!(action.0, Action::Join(_) | Action::Notify(_)),
            Self::Answer(..) | Self::Call(..) => true,
            Self::ToAll(_) | Self::Wake(..) | Self::Resume(_) | Self::Shutdown => false,
        }
    }
}

impl Action {
    /// Roughly the memory that the action keeps alive.
    pub fn weight(&self) -> usize {
        OVERHEAD
            + match self {
                Self::Send(_, message) => message.heap_size().max(message.as_bytes().len()),
                Self::Close(_, text)
                | Self::Fail(_, text)
                | Self::Join(text)
                | Self::Leave(text) => text.len(),
                Self::Notify(value) => size_of_val(&***value),
            }
    }
}

impl Broadcast {
    pub fn new(
        audience: &Audience<'_>,
        content: BroadcastAction,
        account: &Arc<Account>,
        copies: usize,
    ) -> Arc<Self> {
        let payload = match &content {
            BroadcastAction::Message(message) => message.message().as_bytes().len(),
            BroadcastAction::Close(_, reason) => reason.len(),
        };
        let name = audience.room.as_ref().or(audience.route.as_ref()).map_or(0, |name| name.len());
        let weight = OVERHEAD + name + payload;
        let charge = Charge::new(account, weight + copies * PER_MAILBOX);
        let audience = match *audience {
            Audience { ref room, route: None, except, key, filter: None, report: None } => {
                KeptAudience::Simple { room: room.as_deref().map(Box::from), except, key }
            }
            _ => KeptAudience::Other(Box::new(audience.to_static())),
        };
        Arc::new(Self { audience, content, weight, _charge: charge })
    }

    #[inline]
    pub fn audience(&self) -> Cow<'_, Audience<'_>> {
        match self.audience {
            KeptAudience::Simple { ref room, except, key } => {
                let room = room.as_deref().map(Cow::Borrowed);
                Cow::Owned(Audience { room, except, key, ..Audience::everyone() })
            }
            KeptAudience::Other(ref audience) => Cow::Borrowed(audience),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_broadcast_and_its_two_counts_are_freed_without_a_lock() {
        assert!(size_of::<Broadcast>() + 2 * size_of::<usize>() <= 120);
    }
}
