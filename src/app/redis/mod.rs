//! A backplane on Redis Pub/Sub. `docs/redis.md` has its guarantees and its format.
//!
//! A broadcast goes into the `queue`. The `publisher` thread takes from it what the `pacer` allows,
//! which depends on Redis's `output_limit` and on how far the nodes on the `roster` have read. They
//! tell each other that in a `signal` and its answers. On each node the `subscriber` thread opens
//! the `envelope`, and `delivery` hands its messages to the hub.

mod connection;
mod delivery;
mod envelope;
mod node;
mod options;
mod output_limit;
mod pacer;
mod publisher;
mod queue;
mod roster;
mod signal;
mod subscriber;

pub use node::RedisCounters;
pub use options::RedisOptions;

use crate::Prepared;
use crate::hub::{Backplane, Inlet};
use connection::Connection;
use node::{Node, Phase, State};
use redis::IntoConnectionInfo;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, thread};

/// A server waits this long at most for the first moment from which it misses nothing.
const TIME_TO_START: Duration = Duration::from_millis(500);
/// A flush keeps this much of its time to tell the other nodes that this one leaves.
const TIME_TO_LEAVE: Duration = Duration::from_millis(100);
/// The queue is kept short for this long after a flush was last prepared for.
const TIME_TO_FLUSH: Duration = Duration::from_secs(5);

/// Why Redis cannot be used. It never holds the password.
#[derive(Clone, Debug)]
pub struct RedisError(String);

/// Shares rooms between servers through Redis Pub/Sub, on two threads of its own.
///
/// Give it to one server, and keep a clone to read its counters.
///
/// ```no_run
/// use keelws::app::{Redis, RedisOptions};
///
/// let redis = Redis::connect("redis://127.0.0.1:6379", RedisOptions::new())?;
/// let settings = keelws::hub::Settings::new().with_backplane(redis.clone());
/// # Ok::<(), keelws::app::RedisError>(())
/// ```
#[derive(Clone)]
pub struct Redis(Arc<Owner>);

/// Stops the threads when the last clone goes, after a last attempt to publish what is queued.
struct Owner(Arc<Node>, Option<thread::JoinHandle<()>>);

impl Redis {
    /// Connects to a URL such as `redis://password@host:6379` or `redis://user:password@host`, or
    /// with the `tls` feature to `rediss://`. Only this first attempt can fail: from then on the
    /// backplane reconnects by itself.
    pub fn connect(url: &str, options: RedisOptions) -> Result<Self, RedisError> {
        // The crate's own message might quote the URL.
        let advice = "invalid Redis URL: expected redis[s]://[[USER:]PASSWORD@]HOST[:PORT]";
        // The crate knows this scheme only with its own TLS, and we use none of its connections.
        let secure =
            url.trim_start().split_once("://").filter(|it| it.0.eq_ignore_ascii_case("rediss"));
        let url = secure.map_or_else(|| url.into(), |(_, rest)| format!("redis://{rest}"));
        // A password ends early at any of these characters, and its start is then taken for the host.
        // The `@` may also belong to the query, so the URL is tried, but no error shows its host.
        let after_scheme = url.split_once("://").filter(|it| !it.0.contains("unix"));
        let after_host = after_scheme.and_then(|(_, rest)| rest.split_once(['/', '?', '#']));
        let may_be_cut = after_host.is_some_and(|(_, rest)| rest.contains('@'));
        let hint = if may_be_cut { "; in a password, write / ? # as %2F %3F %23" } else { "" };
        let options = options.for_scheme(secure.is_some()).map_err(RedisError)?;
        let server = url.into_connection_info().map_err(|_| RedisError([advice, hint].concat()))?;
        let mut id = envelope::NodeId::default();
        getrandom::fill(&mut id)
            .map_err(|error| RedisError(format!("cannot choose a random id: {error}")))?;
        let node = Arc::new(Node::new(id, server, options));

        let place = if may_be_cut { String::new() } else { format!(" at {}", node.address()) };
        let failed = |cause: String| RedisError(format!("cannot use Redis{place}: {cause}{hint}"));
        let publishing =
            publisher::connect(&node).map_err(|error| failed(node.describe(&error)))?;
        let listening =
            subscriber::connect(&node).map_err(|error| failed(node.describe(&error)))?;

        let mut owner = Owner(node.clone(), None);
        let spawn = |name: &str, run: fn(&Node, Connection), connection| {
            let (node, builder) = (node.clone(), thread::Builder::new().name(name.into()));
            builder.spawn(move || run(&node, connection)).map_err(|error| failed(error.to_string()))
        };
        owner.1 = Some(spawn("keelws-publish", publisher::run, publishing)?);
        spawn("keelws-listen", subscriber::run, listening)?;
        Ok(Self(Arc::new(owner)))
    }

