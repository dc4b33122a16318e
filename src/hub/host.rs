//! The boundary between the hub and the event loop that hosts it.
//!
//! A host makes a [`Hub`], and for each of its threads or tasks a [`Worker`] with a [`Network`] of
//! transports. It then repeats three steps:
//!
//! 1. Wait until a transport is ready, the worker's [deadline](Worker::deadline) has come, or the
//!    waker that it gave to the hub is woken.
//! 2. [Add](Worker::add) new transports, or [hand in](Worker::hand_in) requests that its own HTTP
//!    stack has read.
//! 3. Run a [turn](Worker::turn), with the time and what is ready.
//!
//! The mio [server](crate::server) and the [test host](crate::testing) use nothing else.

mod seal;
mod transfer;

pub use super::frame_table::FrameTable;
pub use super::network::{Network, Readiness, Received};
pub use super::returning::{RestoreError, SaveError};
pub use seal::Seal;

use super::counters::Counters;
use super::fault::Contained;
use super::handle::Handle;
use super::handler::Handler;
use super::id::ConnectionId;
use super::settings::Settings;
use super::shared::mailbox::{Producer, QueuedCommand};
use super::shared::state::Shared;
use super::worker::admission::PendingRequest;
use super::worker::application::Application;
use super::worker::connections::Connections;
use super::worker::context::Context;
use super::worker::inbox::Inbox;
use super::worker::read_state::ReadBuffer;
use super::worker::serve::ServeTask;
use super::worker::{alarms, fuel};
use crate::Time;
use crate::handshake::Request;
use std::any::Any;
use std::marker::PhantomData;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;
use std::task::Waker;
use std::time::Duration;
use std::time::Instant;
use std::{fmt, io};

/// What the workers of one server share: rooms, limits, and the way to each other.
#[derive(Clone, Debug)]
pub struct Hub(Handle);

/// The place of one worker in a [`Hub`]. It can be sent to the thread that will run the worker.
#[derive(Debug)]
pub struct Seat {
    handle: Handle,
    number: usize,
    mailbox: Receiver<QueuedCommand>,
}

impl Hub {
    /// A hub with one seat for each waker. That waker is woken, from any thread, when its worker
    /// needs a turn. All workers' [`Time`] must count from this call.
    ///
    /// # Panics
    /// Unless there are 1 to 256 wakers.
    pub fn new(settings: Settings, wakers: impl IntoIterator<Item = Waker>) -> (Self, Vec<Seat>) {
        let (hub, seats) = Self::with_seats(settings, wakers);
        hub.0.0.start_backplane();
        (hub, seats)
    }

    /// Like [`new`](Self::new), for a hub that takes over another's connections. It does not use
    /// its backplane before [`start_backplane`](Self::start_backplane).
    pub fn successor(
        settings: Settings,
        wakers: impl IntoIterator<Item = Waker>,
    ) -> (Self, Vec<Seat>) {
        let (hub, seats) = Self::with_seats(settings, wakers);
        hub.0.0.mailboxes.presence.expect_restores();
        (hub, seats)
    }

    fn with_seats(
        settings: Settings,
        wakers: impl IntoIterator<Item = Waker>,
    ) -> (Self, Vec<Seat>) {
        let wakers: Vec<_> = wakers.into_iter().collect();
        let count = wakers.len();
        assert!((1..=ConnectionId::MAX_THREADS).contains(&count), "a hub with {count} workers");
        let (shared, mailboxes) = Shared::new(settings, wakers);
        let handle = Handle(shared);
        let seat = |(number, mailbox)| Seat { handle: handle.clone(), number, mailbox };
        let seats = mailboxes.into_iter().enumerate().map(seat).collect();
        (Self(handle), seats)
    }

    /// A handle for other threads. Asking for one makes the hub keep its
    /// [list of clients](Handle::clients), which costs memory for each connection.
    pub fn handle(&self) -> Handle {
        self.0.0.lists_all.store(true, Relaxed);
        self.0.clone()
    }

    /// See [`Handle::counters`].
    pub fn counters(&self) -> Counters {
        self.0.counters()
    }

