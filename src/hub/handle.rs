//! Reaching a server from outside its loops.

use super::audience::Audience;
use super::client::Client;
use super::counters::Counters;
use super::fault::{Contained, guarded};
use super::id::ConnectionId;
use super::post_error::{PostError, sendable};
use super::route_info::RouteInfo;
use super::shared::broadcast::Source;
use super::shared::command::{Action, BroadcastAction};
use super::shared::mailbox::Producer;
use super::shared::state::Shared;
use crate::{CloseCode, Message};
use std::any::Any;
use std::sync::Arc;

/// A way to reach a server's connections from any thread. It is cheap to clone, and never waits
/// for a loop.
///
/// What one thread sends arrives in its order. An id whose connection has closed reaches nobody.
/// Counts and lists are of this node alone.
#[derive(Clone, Debug)]
pub struct Handle(pub(super) Arc<Shared>);

impl Handle {
    /// Sends a message to one connection. If it is over that one's own size limit, the
    /// [observer](super::Settings::with_observer) is told instead.
    pub fn send<'m>(
        &self,
        id: ConnectionId,
        message: impl Into<Message<'m>>,
    ) -> Result<(), PostError> {
        self.post_message(id, None, message.into())
    }

    /// Like [`send`](Self::send), but the message takes the place of an unsent one with its
    /// [key](crate::Prepared::keyed).
    pub fn send_keyed<'m>(
        &self,
        id: ConnectionId,
        key: u64,
        message: impl Into<Message<'m>>,
    ) -> Result<(), PostError> {
        self.post_message(id, Some(key), message.into())
    }

    /// Sends a message to many. A recipient whose own size limit is lower misses it.
    ///
    /// Outside the loops, a broadcast for other nodes too fails with [`PostError::Full`] while the
    /// backplane is [congested](super::Backplane::is_congested).
    pub fn broadcast<'m>(
        &self,
        audience: Audience<'_>,
        message: impl Into<Message<'m>>,
    ) -> Result<(), PostError> {
        let message = message.into();
        if !self.0.may_be_taken(message.as_bytes().len()) {
            return Err(PostError::TooBig);
        }
        let (mailboxes, from) = (&self.0.mailboxes, self.0.mailboxes.caller());
        if from == Producer::Outside
            && audience.reaches_other_nodes()
            && self.0.is_backplane_congested()
            && !mailboxes.is_stopping()
        {
            return Err(PostError::Full);
        }
        self.0.broadcast(Source::Handle(from), &audience, &message).map(drop)
    }

    /// Begins to close one connection, behind what was sent to it.
    pub fn close(&self, id: ConnectionId, code: CloseCode, reason: &str) -> Result<(), PostError> {
        self.post_action(id, Action::Close(sendable(code)?, reason.into()))
    }

    /// Throws a client out: as [`close`](Self::close), but no more of its messages are delivered,
    /// and it cannot put the end off. See [`Connection::fail`](crate::Connection::fail).
    pub fn fail(&self, id: ConnectionId, code: CloseCode, reason: &str) -> Result<(), PostError> {
        self.post_action(id, Action::Fail(sendable(code)?, reason.into()))
    }

    /// Begins to close every open connection. The server goes on accepting new ones.
    pub fn close_all(&self, code: CloseCode, reason: &str) -> Result<(), PostError> {
        self.close_many(Audience::everyone(), code, reason)
    }

    /// Begins to close this node's part of an audience, such as [one route](Audience::route).
    pub fn close_many(
        &self,
        audience: Audience<'_>,
        code: CloseCode,
        reason: &str,
    ) -> Result<(), PostError> {
        let close = BroadcastAction::Close(sendable(code)?, reason.into());
        self.0.mailboxes.send_to_all(self.0.mailboxes.caller(), &audience, close)
    }

    /// Has an open connection join a room. It gets what this thread broadcasts there afterwards.
    pub fn join(&self, id: ConnectionId, room: &str) -> Result<(), PostError> {
        self.post_action(id, Action::Join(room.into()))
    }

    /// Has a connection leave a room.
    pub fn leave(&self, id: ConnectionId, room: &str) -> Result<(), PostError> {
        self.post_action(id, Action::Leave(room.into()))
    }

    /// Passes a value to [`Handler::notified`](super::Handler::notified) for one connection. Only
    /// its own size counts towards the mailbox's limit, not what it points to.
    pub fn notify(&self, id: ConnectionId, value: impl Any + Send) -> Result<(), PostError> {
        self.post_action(id, Action::Notify(Contained::new(Box::new(value))))
    }

    /// Stops accepting and closes everyone with 1001, behind what was sent before. The server's
    /// `run` returns when all have closed, which takes at most the close timeout.
    pub fn shutdown(&self) {
        self.0.mailboxes.shutdown();
    }

    /// How many connections are open.
    pub fn count(&self) -> usize {
        self.0.directory().open_count()
    }

    /// The open connections, by id.
    ///
    /// The list costs memory for each connection, so a server keeps it only for connections
    /// that have a route or [details](super::Arrival::list_query), or for all
    /// once [`Server::handle`](crate::server::Server::handle) was called.
    pub fn clients(&self) -> Vec<Client> {
        self.0.directory().clients().cloned().collect()
    }

    /// One entry of the [list of clients](Self::clients), without a copy of the list.
    pub fn client(&self, id: ConnectionId) -> Option<Client> {
        self.0.directory().client(id).cloned()
    }

    /// The open connections of the route with this name or pattern, by id.
    pub fn route_clients(&self, key: &str) -> Vec<Client> {
        let directory = self.0.directory();
        let ids = directory.on_route(key).into_iter().flatten();
        ids.filter_map(|&id| directory.client(id).cloned()).collect()
    }

    /// How many connections the route with this name or pattern has.
    pub fn route_count(&self, key: &str) -> usize {
        self.0.directory().on_route(key).map_or(0, |ids| ids.len())
    }

    /// The rooms that have members, by name.
    pub fn rooms(&self) -> Vec<String> {
        self.0.directory().rooms().map(String::from).collect()
    }

    /// The members of a room, by id.
    pub fn members(&self, room: &str) -> Vec<ConnectionId> {
        self.0.directory().members(room).into_iter().flatten().copied().collect()
    }

    /// How many members a room has.
    pub fn member_count(&self, room: &str) -> usize {
        self.0.directory().members(room).map_or(0, |members| members.len())
    }

    /// The totals.
    pub fn counters(&self) -> Counters {
        self.0.counters()
    }

    /// Runs `work`, which is done for a connection outside its handler, such as in a task. If it
    /// fails or panics, the [observer](super::Settings::with_observer) is told, with this id and
    /// route. The connection is not closed, and may have ended already.
    ///
    /// As from a handler, a [`SendError::NotOpen`](crate::SendError::NotOpen) is no fault.
    pub fn run_guarded(
        &self,
        id: ConnectionId,
        route: Option<RouteInfo>,
        work: impl FnOnce() -> super::fault::Result,
    ) {
        match guarded(work) {
            Err(failure) if !failure.is_harmless() => self.0.report_on(route, id, failure),
            _ => {}
        }
    }

    fn post_message(
        &self,
        id: ConnectionId,
        key: Option<u64>,
        message: Message<'_>,
    ) -> Result<(), PostError> {
        if !self.0.mailboxes.allows(message.as_bytes().len()) {
            return Err(PostError::TooBig);
        }
        self.post_action(id, Action::Send(key, message.into_owned()))
    }

    fn post_action(&self, id: ConnectionId, action: Action) -> Result<(), PostError> {
        self.0.mailboxes.send(self.0.mailboxes.caller(), id, action)
    }
}
