//! What the threads of one server have in common.

use super::directory::Directory;
use super::mailbox::{Command, Inbox, Mailbox, Order, Waker};
use super::{Audience, ConnectionId, Inlet, PostError, Settings};
use crate::Prepared;
use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

pub(crate) struct Shared {
    pub settings: Settings,
    /// Whether every connection goes on the list of clients.
    pub lists_all: AtomicBool,
    pub stopping: AtomicBool,
    /// The time of day at the origin of the loops' clock.
    pub(super) origin: SystemTime,
    pub(super) threads: Vec<Thread>,
    /// Transports that count against the connection limit.
    pub(super) transports: AtomicUsize,
    /// Bytes held by connections that are not open, and by those that are.
    pub(super) buffered: [AtomicUsize; 2],
    directory: Mutex<Directory>,
}

/// Aligned so that no two threads write to one cache line.
#[repr(align(128))]
pub(super) struct Thread {
    pub mailbox: Mailbox,
    /// Messages in and out, then bytes in and out.
    pub totals: [AtomicU64; 4],
}

impl Shared {
    pub fn new(settings: Settings, wakers: Vec<Waker>) -> (Arc<Self>, Vec<Inbox>) {
        let (threads, inboxes) = (wakers.into_iter().map(Mailbox::new))
            .map(|(mailbox, inbox)| (Thread { mailbox, totals: Default::default() }, inbox))
            .unzip();
        let shared = Arc::new(Self {
            settings,
            lists_all: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
            origin: SystemTime::now(),
            threads,
            transports: AtomicUsize::new(0),
            buffered: Default::default(),
            directory: Mutex::default(),
        });
        if let Some(backplane) = &shared.settings.backplane {
            backplane.start(Inlet(Arc::downgrade(&shared)));
        }
        (shared, inboxes)
    }

    pub fn wake(&self, thread: usize) {
        self.threads[thread].mailbox.wake();
    }

    pub(super) fn directory(&self) -> MutexGuard<'_, Directory> {
        self.directory.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn others(&self, own: Option<usize>) -> impl Iterator<Item = &Thread> {
        let threads = self.threads.iter().enumerate();
        threads.filter(move |&(number, _)| Some(number) != own).map(|(_, thread)| thread)
    }

    #[inline]
    pub(super) fn is_over_budget(&self, allowance: usize) -> bool {
        self.buffered[allowance].load(Relaxed) > self.settings.max_buffered
    }

    /// Whether connections that feed other threads should wait, well before a send would fail.
    pub(super) fn is_congested(&self, own: usize) -> bool {
        self.others(Some(own)).any(|it| it.mailbox.weight() > self.settings.max_mailbox / 8)
    }

    pub(super) fn post_to(&self, id: ConnectionId, order: Order) -> Result<(), PostError> {
        if let Some(thread) = self.threads.get(id.thread()) {
            self.check_room(thread)?;
            thread.mailbox.push(Command::To(id, order));
        }
        Ok(())
    }

    /// Reaches all of them or none.
    pub(super) fn post_to_others(
        &self,
        own: Option<usize>,
        command: impl Fn() -> Command,
    ) -> Result<(), PostError> {
        self.others(own).try_for_each(|thread| self.check_room(thread))?;
        self.others(own).for_each(|thread| thread.mailbox.push(command()));
        Ok(())
    }

    pub(super) fn post_broadcast(
        &self,
        audience: &Audience<'_>,
        message: &Prepared,
        own: Option<usize>,
    ) -> Result<(), PostError> {
        self.post_to_others(own, || Command::Broadcast(audience.to_static(), message.clone()))
    }

    pub(super) fn publish(&self, audience: &Audience<'_>, message: &Prepared) {
        if let (Some(backplane), None) = (&self.settings.backplane, &audience.filter) {
            backplane.publish(audience.room.as_deref(), message);
        }
    }

    fn check_room(&self, thread: &Thread) -> Result<(), PostError> {
        if self.stopping.load(Relaxed) {
            Err(PostError::Stopped)
        } else if thread.mailbox.weight() > self.settings.max_mailbox {
            Err(PostError::Full)
        } else {
            Ok(())
        }
    }
}

impl fmt::Debug for Shared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Shared").field("threads", &self.threads.len()).finish_non_exhaustive()
    }
}
