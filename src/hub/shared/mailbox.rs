//! The queues through which other threads reach the workers.
//!
//! Each producer has its own credit in each mailbox, so none can crowd out another. An outside
//! caller that has used its credit is refused. A worker is not: it has already read the message
//! that it passes on, so it overdraws, and stops reading the sender until credit returns. A
//! [`Sender`](crate::hub::Sender) has a share of its own, and waits for that.

use super::command::{Action, Broadcast, BroadcastAction, Command, OVERHEAD, Work};
use super::ledger::{Account, Charge};
use super::presence::{Presence, Recipients};
use super::share::{Loan, Share, Stalled};
use crate::hub::audience::Audience;
use crate::hub::id::ConnectionId;
use crate::hub::post_error::PostError;
use std::cell::Cell;
use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};
use std::task::Waker;

/// A worker's credit is small, since all that it has posted lies ahead of its next command.
const MOST_WORKER_CREDIT: usize = 1 << 20;
/// One call of a handler may post this much even if the mailbox's limit is lower.
const LEAST_OVERDRAFT: usize = 16 << 20;

/// Who posts a command.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Producer {
    Outside,
    Backplane,
    /// All senders together.
    Senders,
    /// The calls of senders that have nothing else on its way. So a connection's replies do not
    /// wait for other senders' broadcasts.
    Calls,
    Worker(usize),
}

impl Producer {
    pub fn index(self) -> usize {
        match self {
            Self::Outside => 0,
            Self::Backplane => 1,
            Self::Senders => 2,
            Self::Calls => 3,
            Self::Worker(number) => 4 + number,
        }
    }

    /// The indices of the producers whose earlier commands this one's must not overtake, out of
    /// `count` in all. One task may post as a sender, through a handle, and in a call as its worker.
    pub fn follows(self, count: usize) -> Range<usize> {
        match self {
            Self::Outside | Self::Worker(_) => Self::Senders.index()..Self::Worker(0).index(),
            Self::Senders => Self::Calls.index()..count,
            Self::Backplane | Self::Calls => 0..0,
        }
    }
}

pub struct QueuedCommand {
    pub command: Command,
    /// Whose credit the command uses, and how much. A command of which there is at most one for
    /// each connection uses none.
    pub credit: Option<(Producer, usize)>,
    /// What the command uses of its sender's share.
    pub loan: Option<Loan>,
}

#[derive(Default)]
struct Credit {
    used: AtomicUsize,
    /// The producer wants to be woken when half of this credit is free.
    awaited: AtomicBool,
}

#[repr(align(128))]
struct Mailbox {
    sender: Sender<QueuedCommand>,
    /// By producer.
    credits: Vec<Credit>,
    /// A wake-up is on its way, so another would be wasted.
    woken: AtomicBool,
    waker: Waker,
    /// What the worker has given to the backplane since it last found that free of congestion. Only
    /// the worker uses this.
    backplane_debt: AtomicUsize,
}

/// All mailboxes of a hub.
pub struct Mailboxes {
    mailboxes: Vec<Mailbox>,
    pub presence: Presence,
    pub stalled: Stalled,
    limit: usize,
    account: Arc<Account>,
    stopping: AtomicBool,
    /// The error that all producers but workers get, while connections are being saved or after
    /// they have left.
    refusal: RwLock<Option<PostError>>,
    /// No connection that was ever accepted takes a longer message.
    longest: AtomicUsize,
}

/// A read lock on the refusal, kept while a command is posted, so that sealing waits for that
/// command.
type PostingGuard<'a> = RwLockReadGuard<'a, Option<PostError>>;

thread_local! {
    /// The worker that is taking its turn on this thread: the address of its hub's mailboxes, and
    /// its number.
    static CURRENT_WORKER: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
    /// The bytes that this thread's worker has posted in its present task.
    static POSTED: Cell<usize> = const { Cell::new(0) };
}

/// When dropped, restores the producer that the thread counted as before.
pub struct ProducerGuard((usize, usize));

impl Drop for ProducerGuard {
    fn drop(&mut self) {
        CURRENT_WORKER.set(self.0);
    }
}

impl Mailboxes {
    pub fn new(
        wakers: Vec<Waker>,
        limit: usize,
        account: Arc<Account>,
    ) -> (Self, Vec<Receiver<QueuedCommand>>) {
        let producers = Producer::Worker(wakers.len()).index();
        let mailbox = |waker| {
            let (sender, receiver) = channel();
            let credits = (0..producers).map(|_| Credit::default()).collect();
            let (woken, backplane_debt) = Default::default();
            (Mailbox { sender, credits, woken, waker, backplane_debt }, receiver)
        };
        let presence = Presence::new(wakers.len());
        let (mailboxes, receivers) = wakers.into_iter().map(mailbox).unzip();
        let (stalled, stopping, refusal, longest) = Default::default();
        (
            Self { mailboxes, presence, stalled, limit, account, stopping, refusal, longest },
            receivers,
        )
    }

    pub fn workers(&self) -> usize {
        self.mailboxes.len()
    }

