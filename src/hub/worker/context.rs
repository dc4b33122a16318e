//! All that a handler can act on, which is all of a worker but the handler itself.

use super::connections::Connections;
use super::fanout::{self, Fanout};
use super::{delivery, fuel};
use crate::hub::arrival::Arrival;
use crate::hub::audience::Audience;
use crate::hub::client::{self, Client};
use crate::hub::fault::{Failure, dispose};
use crate::hub::id::ConnectionId;
use crate::hub::post_error::PostError;
use crate::hub::route_info::SharedValue;
use crate::hub::shared::broadcast::Source;
use crate::hub::shared::command::{Action, BroadcastAction};
use crate::hub::shared::mailbox::Producer;
use crate::{CloseCode, Message, Prepared, Time};
use std::sync::atomic::Ordering::Relaxed;

pub struct Context {
    pub connections: Connections,
    fanout: Fanout,
    pub counts: Counts,
}

/// What the worker has counted since it started.
#[derive(Default)]
pub struct Counts {
    pub messages_received: u64,
    pub messages_sent: u64,
    pub bytes_received: u64,
}

impl Context {
    pub fn new(connections: Connections) -> Self {
        Self { connections, fanout: Fanout::default(), counts: Counts::default() }
    }

    /// Records that the handler has accepted the connection.
    pub fn register(&mut self, slot: usize, mut arrival: Arrival) {
        let (shared, entry) = (self.connections.shared(), &self.connections[slot]);
        let details = arrival.take().map(Box::new);
        let Arrival { id, address, socket_address, route, params, .. } = arrival;
        let is_listed = route.is_some() || details.is_some() || shared.lists_all.load(Relaxed);
        let client = is_listed.then(|| {
            let protocol = entry.connection().protocol().map(String::from);
            let connected = shared.origin + self.connections.now().duration_since(Time::ZERO);
            Client::new(client::Entry {
                id,
                address,
                socket_address,
                route,
                params,
                protocol,
                connected,
                details,
            })
        });
        self.list(slot, client);
    }

    /// Counts a connection as open, with its entry in the list of clients if it has one.
    pub fn list(&mut self, slot: usize, client: Option<Client>) {
        let max_message = self.connections[slot].connection().config().max_message();
        self.connections.shared().mailboxes.allow(max_message);
        if let Some(client) = &client {
            self.connections[slot].attach().set_client(client.clone());
            client
                .route_keys()
                .for_each(|key| _ = self.fanout.routes.join(&self.connections, slot, key));
        }
        self.connections.shared().directory().open(client);
        self.fanout.rooms.open(slot);
    }

    /// Undoes [`register`](Self::register), and drops all that the handler has attached since. A
    /// connection that was transferred elsewhere has no close code.
    pub fn unregister(&mut self, slot: usize, code: Option<CloseCode>) {
        self.leave_all(slot);
        self.fanout.rooms.close(slot);
        let id = self.connections.table().id(slot);
        self.connections.shared().directory().close(id, code);
        self.connections.forget_timers(slot);
        let Some(mut attachments) = self.connections[slot].take_attachments() else { return };
        let tag = attachments.tag.take();
        let client = attachments.client();
        for key in client.iter().flat_map(|it| it.route_keys()) {
            self.fanout.routes.leave(&self.connections, slot, key);
        }
        if let Err(failure) = dispose(tag) {
            let route = client.and_then(|it| it.route_info().cloned());
            self.connections.shared().report_on(route, id, failure);
        }
    }

    /// Shows `value` in the connection's entry in the list of clients, and says whether there is
    /// such an entry.
    pub fn publish(&mut self, slot: usize, value: SharedValue) -> bool {
        let Some(client) = self.client(slot).map(|it| it.publishing(value)) else { return false };
        // The attachments keep the old value alive until the directory's lock is released, so that
        // the value's `Drop` does not run under the lock.
        self.connections.shared().directory().list(client.clone());
        self.connections[slot].attach().set_client(client);
        self.connections.spend_for_handler(8 * fuel::EVENT);
        true
    }