    /// See [`Handle::shutdown`].
    pub fn shutdown(&self) {
        self.0.shutdown();
    }

    /// Whether it has been told to shut down.
    pub fn is_stopping(&self) -> bool {
        self.0.0.mailboxes.is_stopping()
    }

    /// Starts the backplane of a [successor](Self::successor). Call it when the old hub is sealed
    /// and flushed, and before the first connection is restored.
    pub fn start_backplane(&self) {
        self.0.0.mailboxes.presence.expect_restores();
        self.0.0.start_backplane();
    }

    /// Has the backplane [shorten its backlog](super::Backplane::prepare_flush). It blocks. Call it
    /// before a restart, while the workers still serve.
    pub fn prepare_flush(&self, patience: Duration) {
        self.0.0.tell_backplane(|backplane| backplane.prepare_flush(patience));
    }

    /// [Flushes](super::Backplane::flush) the backplane, if there is one. It blocks.
    pub fn flush(&self, patience: Duration) {
        self.0.0.tell_backplane(|backplane| backplane.flush(patience));
    }
}

/// One thread's or task's connections, and its handler. It is `Send` if the handler and its
/// states are. Dropping it closes its transports without a word.
pub struct Worker<H: Handler, N> {
    application: Application<H>,
    context: Context,
    inbox: Inbox,
    buffer: ReadBuffer,
    /// Restored slots that the next turn looks at as if they were reported.
    unreported: Vec<usize>,
    network: PhantomData<N>,
}

impl<H: Handler, N: Network> Worker<H, N> {
    /// Takes a seat, with no connections yet.
    pub fn new(Seat { handle, number, mailbox }: Seat, handler: H, network: N) -> Self {
        Self {
            application: Application::new(handler, handle.0.settings.config.clone()),
            inbox: Inbox::new(mailbox, handle.0.mailboxes.workers()),
            context: Context::new(Connections::new(number, handle, Box::new(network))),
            buffer: ReadBuffer::default(),
            unreported: Vec::new(),
            network: PhantomData,
        }
    }

    /// The network that it was made with.
    pub fn network(&mut self) -> &mut N {
        let network: &mut dyn Any = self.context.connections.network();
        network.downcast_mut().expect("the network that the worker was made with")
    }

    /// Takes in a transport that was just accepted, which `attach` must put at the given slot of
    /// the network. Slots are small numbers, fit to index a vector. The worker reads from it after
    /// the first report that it is readable.
    ///
    /// It fails if `attach` does, or if the worker is full or stopping.
    pub fn add(
        &mut self,
        now: Time,
        attach: impl FnOnce(&mut N, usize) -> io::Result<()>,
    ) -> io::Result<usize> {
        let slot = self.vacancy()?;
        attach(self.network(), slot)?;
        self.context.connections.set_now(now);
        self.context.connections.add(slot, &self.application.config);
        Ok(slot)
    }

    /// Like [`add`](Self::add), for an upgrade request that the host's own HTTP stack has read.
    /// Admission finds `value` with [`Arrival::get`](super::Arrival::get).
    ///
    /// The decision goes to [`Network::answer`], during this call or in a later turn. Until the
    /// stack has sent an acceptance and given up the stream, the transport should act as one that
    /// has nothing to read and no room to write.
    pub fn hand_in(
        &mut self,
        now: Time,
        request: Request,
        value: impl Any + Send,
        attach: impl FnOnce(&mut N, usize) -> io::Result<()>,
    ) -> io::Result<usize> {
        let value = Contained::new(Box::new(value) as _);
        let slot = self.add(now, attach)?;
        let Self { application, context, .. } = self;
        let connections = &mut context.connections;
        let _producer =
            connections.shared().mailboxes.act_as(Producer::Worker(connections.worker()));
        connections.begin_turn(now);
        connections.begin_task(Some(slot));
        connections.select(slot);
        PendingRequest { application, context, slot }.hand_in(request, value);
        context.connections.end_task(Some(slot));
        context.connections.end_turn();
        Ok(slot)
    }

