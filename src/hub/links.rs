//! The connections of one thread, apart from the handler's states.

use super::broadcast::Terms;
use super::budget::Charge;
use super::handler::{Failure, guarded};
use super::outbox::Outbox;
use super::timers::{Alarm, Timers};
use super::watch::Watched;
use super::{Arrival, Client, ConnectionId, Fault, Handle, Network};
use crate::{CloseCode, Config, Connection, Prepared, Time};
use std::any::Any;
use std::collections::{HashMap, VecDeque};
use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub(super) struct Links {
    pub thread: usize,
    pub handle: Handle,
    pub now: Time,
    pub outbox: Outbox,
    pub timers: Timers,
    /// Slots that have work left for which no report will come.
    pub ready: VecDeque<u32>,
    pub rooms: HashMap<Arc<str>, Vec<u32>>,
    /// Those of the latest broadcast. Any change to a room voids them.
    pub terms: Option<Terms>,
    pub extras: HashMap<usize, Extra>,
    /// This thread's part of the server's buffered bytes.
    pub charged: [usize; 2],
    /// Another thread is behind with what this one has posted to it.
    pub congested: bool,
    /// How many more bytes of messages the connection that is being served may cause this turn.
    pub allowance: isize,
    pub messages_sent: u64,
    pub table: Vec<Option<Link>>,
    generations: Vec<u32>,
    free: Vec<u32>,
    live: usize,
}

pub(super) struct Link {
    pub connection: Connection,
    pub alarm: Alarm,
    pub charge: Charge,
    /// What the transport held when it last filled up, or a timer last ran.
    pub in_flight: u32,
    /// The transport may have input for which no report will come.
    pub readable: bool,
    /// The end of the input was reported, so a short read does not mean that all was read.
    pub hung_up: bool,
    pub at_eof: bool,
    pub half_closed: bool,
    /// The engine holds input.
    pub held: bool,
    /// Its own replies have backed up, so it is not read.
    pub paused: bool,
    /// It has posted to another thread, and so waits while that is congested.
    pub posts: bool,
    /// It is on the ready list, or waits for congestion to pass.
    pub scheduled: bool,
    pub wants_drained: bool,
    /// The transport was asked to wait for more than one byte.
    pub expecting: bool,
    /// Its last frame was too large for one read.
    pub sends_large: bool,
    /// Messages from others wait in its `Extra`.
    pub parks: bool,
    /// It came when the server was full.
    pub surplus: bool,
}

/// What only some connections need.
#[derive(Default)]
pub(super) struct Extra {
    /// With its place in each room's list.
    pub rooms: HashMap<Arc<str>, usize>,
    pub timers: HashMap<u64, Time>,
    pub client: Option<Client>,
    pub tag: Option<Box<dyn Any + Send>>,
    pub watched: Option<Watched>,
    /// Messages that wait for the end of one that is being sent in chunks, and their weight.
    pub parked: (Vec<Prepared>, usize),
}

impl Links {
    pub fn new(thread: usize, handle: Handle, network: Box<dyn Network>) -> Self {
        Self {
            thread,
            handle,
            now: Time::ZERO,
            outbox: Outbox::new(network),
            timers: Timers::default(),
            ready: VecDeque::new(),
            rooms: HashMap::new(),
            terms: None,
            extras: HashMap::new(),
            charged: [0; 2],
            congested: false,
            allowance: 0,
            messages_sent: 0,
            table: Vec::new(),
            generations: Vec::new(),
            free: Vec::new(),
            live: 0,
        }
    }

    pub fn add(&mut self, config: &Config) -> Option<usize> {
        let slot = self.free.pop().map_or(self.table.len(), |slot| slot as usize);
        if slot == ConnectionId::MAX_SLOTS {
            return None;
        }
        if slot == self.table.len() {
            self.table.push(None);
            self.generations.push(0);
            self.outbox.add_lane();
        }
        let shared = &self.handle.0;
        let take_seat = |count| (count < shared.settings.max_connections).then(|| count + 1);
        self.table[slot] = Some(Link {
            connection: Connection::server(config, self.now),
            alarm: Alarm::NEVER,
            charge: Charge::default(),
            in_flight: 0,
            readable: false,
            hung_up: false,
            at_eof: false,
            half_closed: false,
            held: false,
            paused: false,
            posts: false,
            scheduled: false,
            wants_drained: false,
            expecting: false,
            sends_large: false,
            parks: false,
            surplus: shared.transports.try_update(Relaxed, Relaxed, take_seat).is_err(),
        });
        self.live += 1;
        self.outbox.select(slot);
        Some(slot)
    }