    fn client(&self, slot: usize) -> Option<&Client> {
        self.connections[slot].client()
    }

    /// Whether a broadcast to the audience is for this connection too.
    pub fn is_among(&self, slot: usize, audience: &Audience<'_>) -> bool {
        let mut keys = self.client(slot).into_iter().flat_map(Client::route_keys);
        audience.except != Some(self.connections.table().id(slot))
            && audience.room.as_deref().is_none_or(|room| self.is_member(slot, room))
            && audience.route.as_deref().is_none_or(|route| keys.any(|key| **key == *route))
            && fanout::passes_filter(&self.connections, audience, slot)
    }

    fn is_member(&self, slot: usize, room: &str) -> bool {
        let attachments = self.connections[slot].attachments();
        attachments.is_some_and(|it| it.rooms().contains(room))
    }

    /// Adds a connection to a room, and says whether it was not a member before.
    pub fn join(&mut self, slot: usize, room: &str) -> bool {
        let is_new = !self.is_member(slot, room);
        if is_new {
            let name = self.fanout.rooms.join(&self.connections, slot, room);
            self.connections.shared().join(&name, self.connections.table().id(slot));
            self.connections[slot].attach().add_room(name);
            self.connections.spend_for_handler(8 * fuel::EVENT);
        }
        is_new
    }

    /// Takes a connection out of a room, and says whether it was a member.
    pub fn leave(&mut self, slot: usize, room: &str) -> bool {
        let attachments = self.connections[slot].attachments_mut();
        let was_member = attachments.is_some_and(|it| it.remove_room(room));
        if was_member {
            self.fanout.rooms.leave(&self.connections, slot, room);
            self.connections.shared().leave(room, self.connections.table().id(slot));
            self.connections.spend_for_handler(8 * fuel::EVENT);
        }
        was_member
    }

    pub fn leave_all(&mut self, slot: usize) {
        while let Some(attachments) = self.connections[slot].attachments()
            && let Some(room) = attachments.rooms().first().cloned()
        {
            self.leave(slot, &room);
        }
    }

    /// Applies an action to one of this worker's connections. A stale id reaches nobody.
    pub fn apply(&mut self, id: ConnectionId, action: Action) {
        let Some(slot) = self.connections.table().find(id) else { return };
        match action {
            Action::Send(key, message) => self.deliver(slot, key, &message),
            Action::Close(code, reason) => {
                delivery::close(&mut self.connections, slot, code, &reason);
            }
            Action::Fail(code, reason) => {
                let (connection, mut output) = self.connections.select(slot);
                let _ = connection.fail(code, &reason, &mut output);
            }
            // A request that is not decided yet cannot join, as nothing would take it out of the
            // room if it were refused.
            Action::Join(room) if self.connections[slot].connection().is_open() => {
                self.connections.select(slot);
                self.join(slot, &room);
            }
            Action::Leave(room) => {
                self.connections.select(slot);
                self.leave(slot, &room);
            }
            // The inbox itself passes a notification to the handler.
            Action::Join(_) | Action::Notify(_) => {}
        }
    }

    /// Sends another's message to one of this worker's connections.
    pub fn deliver(&mut self, slot: usize, key: Option<u64>, message: &Message<'_>) {
        self.connections.owe_writes(1, message.as_bytes().len());
        self.counts.messages_sent +=
            u64::from(delivery::send(&mut self.connections, slot, key, message));
    }

    /// Passes an action from the connection in `slot` to the worker that has the connection `id`.
    pub fn post_action(
        &mut self,
        slot: usize,
        id: ConnectionId,
        action: Action,
    ) -> Result<(), PostError> {
        if id.thread() == self.connections.worker() {
            self.apply(id, action);
            return Ok(());
        }
        let from = Producer::Worker(self.connections.worker());
        let outcome = self.connections.shared().mailboxes.send(from, id, action);
        self.charge_post(slot);
        // Everyone is being closed, so the action would have reached nobody.
        if outcome == Err(PostError::Stopped) { Ok(()) } else { outcome }
    }