    /// Serves the slots that are reported, then those with work left, then those that have not
    /// opened, then mail and timers, and writes what all of that has sent. Each of these stops at a
    /// bound on its work, so a turn is short and the [deadline](Self::deadline) may be at once.
    pub fn turn(&mut self, now: Time, reports: impl IntoIterator<Item = (usize, Readiness)>) {
        let Self { application, context, inbox, buffer, unreported, .. } = self;
        let (mailboxes, number) =
            (&context.connections.shared().mailboxes, context.connections.worker());
        let _producer = mailboxes.act_as(Producer::Worker(number));
        let began = context.connections.shared().settings.times_turns.then(Instant::now);
        // The wake-up flag is cleared first, so that whatever the turn may miss wakes the worker
        // again.
        let woken = mailboxes.take_wake(number);
        context.connections.begin_turn(now);

        while let Some(slot) = unreported.pop() {
            context.connections.report(slot, Readiness::READABLE | Readiness::WRITABLE);
        }
        let left_over = context.connections.ready_count();
        let until = context.connections.spent() + fuel::KIND;
        for (slot, readiness) in reports {
            match context.connections.report(slot, readiness) {
                true if context.connections.is_in_handshake(slot) => {
                    context.connections.queue_handshake(slot);
                }
                true if context.connections.spent() < until => {
                    ServeTask { application, context, slot }.run(buffer);
                }
                true => context.connections.make_ready(slot),
                false => {}
            }
        }
        let until = context.connections.spent() + fuel::KIND;
        for _ in 0..left_over {
            if context.connections.spent() >= until {
                break;
            } else if let Some(slot) = context.connections.next_ready() {
                ServeTask { application, context, slot }.run(buffer);
            }
        }
        if context.connections.has_handshakes() {
            serve_handshakes(application, context, buffer);
        }
        if woken {
            context.connections.check_budget();
        }
        if woken || inbox.has_commands_set_aside() {
            inbox.read(application, context);
        }
        if context.connections.timers().next().is_some_and(|time| time <= now) {
            alarms::run(application, context, buffer);
        }
        context.connections.end_turn();
        context.publish_totals();
        if let Some(began) = began {
            context.connections.shared().totals[number].1.record(began.elapsed());
        }
    }

    /// When the next turn is due, if nothing is reported and the waker is not woken before.
    pub fn deadline(&self) -> Option<Time> {
        let connections = &self.context.connections;
        let busy = connections.has_work() || self.inbox.has_commands_set_aside();
        if busy { Some(connections.now()) } else { connections.timers().next() }
    }

    /// Whether the hub's connections have freed much of their memory since any worker last said
    /// so. A host asks about once a second, and then has its allocator return free pages.
    pub fn take_memory_freed(&mut self) -> bool {
        self.context.connections.shared().ledger.take_fall()
    }

    /// Whether it has been told to shut down. The host should stop accepting.
    pub fn is_stopping(&self) -> bool {
        self.inbox.is_stopping()
    }

    /// Whether it has shut down, and needs no more turns.
    pub fn is_finished(&self) -> bool {
        self.is_stopping() && self.context.connections.table().is_empty()
    }

    fn vacancy(&self) -> io::Result<usize> {
        let vacancy = self.context.connections.table().vacancy().filter(|_| !self.is_stopping());
        vacancy.ok_or_else(|| io::Error::other("the worker is full or stopping"))
    }
}

/// Serves connections whose request has yet to come, within one share of fuel for all of them. A
/// share for each would bound nothing, as a TLS handshake does all its work in one read.
#[inline(never)]
fn serve_handshakes<H: Handler>(
    application: &mut Application<H>,
    context: &mut Context,
    buffer: &mut ReadBuffer,
) {
    let until = context.connections.spent() + fuel::KIND;
    while context.connections.has_handshakes() && context.connections.spent() < until {
        if let Some(slot) = context.connections.next_handshake() {
            ServeTask { application, context, slot }.run(buffer);
            context.connections.spend_for_transports();
        }
    }
}

impl<H: Handler, N> fmt::Debug for Worker<H, N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Worker");
        fields.field("number", &self.context.connections.worker()).finish_non_exhaustive()
    }
}