    /// Makes what this thread posts count as from `producer`, so that a handler that uses a
    /// `Handle` is slowed like any other instead of being refused.
    pub fn act_as(&self, producer: Producer) -> ProducerGuard {
        ProducerGuard(CURRENT_WORKER.replace(match producer {
            Producer::Worker(number) => (std::ptr::from_ref(self).addr(), number),
            _ => (0, 0),
        }))
    }

    /// The producer that the calling thread counts as.
    pub fn caller(&self) -> Producer {
        match CURRENT_WORKER.get() {
            (mailboxes, number) if mailboxes == std::ptr::from_ref(self).addr() => {
                Producer::Worker(number)
            }
            _ => Producer::Outside,
        }
    }

    /// The bytes that this thread's worker has posted in its present task.
    #[inline]
    pub fn posted() -> usize {
        POSTED.get()
    }

    #[inline]
    pub fn begin_task() {
        POSTED.set(0);
    }

    /// Records that a connection takes messages of this length.
    pub fn allow(&self, len: usize) {
        if !self.allows(len) {
            self.longest.fetch_max(len, Relaxed);
        }
    }

    /// Whether some connection may take a message of this length.
    pub fn allows(&self, len: usize) -> bool {
        len <= self.longest.load(Relaxed)
    }

    pub fn send(&self, from: Producer, id: ConnectionId, action: Action) -> Result<(), PostError> {
        self.send_on(None, from, id, action)
    }

    /// Like [`send`](Self::send), and also on the credit of a sender's `share`.
    pub fn send_on(
        &self,
        share: Option<&Arc<Share>>,
        from: Producer,
        id: ConnectionId,
        action: Action,
    ) -> Result<(), PostError> {
        if let Some(mailbox) = self.mailboxes.get(id.thread()) {
            let _guard = self.posting_guard(from)?;
            self.check(from, mailbox)?;
            let weight = action.weight();
            let command = Command::To(id, Box::new((action, Charge::new(&self.account, weight))));
            let loan = share.map(|share| share.lend(weight));
            self.push(id.thread(), QueuedCommand { command, credit: Some((from, weight)), loan });
            note_posted(from, weight);
        }
        Ok(())
    }

    /// Posts a sender's call, behind all else that the sender has on its way. It is never refused.
    pub fn call(&self, share: &Arc<Share>, id: ConnectionId, work: Work) {
        if id.thread() < self.workers() {
            let (from, weight) = match share.used() {
                0 => (Producer::Calls, 0),
                _ => (Producer::Senders, OVERHEAD),
            };
            let (command, loan) = (Command::Call(id, work), Some(share.lend(weight)));
            self.push(id.thread(), QueuedCommand { command, credit: Some((from, weight)), loan });
        }
    }

    /// Whether all senders together have as much in some mailbox as outside callers may.
    pub fn is_full_of_senders(&self) -> bool {
        let index = Producer::Senders.index();
        self.mailboxes.iter().any(|it| it.credits[index].used.load(Relaxed) > self.limit)
    }

    /// The workers that a command of `from` for `audience` must be posted to now.
    pub fn recipients(&self, from: Producer, audience: &Audience<'_>) -> Recipients {
        let used = |worker: usize| self.mailboxes[worker].credits[from.index()].used.load(SeqCst);
        self.presence.recipients(audience, |worker| used(worker) > 0)
    }

    /// Posts to all workers that may have members. If any mailbox refuses, none gets the command.
    pub fn send_to_all(
        &self,
        from: Producer,
        audience: &Audience<'_>,
        content: BroadcastAction,
    ) -> Result<(), PostError> {
        self.send_to_each(None, from, self.recipients(from, audience), audience, content)
    }

    /// Like [`send_to_all`](Self::send_to_all), for the given `recipients`, and also on the credit
    /// of a sender's `share`.
    pub fn send_to_each(
        &self,
        share: Option<&Arc<Share>>,
        from: Producer,
        recipients: Recipients,
        audience: &Audience<'_>,
        content: BroadcastAction,
    ) -> Result<(), PostError> {
        let workers = (0..self.workers()).filter(|&worker| recipients.contains(worker));
        let _guard = self.posting_guard(from)?;
        if recipients.is_empty() {
            return if self.is_stopping() { Err(PostError::Stopped) } else { Ok(()) };
        }
        workers.clone().try_for_each(|worker| self.check(from, &self.mailboxes[worker]))?;
        let broadcast = Broadcast::new(audience, content, &self.account, recipients.len());
        let credit = Some((from, broadcast.weight));
        for worker in workers {
            let loan = share.map(|share| share.lend(broadcast.weight.div_ceil(recipients.len())));
            let command = Command::ToAll(broadcast.clone());
            self.push(worker, QueuedCommand { command, credit, loan });
        }
        note_posted(from, broadcast.weight);
        Ok(())
    }

    /// Posts a command of which there is at most one for each connection. Such a command is never
    /// refused.
    pub fn send_without_credit(&self, worker: usize, command: Command) {
        self.push(worker, QueuedCommand { command, credit: None, loan: None });
    }