    /// Passes on a broadcast from the connection in `slot`: to the other workers' mailboxes, to the
    /// backplane for other servers, and then to this worker's members. If a mailbox refuses the
    /// broadcast, nobody gets it.
    pub fn broadcast(
        &mut self,
        slot: usize,
        audience: &Audience<'_>,
        message: &Message<'_>,
    ) -> Result<(), PostError> {
        let shared = self.connections.shared();
        let may_travel = shared.mailboxes.workers() > 1 || shared.settings.backplane.is_some();
        let prepared = if may_travel { self.pass_on(slot, audience, message)? } else { None };
        let reached =
            self.fanout.broadcast(&mut self.connections, audience, message, prepared.as_ref());
        self.counts.messages_sent += reached as u64;
        Ok(())
    }

    /// Gives a broadcast to the other workers that have members, and to the backplane. Returns the
    /// message as it was framed for them, if there are any.
    fn pass_on(
        &mut self,
        slot: usize,
        audience: &Audience<'_>,
        message: &Message<'_>,
    ) -> Result<Option<Prepared>, PostError> {
        let source = Source::Peer(self.connections.worker());
        let outcome = self.connections.shared().broadcast(source, audience, message);
        let posted = outcome.inspect_err(|_| self.charge_post(slot))?;
        if posted.has_recipients {
            self.charge_post(slot);
        } else if posted.is_backplane_congested {
            self.connections.note_post(slot);
        }
        Ok(posted.prepared)
    }

    /// Charges the connection in `slot` for a post to another worker.
    fn charge_post(&mut self, slot: usize) {
        self.connections.spend_for_handler(8 * fuel::EVENT);
        self.connections.note_post(slot);
    }

    /// Carries out what another thread has asked for an audience.
    pub fn apply_to_audience(&mut self, audience: &Audience<'_>, content: &BroadcastAction) {
        let connections = &mut self.connections;
        match content {
            BroadcastAction::Message(it) => {
                let reached = self.fanout.broadcast(connections, audience, &it.message(), Some(it));
                self.counts.messages_sent += reached as u64;
            }
            BroadcastAction::Close(code, reason) => {
                self.fanout.close(connections, audience, *code, reason)
            }
        }
    }

    /// Tells the observer of a failure on a connection.
    pub fn report(&self, slot: usize, failure: Failure) {
        self.connections.shared().report(self.connections.table().id(slot), failure);
    }

    /// Closes a connection for the application's fault.
    pub fn fault(&mut self, slot: usize, failure: Failure) {
        self.report(slot, failure);
        let (connection, mut output) = self.connections.select(slot);
        let _ = connection.fail(CloseCode::INTERNAL_ERROR, "internal error", &mut output);
    }

    /// Makes the totals visible to handles.
    pub fn publish_totals(&self) {
        let Counts { messages_received, messages_sent, bytes_received } = self.counts;
        let connections = &self.connections;
        let (bytes_sent, slowed) =
            (connections.outbox().traffic().bytes, connections.slowed_count() as u64);
        let replaced = connections.outbox().replaced();
        let totals =
            [messages_received, messages_sent, bytes_received, bytes_sent, slowed, replaced];
        for (published, total) in
            connections.shared().totals[connections.worker()].0.iter().zip(totals)
        {
            published.store(total, Relaxed);
        }
    }
}

impl Drop for Context {
    /// A worker that is dropped before it has finished still has connections.
    fn drop(&mut self) {
        for slot in self.connections.table().slots().collect::<Vec<_>>() {
            let attachments = self.connections[slot].take_attachments();
            let _ = dispose(attachments);
        }
    }
}