    pub fn remove(&mut self, slot: usize) {
        self.set_charge(slot, Charge::default());
        self.outbox.select(slot);
        self.outbox.reset();
        self.outbox.network.close(slot);
        let mut link = self.table[slot].take().expect("a live slot");
        self.timers.cancel(&mut link.alarm);
        self.handle.0.transports.fetch_sub(usize::from(!link.surplus), Relaxed);
        self.live -= 1;
        // A slot that has run out of generations is retired, so that no id comes twice.
        if let Some(next) = self.generations[slot].checked_add(1) {
            self.generations[slot] = next;
            self.free.push(slot as u32);
        }
    }

    /// Records that the handler has accepted the connection.
    pub fn enrol(&mut self, slot: usize, arrival: Arrival) {
        let shared = &self.handle.0;
        let mut directory = shared.directory();
        directory.opened += 1;
        if arrival.route.is_some() || shared.lists_all.load(Relaxed) {
            let connected = shared.origin + self.now.duration_since(Time::ZERO);
            let client = Client::new(arrival, self[slot].connection.protocol(), connected);
            directory.clients.insert(client.id(), client.clone());
            self.extras.entry(slot).or_default().client = Some(client);
        }
    }

    /// Undoes [`enrol`](Self::enrol), and all that the handler has attached since.
    pub fn withdraw(&mut self, slot: usize, code: CloseCode) {
        self.leave_all(slot);
        let mut directory = self.handle.0.directory();
        *directory.closes.entry(code).or_default() += 1;
        directory.clients.remove(&self.id(slot));
        drop(directory);
        for (token, time) in self.extras.remove(&slot).into_iter().flat_map(|extra| extra.timers) {
            self.timers.custom.remove(&(time, slot, token));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.live == 0
    }

    #[inline]
    pub fn has(&self, slot: usize) -> bool {
        matches!(self.table.get(slot), Some(Some(_)))
    }

    pub fn slots(&self) -> impl Iterator<Item = usize> {
        (0..self.table.len()).filter(|&slot| self.has(slot))
    }

    #[inline]
    pub fn id(&self, slot: usize) -> ConnectionId {
        ConnectionId::new(self.thread, slot, self.generations[slot])
    }

    pub fn find(&self, id: ConnectionId) -> Option<usize> {
        Some(id.slot()).filter(|&slot| self.has(slot) && self.id(slot) == id)
    }

    /// The connection with its output. It will be settled by the end of the turn.
    #[inline(always)]
    pub fn select(&mut self, slot: usize) -> (&mut Connection, &mut Outbox) {
        self.outbox.select(slot);
        (&mut self.table[slot].as_mut().expect("a live slot").connection, &mut self.outbox)
    }

    pub fn schedule(&mut self, slot: usize) {
        if !std::mem::replace(&mut self[slot].scheduled, true) {
            self.ready.push_back(slot as u32);
        }
    }

    pub fn report(&self, slot: usize, failure: Failure) {
        let fault = Fault { id: self.id(slot), failure };
        let _ = guarded(|| {
            (self.handle.0.settings.observer)(&fault);
            Ok(())
        });
    }

    /// Closes a connection for the application's fault.
    pub fn fault(&mut self, slot: usize, failure: Failure) {
        self.report(slot, failure);
        let (connection, output) = self.select(slot);
        let _ = connection.fail(CloseCode::INTERNAL_ERROR, "internal error", output);
    }
}

impl Index<usize> for Links {
    type Output = Link;

    #[inline(always)]
    fn index(&self, slot: usize) -> &Link {
        self.table[slot].as_ref().expect("a live slot")
    }
}

impl IndexMut<usize> for Links {
    #[inline(always)]
    fn index_mut(&mut self, slot: usize) -> &mut Link {
        self.table[slot].as_mut().expect("a live slot")
    }
}