    pub fn shutdown(&self) {
        if !self.stopping.swap(true, Relaxed) {
            (0..self.workers())
                .for_each(|worker| self.send_without_credit(worker, Command::Shutdown));
            self.stalled.wake_all();
        }
    }

    /// Sets the error that outside producers get. When this returns, every command that was
    /// accepted before is in its mailbox.
    pub fn refuse_with(&self, refusal: Option<PostError>) {
        *self.refusal.write().unwrap_or_else(PoisonError::into_inner) = refusal;
        self.stalled.wake_all();
    }

    pub fn refusal(&self) -> Option<PostError> {
        *self.refusal.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether the hub is shutting down, or has handed its connections over.
    pub fn has_stopped(&self) -> bool {
        self.is_stopping() || self.refusal() == Some(PostError::Stopped)
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    fn push(&self, worker: usize, queued: QueuedCommand) {
        let mailbox = &self.mailboxes[worker];
        if let Some((from, weight)) = queued.credit {
            mailbox.credits[from.index()].used.fetch_add(weight, Relaxed);
        }
        if queued.command.may_join() {
            self.presence.expect_join(worker);
        }
        if mailbox.sender.send(queued).is_ok() {
            mailbox.wake();
        }
    }

    fn posting_guard(&self, from: Producer) -> Result<Option<PostingGuard<'_>>, PostError> {
        if let Producer::Worker(_) = from {
            return Ok(None);
        }
        let posting_guard = self.refusal.read().unwrap_or_else(PoisonError::into_inner);
        let refusal = *posting_guard;
        refusal.map_or(Ok(Some(posting_guard)), Err)
    }

    fn check(&self, from: Producer, mailbox: &Mailbox) -> Result<(), PostError> {
        let full = match from {
            // A worker is refused only if one of its handlers posts without end.
            Producer::Worker(_) => Self::posted() > self.limit.max(LEAST_OVERDRAFT),
            // A sender has waited for its own share.
            Producer::Senders => false,
            _ => mailbox.credits[from.index()].used.load(Relaxed) > self.limit,
        };
        match () {
            () if self.is_stopping() => Err(PostError::Stopped),
            () if full => Err(PostError::Full),
            () => Ok(()),
        }
    }

    fn worker_credit(&self) -> usize {
        (self.limit / 8).min(MOST_WORKER_CREDIT)
    }

    /// Whether a worker has overdrawn in some mailbox. If so, it is woken when credit returns.
    pub fn is_overdrawn(&self, worker: usize) -> bool {
        let limit = self.worker_credit();
        self.mailboxes.iter().any(|mailbox| {
            let credit = &mailbox.credits[Producer::Worker(worker).index()];
            // The second load catches credit that returned before `awaited` was set.
            credit.used.load(Relaxed) > limit && {
                credit.awaited.store(true, SeqCst);
                credit.used.load(SeqCst) > limit
            }
        })
    }

    /// Whether a worker has as much waiting in some mailbox as an outside caller may, or has given
    /// a congested backplane more than a worker's credit.
    pub fn is_deep_in_debt(&self, worker: usize) -> bool {
        let index = Producer::Worker(worker).index();
        self.mailboxes[worker].backplane_debt.load(Relaxed) > self.worker_credit()
            || self.mailboxes.iter().any(|it| it.credits[index].used.load(Relaxed) > self.limit)
    }

    /// Records that `worker` has given `len` bytes to a backplane that was congested already.
    pub fn add_backplane_debt(&self, worker: usize, len: usize) {
        let debt = &self.mailboxes[worker].backplane_debt;
        debt.store(debt.load(Relaxed).saturating_add(len), Relaxed);
    }

    pub fn clear_backplane_debt(&self, worker: usize) {
        self.mailboxes[worker].backplane_debt.store(0, Relaxed);
    }

    /// Returns the credit of a command that `worker` has dealt with.
    pub fn release(&self, worker: usize, from: Producer, weight: usize) {
        let credit = &self.mailboxes[worker].credits[from.index()];
        let left = credit.used.fetch_sub(weight, SeqCst) - weight;
        if let Producer::Worker(producer) = from
            && left <= self.worker_credit() / 2
            && credit.awaited.load(SeqCst)
            && credit.awaited.swap(false, SeqCst)
        {
            self.wake(producer);
        }
    }

    pub fn wake(&self, worker: usize) {
        self.mailboxes[worker].wake();
    }

    /// Whether the worker was woken. Whatever is posted after this call wakes it again.
    #[inline]
    pub fn take_wake(&self, worker: usize) -> bool {
        let woken = &self.mailboxes[worker].woken;
        woken.load(Relaxed) && woken.swap(false, AcqRel)
    }
}

/// Counts `weight` as posted in the present task, if a worker has posted it.
pub fn note_posted(from: Producer, weight: usize) {
    if let Producer::Worker(_) = from {
        POSTED.set(POSTED.get().saturating_add(weight));
    }
}

impl Mailbox {
    fn wake(&self) {
        if !self.woken.swap(true, AcqRel) {
            self.waker.wake_by_ref();
        }
    }
}
