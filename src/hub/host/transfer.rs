//! Saving and restoring, for one connection or for a whole hub.

use super::seal::Seal;
use super::{Hub, Worker};
use crate::Time;
use crate::hub::frame_table::FrameTable;
use crate::hub::handler::Handler;
use crate::hub::id::ConnectionId;
use crate::hub::network::Network;
use crate::hub::returning::{RestoreError, SaveError};
use crate::hub::shared::mailbox::Producer;
use crate::hub::worker::context::Context;
use crate::hub::worker::transfer;
use std::any::Any;
use std::io;

/// To move a whole hub without losing a message, a host [halts](Worker::halt) every connection,
/// seals the hub, stops taking turns, [drains the mail](Worker::drain_mail), and then saves.
impl Hub {
    /// See [`Seal`].
    pub fn seal(&self) -> Seal {
        Seal::new(self.0.clone())
    }

    /// A number that stands for all ids that this hub has given out.
    pub fn id_mark(&self) -> u32 {
        self.0.0.generations.highest()
    }

    /// Gives out none of the ids that another hub's [`id_mark`](Self::id_mark) stands for, as saved
    /// states may hold some. Call it before any connection is added.
    pub fn avoid_ids(&self, mark: u32) {
        self.0.0.generations.begin_after(mark);
    }
}

impl<H: Handler, N: Network> Worker<H, N> {
    /// The slots that are in use.
    pub fn slots(&self) -> Vec<usize> {
        self.context.connections.table().slots().collect()
    }

    /// The slot of a connection, if it is one of this worker's.
    pub fn slot_of(&self, id: ConnectionId) -> Option<usize> {
        self.context.connections.table().find(id)
    }

    /// Whether [`save`](Self::save) would say [`SaveError::NotNow`].
    pub fn is_between_saving_points(&self, slot: usize) -> bool {
        transfer::is_between_saving_points(&self.context.connections, slot)
    }

    /// With `true`, reads the connection only up to the next point at which it can be saved, and
    /// holds the input behind that. Its output goes on.
    pub fn halt(&mut self, slot: usize, halted: bool) {
        let connections = &mut self.context.connections;
        if connections.table().get(slot).is_some() {
            connections[slot].set_halted(halted);
            if !halted {
                connections.make_ready(slot);
            }
        }
    }

    /// Carries out the commands in the worker's mailbox and writes output, but reads no transport
    /// and runs no timer. Says whether there was any command. The mailboxes of a sealed hub are
    /// empty when all its workers say no in one round.
    pub fn drain_mail(&mut self, now: Time) -> bool {
        let connections = &mut self.context.connections;
        let _producer =
            connections.shared().mailboxes.act_as(Producer::Worker(connections.worker()));
        connections.begin_turn(now);
        let any = self.inbox.read(&mut self.application, &mut self.context);
        self.context.connections.end_turn();
        any
    }

    /// How many bytes of input and output [`save`](Self::save) would have to copy.
    pub fn unfinished_bytes(&self, slot: usize) -> usize {
        let connections = &self.context.connections;
        connections.table().get(slot).map_or(0, |entry| {
            let waiting = entry.waiting();
            let output =
                connections.outbox().unsent_of(slot) + waiting.map_or(0, |it| it.frames.len());
            entry.connection().buffered() + output
        })
    }

    /// Saves a connection with its handler's state, route, rooms, timers and unsent output. It
    /// stays, until the host calls [`forget`](Self::forget) before the next turn.
    ///
    /// The bytes hold messages in the clear. The transport is the host's to carry.
    pub fn save(&mut self, now: Time, slot: usize) -> Result<Vec<u8>, SaveError> {
        self.context.connections.set_now(now);
        transfer::save(&mut self.application, &mut self.context, slot, None)
    }

    /// Like [`save`](Self::save), for a restart. Frames that the connection may share with others
    /// go into `table`, and the bytes only name them. It also saves a connection that has ended,
    /// if its peer may still be reading the last output.
    pub fn save_with_table(
        &mut self,
        now: Time,
        slot: usize,
        table: &FrameTable,
    ) -> Result<Vec<u8>, SaveError> {
        self.context.connections.set_now(now);
        transfer::save(&mut self.application, &mut self.context, slot, Some(table))
    }

    /// Drops a connection that was saved. Nothing is written, and the handler's `closed` does not
    /// run. [`Network::close`] is called, so the host takes the transport out first.
    pub fn forget(&mut self, slot: usize) {
        if self.context.connections.table().get(slot).is_some() {
            transfer::forget(&mut self.application, &mut self.context, slot);
        }
    }

    /// Like [`add`](Self::add), for a connection that any worker of any hub has saved. Its
    /// transport is neither read nor written before the next turn.
    pub fn restore(
        &mut self,
        now: Time,
        saved: &[u8],
        attach: impl FnOnce(&mut N, usize) -> io::Result<()>,
    ) -> Result<usize, RestoreError> {
        self.restore_with_table(now, saved, &FrameTable::new(), attach)
    }

    /// Like [`restore`](Self::restore), also for the bytes of [`Self::save_with_table`]. They
    /// count as damaged if `table` lacks a frame that they name.
    pub fn restore_with_table(
        &mut self,
        now: Time,
        saved: &[u8],
        table: &FrameTable,
        attach: impl FnOnce(&mut N, usize) -> io::Result<()>,
    ) -> Result<usize, RestoreError> {
        let slot = self.vacancy().map_err(RestoreError::Transport)?;
        self.context.connections.set_now(now);
        let attach = |context: &mut Context| {
            let network: &mut dyn Any = context.connections.network();
            attach(network.downcast_mut().expect("the worker's network"), slot)
        };
        let Self { application, context, .. } = self;
        if transfer::restore(application, context, (slot, saved, table), attach)? {
            self.unreported.push(slot);
        }
        Ok(slot)
    }

    /// Ends a connection that could not move: with 1012 behind what was sent to it, or with 503 if
    /// it has not opened. The 503 for a request that was [handed in](Self::hand_in) goes to
    /// [`Network::answer`].
    pub fn dismiss(&mut self, now: Time, slot: usize) {
        self.dismiss_with_reason(now, slot, "the server is restarting");
    }

    /// Like [`dismiss`](Self::dismiss), when the client should connect again for another `reason`.
    pub fn dismiss_with_reason(&mut self, now: Time, slot: usize, reason: &str) {
        let connections = &mut self.context.connections;
        if connections.table().get(slot).is_some() {
            connections.set_now(now);
            transfer::dismiss(connections, slot, reason);
            self.halt(slot, false);
        }
    }
}
