//! What the event loops, the publisher and the subscriber share.

use super::connection::Connection;
use super::envelope::{Batch, NodeId};
use super::options::RedisOptions;
use super::pacer::Pacer;
use super::queue::Queue;
use super::signal::Answer;
use crate::hub::Inlet;
use redis::{ConnectionInfo, RedisResult, Value};
use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

/// Clients can cause the same trouble again and again. In each period of this length it is reported
/// once, and only so many different ones are.
const REPORT_PERIOD: Duration = Duration::from_secs(10);
const MAX_REPORTS: usize = 64;

/// What a [`Redis`](super::Redis) backplane has done so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RedisCounters {
    /// Messages that Redis has confirmed.
    pub published: u64,
    /// Messages that were too large, that found the queue full, or that Redis did not confirm.
    pub dropped: u64,
    /// Messages from other nodes.
    pub received: u64,
    /// Payloads on our channels that were no envelope of a known version.
    pub foreign: u64,
    /// Subscriptions and publications that Redis's ACL forbade.
    pub forbidden: u64,
    /// How often one of the two connections was made again.
    pub reconnects: u64,
}

pub(super) struct Node {
    pub id: NodeId,
    pub options: RedisOptions,
    pub inlet: OnceLock<Inlet>,
    pub changed: Condvar,
    server: ConnectionInfo,
    state: Mutex<State>,
    /// This follows the state at each [`update`](Self::update), and is read without the lock.
    is_congested: AtomicBool,
    /// When the period began, and what has been reported in it.
    reported: Mutex<(Instant, HashSet<String>)>,
}

pub(super) struct State {
    pub queue: Queue,
    pub pacer: Pacer,
    /// The largest message that Redis can hold for a subscriber.
    pub max_message: usize,
    /// The answer to the latest mark of each node, where it has yet to be sent.
    pub answers: HashMap<NodeId, Answer>,
    /// Whether each room should be subscribed to, where that has changed.
    pub changes: HashMap<String, bool>,
    /// The subscriber should be woken to look at `changes`.
    pub nudge: bool,
    /// The publisher waits for `changed`.
    pub idle: bool,
    /// The number of the mark that we sent when the server started, until the subscriber has read
    /// it. The messages ahead of that mark are from before the start, and are skipped.
    pub start_mark: Option<u64>,
    /// A restart is near, so until this time senders are slowed as soon as a little waits.
    pub keeps_queue_short: Option<Instant>,
    /// How often a congestion has ended.
    pub reliefs: u64,
    /// The event loops have ended or stand still for a restart, and have taken no message since.
    pub stands_still: bool,
    /// The subscriber has put messages aside, and should be woken often to try them again.
    pub holds_messages: bool,
    /// How many of the two connections are down.
    pub reconnecting: u8,
    /// The publisher's server is a replica, from which nothing reaches the nodes on its primary.
    pub on_replica: bool,
    /// The publisher has moved to a new primary, and the subscriber has yet to follow it.
    pub has_moved: bool,
    pub phase: Phase,
    pub counters: RedisCounters,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    Running,
    /// The backplane is dropped. What is queued may still be published until the deadline.
    Stopping {
        deadline: Instant,
    },
    Stopped,
}

impl State {
    /// Counts batches that were taken from the queue.
    pub fn account(&mut self, batches: &[Batch], confirmed: bool) {
        batches.iter().for_each(|batch| self.queue.release(batch));
        let counters = &mut self.counters;
        let counter = if confirmed { &mut counters.published } else { &mut counters.dropped };
        *counter += batches.iter().map(|batch| batch.count).sum::<u64>();
    }

    pub fn drop_backlog(&mut self) {
        let batches = self.queue.take(|_| true);
        self.account(&batches, false);
        self.answers.clear();
    }
}

