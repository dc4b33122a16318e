//! A backplane on Redis Pub/Sub. `docs/redis.md` has its guarantees and its format.

mod envelope;
mod publisher;
mod subscriber;

use crate::Prepared;
use crate::hub::{Backplane, Inlet};
use envelope::{Batch, NodeId};
use std::collections::HashMap;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;
use std::{fmt, thread};

/// How to use Redis.
#[derive(Clone, Debug)]
pub struct RedisOptions {
    prefix: String,
    max_queue: usize,
    timeout: Duration,
}

impl RedisOptions {
    /// The defaults, which each method states.
    pub fn new() -> Self {
        Self { prefix: "keelws:".into(), max_queue: 32 << 20, timeout: Duration::from_secs(5) }
    }

    /// What the name of every channel starts with. Nodes share rooms if it is the same. The
    /// default is `keelws:`.
    pub fn with_prefix(self, prefix: impl Into<String>) -> Self {
        Self { prefix: prefix.into(), ..self }
    }

    /// How many bytes may already wait to be published; beyond it messages reach only this node.
    /// The default is 32 MiB.
    pub fn with_max_queue(self, bytes: usize) -> Self {
        Self { max_queue: bytes, ..self }
    }

    /// How long Redis may be silent before it counts as gone. The default is 5 s.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.max(Duration::from_millis(10)), ..self }
    }
}

impl Default for RedisOptions {
    fn default() -> Self {
        Self::new()
    }
}

/// What a [`Redis`] backplane has done so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RedisCounters {
    /// Messages that Redis has confirmed.
    pub published: u64,
    /// Messages that found the queue full, or that Redis did not confirm.
    pub dropped: u64,
    /// Messages from other nodes.
    pub received: u64,
    /// Payloads on our channels that were no envelope of a known version.
    pub foreign: u64,
    /// How often one of the two connections was made again.
    pub reconnects: u64,
}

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

struct Node {
    id: NodeId,
    client: redis::Client,
    options: RedisOptions,
    inlet: OnceLock<Inlet>,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    batches: Vec<Batch>,
    /// The bytes in `batches`, and in those that the publisher has taken.
    queued: usize,
    /// Whether each room should be subscribed to, where that has changed.
    changes: HashMap<String, bool>,
    /// The subscriber should be woken to look at `changes`.
    nudge: bool,
    /// The publisher waits for `changed`.
    idle: bool,
    stopping: bool,
    counters: RedisCounters,
}

impl Redis {
    /// Connects to a URL such as `redis://:password@host:6379`. Only this first attempt can fail:
    /// from then on the backplane reconnects by itself.
    pub fn connect(url: &str, options: RedisOptions) -> Result<Self, RedisError> {
        // The crate's own message might quote the URL.
        let advice = "invalid Redis URL: expected redis://[[USER]:PASSWORD@]HOST[:PORT]";
        let client = redis::Client::open(url).map_err(|_| RedisError(advice.into()))?;
        let id = [(); 4].map(|()| crate::engine::entropy::system::next().to_ne_bytes());
        let id = id.as_flattened().try_into().expect("sixteen bytes");
        let (inlet, state, changed) = Default::default();
        let node = Arc::new(Node { id, client, options, inlet, state, changed });

        let failed =
            |cause: String| RedisError(format!("cannot use Redis at {}: {cause}", node.address()));
        let publishing =
            publisher::connect(&node).map_err(|error| failed(node.describe(&error)))?;
        let listening =
            subscriber::connect(&node).map_err(|error| failed(node.describe(&error)))?;

        let mut owner = Owner(node.clone(), None);
        let spawn = |name: &str, run: fn(&Node, redis::Connection), connection| {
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
}

impl Backplane for Redis {
    fn start(&self, inlet: Inlet) {
        let _ = self.0.0.inlet.set(inlet);
    }

    fn subscribe(&self, room: &str) {
        self.change(room, true);
    }

    fn unsubscribe(&self, room: &str) {
        self.change(room, false);
    }

    fn publish(&self, room: Option<&str>, message: &Prepared) {
        let (node, message) = (&self.0.0, message.message());
        node.update(|state| {
            if state.queued > node.options.max_queue || !Batch::can_carry(&message) {
                return state.counters.dropped += 1;
            }
            if !state.batches.last().is_some_and(|last| last.takes(room, &message)) {
                let batch = Batch::new(node.id, room);
                state.queued += batch.weight();
                state.batches.push(batch);
            }
            state.queued += state.batches.last_mut().map_or(0, |last| last.push(&message));
        });
    }
}

impl Node {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state();
        change(&mut state);
        if std::mem::take(&mut state.idle) || state.stopping {
            drop(state);
            self.changed.notify_all();
        }
    }

    /// The channel of a room, or that of everyone.
    fn channel(&self, room: Option<&str>) -> String {
        let prefix = &self.options.prefix;
        room.map_or_else(|| format!("{prefix}all"), |room| format!("{prefix}room:{room}"))
    }

    /// The publisher wakes the subscriber on it, which also proves that both still work.
    fn own_channel(&self) -> String {
        format!("{}node:{:032x}", self.options.prefix, u128::from_be_bytes(self.id))
    }

    fn dial(&self) -> redis::RedisResult<redis::Connection> {
        let connection = self.client.get_connection_with_timeout(self.options.timeout)?;
        connection.set_read_timeout(Some(self.options.timeout))?;
        connection.set_write_timeout(Some(self.options.timeout))?;
        Ok(connection)
    }

    /// Tries `connect` with growing pauses. `None` if the backplane is dropped first.
    fn reconnect(
        &self,
        mut connect: impl FnMut() -> redis::RedisResult<redis::Connection>,
    ) -> Option<redis::Connection> {
        let mut pause = Duration::from_millis(50);
        loop {
            // Nodes that lost Redis together should not all come back at one instant.
            let jitter =
                0.5 + f64::from(crate::engine::entropy::system::next()) / f64::from(u32::MAX) / 2.0;
            let waited =
                self.changed
                    .wait_timeout_while(self.state(), pause.mul_f64(jitter), |it| !it.stopping);
            if waited.unwrap_or_else(PoisonError::into_inner).0.stopping {
                return None;
            }
            if let Ok(connection) = connect() {
                self.state().counters.reconnects += 1;
                return Some(connection);
            }
            pause = (pause * 2).min(Duration::from_secs(2));
        }
    }

    fn address(&self) -> String {
        self.client.get_connection_info().addr().to_string()
    }

    /// A server's error can quote the command that it did not understand, password and all.
    fn describe(&self, error: &redis::RedisError) -> String {
        let password = self.client.get_connection_info().redis_settings().password();
        match password.filter(|password| !password.is_empty()) {
            _ if error.is_timeout() => "no answer in time".into(),
            Some(password) => error.to_string().replace(password, "***"),
            None => error.to_string(),
        }
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.update(|state| state.stopping = true);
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
