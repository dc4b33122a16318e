//! The test host's event loop, and the memory that stands in for sockets.
//!
//! A client writes to its [`Pipe`]. Each turn of the [`Simulation`] runs the clients, reports the
//! pipes that have bytes to the worker, and lets the worker read and write them through [`Memory`].

use crate::hub::host::{FrameTable, Hub, Network, Readiness, Received, Worker};
use crate::hub::{Handle, Handler, Settings};
use crate::{Connection, Event, Input, Time, Transport};
use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::io::{self, IoSlice, Read};
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Wake;
use std::time::Duration;

/// How much the transport holds for a client that does not read.
const WINDOW: usize = 64 * 1024;

/// A transport, and the client at its far end.
#[derive(Default)]
pub(super) struct Pipe {
    pub connection: Option<Connection>,
    pub output: Vec<u8>,
    pub events: VecDeque<Event<'static>>,
    pub to_server: VecDeque<u8>,
    pub to_client: VecDeque<u8>,
    pub stalled: bool,
    pub hung_up: bool,
    /// The server has written something.
    answered: bool,
    /// The server will send no more.
    pub finished: bool,
    /// The server has been told of the hang-up.
    reported: bool,
}

impl Pipe {
    /// Runs the client, and says whether it has read anything.
    pub fn step(&mut self, now: Time) -> bool {
        let Some(connection) = &mut self.connection else { return false };
        let reads = !self.stalled && !self.to_client.is_empty();
        if !self.stalled {
            if self.finished {
                connection.receive_eof();
            }
            let mut input = Input::new(self.to_client.make_contiguous());
            while let Some(event) = connection.receive(&mut input, &mut self.output, now) {
                self.events.push_back(event.into_owned());
            }
            self.to_client.clear();
        }
        self.to_server.extend(self.output.drain(..));
        self.hung_up |= connection.transport(&self.output) != Transport::Keep;
        reads
    }
}

/// A [`Pipe`] that the network and the test's client share.
#[derive(Clone)]
pub(super) struct SharedPipe(Arc<Mutex<Pipe>>);

impl SharedPipe {
    pub fn lock(&self) -> MutexGuard<'_, Pipe> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
struct Memory(BTreeMap<usize, SharedPipe>);

impl Memory {
    fn attach(&mut self, slot: usize, pipe: &SharedPipe) -> io::Result<()> {
        self.0.insert(slot, pipe.clone());
        Ok(())
    }
}

struct ChannelWaker(Sender<()>);

impl Wake for ChannelWaker {
    fn wake(self: Arc<Self>) {
        let _ = self.0.send(());
    }
}

impl Network for Memory {
    fn read(&mut self, slot: usize, buffer: &mut [u8]) -> io::Result<Received> {
        let mut pipe = self.0[&slot].lock();
        Ok(match pipe.to_server.read(buffer)? {
            0 if pipe.hung_up => Received::Eof,
            0 => Received::All(0),
            len => Received::Some(len),
        })
    }

    fn write(&mut self, slot: usize, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let mut pipe = self.0[&slot].lock();
        // A client that reads keeps up with any amount.
        let mut space =
            if pipe.stalled { WINDOW.saturating_sub(pipe.to_client.len()) } else { usize::MAX };
        let before = space;
        pipe.answered = true;
        for slice in slices {
            let taken = &slice[..slice.len().min(space)];
            pipe.to_client.extend(taken);
            space -= taken.len();
        }
        Ok(before - space)
    }

    fn half_close(&mut self, slot: usize) {
        self.0[&slot].lock().finished = true;
    }

    fn close(&mut self, slot: usize) {
        if let Some(pipe) = self.0.remove(&slot) {
            pipe.lock().finished = true;
        }
    }

    fn in_flight(&self, slot: usize) -> usize {
        self.0[&slot].lock().to_client.len()
    }

    fn address(&mut self, slot: usize) -> io::Result<SocketAddr> {
        Ok((Ipv4Addr::LOCALHOST, 49_152 + (slot % 16_384) as u16).into())
    }
}

/// The simulation that a test host and its clients share. A restart replaces the box.
pub(super) type SharedSimulation = Rc<RefCell<Box<dyn AnySimulation>>>;

/// A [`Simulation`] whose handler's type is hidden.
pub(super) trait AnySimulation {
    fn now(&self) -> Time;
    fn handle(&self) -> Handle;
    fn open(&mut self, connection: Option<(Connection, Vec<u8>)>) -> SharedPipe;
    fn advance(&mut self, duration: Duration);
    /// Runs the server until nothing is left to do, without moving the clock.
    fn run(&mut self) {
        self.advance(Duration::ZERO);
    }
    /// Waits until the request on `pipe` is no longer deferred.
    fn await_decision(&mut self, pipe: &SharedPipe);
    fn hand_over(&mut self, successor: &mut dyn AnySimulation);
    /// Goes on from another simulation's time and ids.
    fn continue_from(&mut self, now: Time, id_mark: u32);
    /// Restores a saved connection on `pipe`, and says whether that worked.
    fn restore(&mut self, saved: &[u8], table: &FrameTable, pipe: &SharedPipe) -> bool;
}

pub(super) struct Simulation<H: Handler> {
    worker: Worker<H, Memory>,
    hub: Hub,
    handle: Handle,
    now: Time,
    wakes: Receiver<()>,
    panics: Receiver<String>,
}

impl<H: Handler> Simulation<H> {
    pub fn new(handler: H, settings: Settings) -> Self {
        let ((wake, wakes), (panicked, panics)) = (channel(), channel());
        let settings = settings.with_added_observer(move |fault| {
            if fault.is_panic() {
                let _ = panicked.send(fault.to_string());
            }
        });
        let (hub, mut seats) = Hub::new(settings, [Arc::new(ChannelWaker(wake)).into()]);
        let worker = Worker::new(seats.remove(0), handler, Memory::default());
        Self { worker, handle: hub.handle(), hub, now: Time::ZERO, wakes, panics }
    }