impl Node {
    pub fn new(id: NodeId, server: ConnectionInfo, options: RedisOptions) -> Self {
        let state = Mutex::new(State {
            queue: Queue::new(id, options.max_queue),
            pacer: Pacer::new(id, options.timeout),
            max_message: 0,
            answers: HashMap::new(),
            changes: HashMap::new(),
            nudge: false,
            idle: false,
            start_mark: None,
            keeps_queue_short: None,
            reliefs: 0,
            stands_still: false,
            holds_messages: false,
            reconnecting: 0,
            on_replica: false,
            has_moved: false,
            phase: Phase::Running,
            counters: RedisCounters::default(),
        });
        let reported = Mutex::new((Instant::now(), HashSet::new()));
        let (inlet, changed, is_congested) = Default::default();
        Self { id, options, inlet, changed, server, state, is_congested, reported }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes a change, and wakes the threads that wait for one.
    pub fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state();
        let outcome = change(&mut state);
        // Nobody waits for a Redis that is away, so that local delivery goes on.
        let (was_congested, is_up) =
            (self.is_congested(), state.reconnecting == 0 && state.phase == Phase::Running);
        state.keeps_queue_short.take_if(|until| *until <= Instant::now());
        let is_congested =
            is_up && state.queue.is_congested(was_congested, state.keeps_queue_short.is_some());
        if is_congested != was_congested {
            state.reliefs += u64::from(was_congested);
            self.is_congested.store(is_congested, SeqCst);
        }
        let is_awaited = std::mem::take(&mut state.idle) || state.phase != Phase::Running;
        drop(state);
        if is_awaited {
            self.changed.notify_all();
        }
        if was_congested
            && !is_congested
            && let Some(inlet) = self.inlet.get()
        {
            inlet.wake();
        }
        outcome
    }

    pub fn is_congested(&self) -> bool {
        self.is_congested.load(SeqCst)
    }

    /// The channel of a room, or that of everyone.
    pub fn channel(&self, room: Option<&str>) -> String {
        let prefix = &self.options.prefix;
        room.map_or_else(|| format!("{prefix}all"), |room| format!("{prefix}room:{room}"))
    }

    /// On a node's channel its publisher wakes its subscriber, which also proves that both still
    /// work, and other nodes answer its marks.
    pub fn node_channel(&self, id: NodeId) -> String {
        format!("{}node:{:032x}", self.options.prefix, u128::from_be_bytes(id))
    }

    pub fn dial(&self) -> RedisResult<Connection> {
        Connection::open(&self.server, &self.options)
    }

    /// Tries `connect` with growing pauses. `None` if the backplane is dropped first.
    pub fn reconnect(
        &self,
        mut connect: impl FnMut() -> RedisResult<Connection>,
    ) -> Option<Connection> {
        self.update(|state| state.reconnecting += 1);
        let mut pause = Duration::from_millis(50);
        loop {
            // Nodes that lost Redis together should not all come back at one instant.
            let jitter = 0.5 + f64::from(getrandom::u32().unwrap_or(0)) / f64::from(u32::MAX) / 2.0;
            let runs = |state: &mut State| state.phase == Phase::Running;
            let waited = self.changed.wait_timeout_while(self.state(), pause.mul_f64(jitter), runs);
            if !runs(&mut waited.unwrap_or_else(PoisonError::into_inner).0) {
                return None;
            }
            if let Ok(connection) = connect() {
                let mut state = self.state();
                state.counters.reconnects += 1;
                state.reconnecting -= 1;
                return Some(connection);
            }
            pause = (pause * 2).min(Duration::from_secs(2));
        }
    }

    /// Whether Redis allowed what we did to the channel of `room`. A refusal by its ACL concerns
    /// that room alone, so it is reported and the connection goes on.
    pub fn check_right(&self, reply: Value, verb: &str, room: Option<&str>) -> RedisResult<bool> {
        if !matches!(&reply, Value::ServerError(error) if error.code() == "NOPERM") {
            return reply.extract_error().map(|_| true);
        }
        self.state().counters.forbidden += 1;
        self.report(format!("its ACL forbids us to {verb} {:?}", self.channel(room)));
        Ok(false)
    }

    /// Tells the observer of trouble that leaves a room's messages on one node.
    pub fn report(&self, trouble: String) {
        let mut reported = self.reported.lock().unwrap_or_else(PoisonError::into_inner);
        if reported.0.elapsed() >= REPORT_PERIOD {
            *reported = (Instant::now(), HashSet::new());
        }
        if let Some(inlet) = self.inlet.get()
            && reported.1.len() < MAX_REPORTS
            && reported.1.insert(trouble.clone())
        {
            drop(reported);
            inlet.report(format!("Redis at {}: {trouble}", self.address()));
        }
    }

    pub fn address(&self) -> String {
        self.server.addr().to_string()
    }

    /// A server's error can quote the command that it did not understand, password and all. Redis
    /// cuts a long one short, so the arguments that it quotes are left out as well.
    pub fn describe(&self, error: &redis::RedisError) -> String {
        let text = error.to_string();
        let text = text.split_once(", with args beginning").map_or(&*text, |(before, _)| before);
        match super::connection::password(&self.server).filter(|it| !it.is_empty()) {
            _ if error.is_timeout() => "no answer in time".into(),
            Some(password) => text.replace(password, "***"),
            None => text.into(),
        }
    }
}
