//! The test host's event loop, and the memory that stands in for sockets.

use crate::hub::{Handle, Handler, Hub, Network, Readiness, Received, Settings, Shared};
use crate::{Connection, Event, Input, Time, Transport};
use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::io::{self, IoSlice, Read};
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

/// How much the transport holds for a client that does not read.
const WINDOW: usize = 64 * 1024;

/// A transport, and the client at its far end.
#[derive(Default)]
pub(super) struct End {
    pub connection: Option<Connection>,
    pub output: Vec<u8>,
    pub events: VecDeque<Event<'static>>,
    pub to_server: VecDeque<u8>,
    pub to_client: VecDeque<u8>,
    pub stalled: bool,
    pub hung_up: bool,
    /// `None` once the server has closed the transport.
    pub slot: Option<usize>,
    /// The server will send no more.
    pub finished: bool,
    /// The server has been told of the hang-up.
    reported: bool,
}

impl End {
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

#[derive(Default)]
struct Memory(BTreeMap<usize, Rc<RefCell<End>>>);

impl Network for Memory {
    fn read(&mut self, slot: usize, buffer: &mut [u8]) -> io::Result<Received> {
        let mut end = self.0[&slot].borrow_mut();
        Ok(match end.to_server.read(buffer)? {
            0 if end.hung_up => Received::Eof,
            0 => Received::All(0),
            len => Received::Some(len),
        })
    }

    fn write(&mut self, slot: usize, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let mut end = self.0[&slot].borrow_mut();
        // A client that reads keeps up with any amount.
        let mut room =
            if end.stalled { WINDOW.saturating_sub(end.to_client.len()) } else { usize::MAX };
        let before = room;
        for slice in slices {
            let taken = &slice[..slice.len().min(room)];
            end.to_client.extend(taken);
            room -= taken.len();
        }
        Ok(before - room)
    }

    fn half_close(&mut self, slot: usize) {
        self.0[&slot].borrow_mut().finished = true;
    }

    fn close(&mut self, slot: usize) {
        if let Some(end) = self.0.remove(&slot) {
            let mut end = end.borrow_mut();
            (end.slot, end.finished) = (None, true);
        }
    }

    fn address(&self, slot: usize) -> io::Result<SocketAddr> {
        Ok((Ipv4Addr::LOCALHOST, 49_152 + (slot % 16_384) as u16).into())
    }
}

pub(super) trait AnyWorld {
    fn now(&self) -> Time;
    fn handle(&self) -> Handle;
    fn open(&mut self, connection: Option<(Connection, Vec<u8>)>) -> Rc<RefCell<End>>;
    fn advance(&mut self, duration: Duration);
    /// Waits until the request on `end` is no longer deferred.
    fn await_decision(&mut self, end: &RefCell<End>);
}

pub(super) struct World<H: Handler> {
    hub: Hub<H>,
    handle: Handle,
    now: Time,
    wakes: Receiver<()>,
    panics: Receiver<String>,
}

impl<H: Handler> World<H> {
    pub fn new(handler: H, settings: Settings) -> Self {
        let ((wake, wakes), (panicked, panics)) = (channel(), channel());
        let observer = settings.observer.clone();
        let settings = settings.with_observer(move |fault| {
            if fault.is_panic() {
                let _ = panicked.send(fault.to_string());
            }
            observer(fault);
        });
        let waker = Box::new(move || _ = wake.send(()));
        let (shared, mut inboxes) = Shared::new(settings, vec![waker]);
        shared.lists_all.store(true, Relaxed);
        let hub = Hub::new(handler, Arc::clone(&shared), 0, inboxes.remove(0), Memory::default());
        Self { hub, handle: Handle(shared), now: Time::ZERO, wakes, panics }
    }

    /// Says whether anything happened.
    fn turn(&mut self) -> bool {
        let mut busy = self.hub.deadline().is_some_and(|deadline| deadline <= self.now);
        self.hub.begin_turn(self.now);
        for (slot, end) in self.hub.network::<Memory>().0.clone() {
            let mut end = end.borrow_mut();
            let has_read = end.step(self.now);
            let hung_up = end.hung_up && !std::mem::replace(&mut end.reported, true);
            let readable = !end.to_server.is_empty();
            drop(end);
            if has_read || readable || hung_up {
                self.hub.ready(slot, Readiness { readable, writable: true, hung_up });
            }
            busy |= has_read || hung_up;
        }
        self.wakes.try_iter().count();
        busy |= self.hub.take_wake();
        self.hub.end_turn();
        if let Ok(message) = self.panics.try_recv() {
            panic!("{message}");
        }
        busy || self.hub.deadline().is_some_and(|deadline| deadline <= self.now)
    }

    /// A turn that only wrote looks quiet, so it takes two quiet ones in a row.
    fn settle(&mut self) {
        while self.turn() || self.turn() {}
    }
}

impl<H: Handler> AnyWorld for World<H> {
    fn now(&self) -> Time {
        self.now
    }

    fn handle(&self) -> Handle {
        self.handle.clone()
    }

    fn open(&mut self, client: Option<(Connection, Vec<u8>)>) -> Rc<RefCell<End>> {
        self.settle();
        let (connection, output) = client.unzip();
        let (slot, output) = (self.hub.add(), output.unwrap_or_default());
        let end = End { connection, output, slot, finished: slot.is_none(), ..End::default() };
        let end = Rc::new(RefCell::new(end));
        self.hub.network::<Memory>().0.extend(slot.map(|slot| (slot, end.clone())));
        end
    }

    fn advance(&mut self, duration: Duration) {
        let target = self.now + duration;
        self.settle();
        while self.now < target {
            self.now = self.hub.deadline().map_or(target, |deadline| deadline.min(target));
            self.settle();
        }
    }

    fn await_decision(&mut self, end: &RefCell<End>) {
        let give_up = std::time::Instant::now() + Duration::from_secs(5);
        while end.borrow().slot.is_some_and(|slot| self.hub.is_deferred(slot)) {
            let patience = give_up.saturating_duration_since(std::time::Instant::now());
            if self.wakes.recv_timeout(patience).is_err() {
                let Some(deadline) = self.hub.deadline() else { return };
                self.now = self.now.max(deadline);
            }
            self.settle();
        }
    }
}