    /// The totals.
    pub fn counters(&self) -> RedisCounters {
        self.0.0.state().counters
    }

    fn change(&self, room: &str, subscribed: bool) {
        self.0.0.update(|state| {
            state.changes.insert(room.into(), subscribed);
            state.nudge = true;
        });
    }

    fn wait_until(&self, patience: Duration, condition: impl Fn(&State) -> bool) {
        let start = Instant::now();
        while !condition(&self.0.0.state()) && start.elapsed() < patience {
            thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Backplane for Redis {
    /// Nothing that was published before this call is delivered, since connections that are taken
    /// over from another server have had it there. It waits for one round trip to Redis.
    fn start(&self, inlet: Inlet) {
        let node = &self.0.0;
        node.update(|state| {
            state.start_mark = Some(state.pacer.next_mark());
            state.pacer.set_present(true);
        });
        let _ = node.inlet.set(inlet);
        self.wait_until(TIME_TO_START, |state| {
            state.start_mark.is_none() || state.reconnecting > 0
        });
    }

    fn subscribe(&self, room: &str) {
        self.change(room, true);
    }

    fn unsubscribe(&self, room: &str) {
        self.change(room, false);
    }

    fn is_connected(&self) -> bool {
        let state = self.0.0.state();
        state.reconnecting == 0 && !state.on_replica && !state.has_moved
    }

    fn is_congested(&self) -> bool {
        self.0.0.is_congested()
    }

    fn prepare_flush(&self, patience: Duration) {
        let node = &self.0.0;
        // Senders refill the queue at once, so the end of the congestion may pass between two looks.
        let reliefs = node.state().reliefs;
        let (mut least, mut last_progress) = (usize::MAX, Instant::now());
        while last_progress.elapsed() < patience {
            let (bytes, is_relieved) = node.update(|state| {
                state.keeps_queue_short = Some(Instant::now() + TIME_TO_FLUSH);
                (state.queue.bytes(), state.reliefs > reliefs)
            });
            if is_relieved || !node.is_congested() {
                return;
            } else if bytes < least {
                (least, last_progress) = (bytes, Instant::now());
            }
            thread::sleep(Duration::from_millis(5));
        }
    }

    /// Afterwards the other nodes do not wait for this one, until its server takes a message again.
    fn flush(&self, patience: Duration) {
        let (node, patience) = (&self.0.0, patience.min(self.0.0.options.timeout));
        let time_to_leave = TIME_TO_LEAVE.min(patience / 4);
        node.state().stands_still = true;
        self.wait_until(patience - time_to_leave, |state| {
            state.queue.is_settled() && (!state.pacer.holds_turn() || state.reconnecting > 0)
        });
        node.update(|state| state.pacer.set_present(!state.stands_still));
        self.wait_until(time_to_leave, |state| !state.pacer.is_leaving() || state.reconnecting > 0);
    }

    fn publish(&self, room: Option<&str>, message: &Prepared) {
        let (node, item) = (&self.0.0, (message.key(), message.message()));
        let exceeded = node.update(|state| {
            let fits = item.1.as_bytes().len() <= state.max_message;
            if !fits || !state.queue.push(room, &item) {
                state.counters.dropped += 1;
            }
            (!fits).then_some(state.max_message)
        });
        if let Some(limit) = exceeded {
            let channel = node.channel(room);
            node.report(format!(
                "its output limit allows no more than {limit} bytes in a message on {channel:?}"
            ));
        }
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        let deadline = Instant::now() + self.0.options.timeout;
        self.0.update(|state| state.phase = Phase::Stopping { deadline });
        self.1.take().map(thread::JoinHandle::join);
    }
}

impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redis").field("address", &self.0.0.address()).finish_non_exhaustive()
    }
}

impl fmt::Display for RedisError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for RedisError {}
