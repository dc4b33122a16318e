//! The one value that all workers and handles of a hub point to.

use super::address_counts::AddressCounts;
use super::directory::Directory;
use super::ledger::{Account, Ledger};
use super::mailbox::{Mailboxes, QueuedCommand};
use crate::hub::backplane::{Backplane, Inlet};
use crate::hub::counters::{Counters, TurnTally, TurnTimes};
use crate::hub::fault::{Failure, contain};
use crate::hub::id::{ConnectionId, Generations};
use crate::hub::log_limiter::LogLimiter;
use crate::hub::observer::Fault;
use crate::hub::route_info::RouteInfo;
use crate::hub::settings::Settings;
use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::Receiver;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::SystemTime;

pub struct Shared {
    pub settings: Settings,
    pub mailboxes: Arc<Mailboxes>,
    pub ledger: Arc<Ledger>,
    /// What the application keeps for connections that have ended.
    pub leftovers: Arc<Account>,
    /// Each worker's totals, by its number.
    pub totals: Vec<Totals>,
    /// Whether every connection goes on the list of clients.
    pub lists_all: AtomicBool,
    /// The time of day at the origin of the workers' clock.
    pub origin: SystemTime,
    /// Transports that count against the connection limit.
    pub transports: AtomicUsize,
    pub generations: Arc<Generations>,
    /// The connections of each address, counted only if the settings limit them.
    pub address_counts: Option<Arc<AddressCounts>>,
    /// The log's limiters: the first for ordinary ends of connections, and the second for ends that
    /// an operator should hear of.
    pub log: [LogLimiter; 2],
    directory: Mutex<Directory>,
    backplane_started: std::sync::OnceLock<()>,
}

/// Messages in and out, bytes in and out, slowed connections and replaced messages; then the times
/// of turns. Aligned so that no two workers share a cache line.
#[derive(Default)]
#[repr(align(128))]
pub struct Totals(pub [AtomicU64; 6], pub TurnTally);

impl Shared {
    pub fn new(
        settings: Settings,
        wakers: Vec<Waker>,
    ) -> (Arc<Self>, Vec<Receiver<QueuedCommand>>) {
        let ledger = Arc::new(Ledger::new(wakers.len()));
        let totals = wakers.iter().map(|_| Totals::default()).collect();
        let (mailboxes, receivers) =
            Mailboxes::new(wakers, settings.max_mailbox, ledger.mail.clone());
        mailboxes.allow(settings.config.max_message());
        let mailboxes = Arc::new(mailboxes);
        let (lists_all, transports, generations, directory) = Default::default();
        let origin = SystemTime::now();
        let shared = Self {
            address_counts: settings.max_connections_per_address.map(AddressCounts::new),
            log: [log::Level::Debug, log::Level::Info].map(LogLimiter::new),
            settings,
            mailboxes,
            ledger,
            leftovers: Arc::default(),
            totals,
            lists_all,
            origin,
            transports,
            generations,
            directory,
            backplane_started: Default::default(),
        };
        (Arc::new(shared), receivers)
    }

    pub fn directory(&self) -> MutexGuard<'_, Directory> {
        self.directory.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn counters(&self) -> Counters {
        let total = |at: usize| self.totals.iter().map(|it| it.0[at].load(Relaxed)).sum::<u64>();
        let [
            messages_received,
            messages_sent,
            bytes_received,
            bytes_sent,
            slowed,
            messages_replaced,
        ] = std::array::from_fn(total);
        let (mut turns, mut backplane_up) = (TurnTimes::default(), None);
        self.totals.iter().for_each(|it| it.1.add_to(&mut turns));
        self.tell_backplane(|backplane| backplane_up = Some(backplane.is_connected()));
        let directory = self.directory();
        Counters {
            connections: directory.open_count(),
            opened: directory.opened(),
            messages_received,
            messages_sent,
            messages_replaced,
            bytes_received,
            bytes_sent,
            buffered: self.ledger.total() + self.ledger.mail.used() + self.leftovers.used(),
            closes: directory.closes().clone(),
            cut_off: directory.cut_off(),
            refusals: directory.refusals().clone(),
            slowed: slowed as usize,
            backplane_up,
            turns,
        }
    }

    /// The backplane is told under the lock, so that it sees joins and leaves in their order.
    pub fn join(&self, room: &Arc<str>, id: ConnectionId) {
        let mut directory = self.directory();
        if directory.join(room, id) {
            self.tell_backplane(|backplane| backplane.subscribe(room));
        }
    }

    pub fn leave(&self, room: &str, id: ConnectionId) {
        let mut directory = self.directory();
        if directory.leave(room, id) {
            self.tell_backplane(|backplane| backplane.unsubscribe(room));
        }
    }

    pub fn is_backplane_congested(&self) -> bool {
        let mut is_congested = false;
        self.tell_backplane(|backplane| is_congested = backplane.is_congested());
        is_congested
    }

    /// Whether a worker has overdrawn in some mailbox, or the backplane is congested. The worker
    /// is woken when either ends.
    pub fn is_overdrawn(&self, worker: usize) -> bool {
        self.mailboxes.is_overdrawn(worker) || self.is_backplane_congested()
    }

    pub fn start_backplane(&self) {
        if let Some(backplane) = &self.settings.backplane {
            let inlet = Inlet::new(&self.mailboxes, self.settings.observer.clone());
            self.backplane_started.get_or_init(|| backplane.start(inlet));
        }
    }

    pub fn tell_backplane(&self, call: impl FnOnce(&dyn Backplane)) {
        if let Some(backplane) = self.backplane_started.get().and(self.settings.backplane.as_ref())
        {
            contain(|| call(&**backplane));
        }
    }

    /// Whether a connection of this node or another may take a message of this length.
    pub fn may_be_taken(&self, len: usize) -> bool {
        self.mailboxes.allows(len) || self.settings.backplane.is_some()
    }

    /// Tells the observer.
    pub fn report(&self, id: ConnectionId, failure: Failure) {
        let route = self.directory().client(id).and_then(|it| it.route_info().cloned());
        self.report_on(route, id, failure);
    }

    /// Tells the observer about a connection that may not be on the list of clients.
    pub fn report_on(&self, route: Option<RouteInfo>, id: ConnectionId, failure: Failure) {
        let fault = Fault { id, route, failure };
        contain(|| (self.settings.observer)(&fault));
    }
}

impl fmt::Debug for Shared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Shared").field("workers", &self.totals.len()).finish_non_exhaustive()
    }
}