    /// Runs the clients and one turn of the worker, and says whether anything happened.
    fn turn(&mut self) -> bool {
        let mut busy = self.worker.deadline().is_some_and(|deadline| deadline <= self.now);
        let mut reports = Vec::new();
        for (&slot, pipe) in &self.worker.network().0 {
            let mut pipe = pipe.lock();
            let has_read = pipe.step(self.now);
            let hung_up = pipe.hung_up && !std::mem::replace(&mut pipe.reported, true);
            let readable = !pipe.to_server.is_empty();
            if has_read || readable || hung_up {
                let input = Readiness::READABLE.when(readable) | Readiness::HUNG_UP.when(hung_up);
                reports.push((slot, Readiness::WRITABLE | input));
            }
            busy |= has_read || hung_up;
        }
        busy |= self.wakes.try_iter().count() > 0;
        self.worker.turn(self.now, reports);
        if let Ok(message) = self.panics.try_recv() {
            panic!("{message}");
        }
        busy || self.worker.deadline().is_some_and(|deadline| deadline <= self.now)
    }

    /// Takes turns until nothing happens. A turn that only wrote looks quiet, so this waits for two
    /// quiet turns in a row.
    fn settle(&mut self) {
        while self.turn() || self.turn() {}
    }
}

impl<H: Handler> AnySimulation for Simulation<H> {
    fn now(&self) -> Time {
        self.now
    }

    fn handle(&self) -> Handle {
        self.handle.clone()
    }

    fn open(&mut self, client: Option<(Connection, Vec<u8>)>) -> SharedPipe {
        self.settle();
        let (connection, output) = client.unzip();
        let pipe = Pipe { connection, output: output.unwrap_or_default(), ..Pipe::default() };
        let pipe = SharedPipe(Arc::new(Mutex::new(pipe)));
        let added = self.worker.add(self.now, |memory, slot| memory.attach(slot, &pipe));
        pipe.lock().finished = added.is_err();
        pipe
    }

    fn advance(&mut self, duration: Duration) {
        let target = self.now + duration;
        self.settle();
        while self.now < target {
            self.now = self.worker.deadline().map_or(target, |deadline| deadline.min(target));
            self.settle();
        }
    }

    fn hand_over(&mut self, successor: &mut dyn AnySimulation) {
        self.settle();
        self.hub.seal().keep();
        successor.continue_from(self.now, self.hub.id_mark());
        let table = FrameTable::new();
        for (slot, pipe) in self.worker.network().0.clone() {
            let saved = self.worker.save_with_table(self.now, slot, &table);
            if saved.is_ok_and(|saved| successor.restore(&saved, &table, &pipe)) {
                self.worker.network().0.remove(&slot);
                self.worker.forget(slot);
            }
        }
        self.worker.slots().into_iter().for_each(|slot| self.worker.dismiss(self.now, slot));
        self.settle();
    }

    fn continue_from(&mut self, now: Time, id_mark: u32) {
        self.now = now;
        self.hub.avoid_ids(id_mark);
    }

    fn restore(&mut self, saved: &[u8], table: &FrameTable, pipe: &SharedPipe) -> bool {
        pipe.lock().reported = false;
        let attach = |memory: &mut Memory, slot| memory.attach(slot, pipe);
        self.worker.restore_with_table(self.now, saved, table, attach).is_ok()
    }

    fn await_decision(&mut self, pipe: &SharedPipe) {
        let give_up = std::time::Instant::now() + Duration::from_secs(5);
        let is_waiting = |pipe: MutexGuard<'_, Pipe>| !pipe.answered && !pipe.finished;
        while is_waiting(pipe.lock()) {
            let patience = give_up.saturating_duration_since(std::time::Instant::now());
            if self.wakes.recv_timeout(patience).is_err() {
                let Some(deadline) = self.worker.deadline() else { return };
                self.now = self.now.max(deadline);
            }
            self.settle();
        }
    }
}
