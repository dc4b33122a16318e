//! The thread that publishes. All that has gathered during one round trip goes in the next, as far
//! as the pacer allows.

use super::connection::Connection;
use super::envelope::{Batch, EVERY_NODE, NodeId, Signal};
use super::node::{Node, Phase, State};
use redis::{RedisResult, Value};
use std::collections::HashMap;
use std::mem;
use std::sync::PoisonError;
use std::time::{Duration, Instant};

/// Losses are logged at most this often.
const REPORT: Duration = Duration::from_secs(1);
/// Redis's own default for `client-output-buffer-limit pubsub`.
const DEFAULT_OUTPUT_LIMIT: usize = 32 << 20;

/// What goes out in one round trip, in this order.
#[derive(Default)]
struct Round {
    nudge: bool,
    answers: HashMap<NodeId, u64>,
    batches: Vec<Batch>,
    signals: Vec<Signal>,
}

pub(super) fn connect(node: &Node) -> RedisResult<Connection> {
    let mut connection = node.dial()?;
    // This finds a missing password, or a missing right to our channels.
    publish(node, &mut connection, &mut Round { nudge: true, ..Round::default() })?;
    let output_limit = match node.options.output_limit {
        Some(stated) => stated,
        None => ask_output_limit(&mut connection)?.unwrap_or(DEFAULT_OUTPUT_LIMIT),
    };
    node.state().set_output_limit(if output_limit == 0 { usize::MAX } else { output_limit });
    Ok(connection)
}

/// Many hosted servers do not tell.
fn ask_output_limit(connection: &mut Connection) -> RedisResult<Option<usize>> {
    let reply =
        connection.ask(redis::cmd("CONFIG").arg("GET").arg("client-output-buffer-limit"))?;
    let Ok((_, limits)) = redis::from_redis_value::<(String, String)>(reply) else {
        return Ok(None);
    };
    let hard_limit = limits.split(' ').skip_while(|&word| word != "pubsub").nth(1);
    Ok(hard_limit.and_then(|bytes| bytes.parse().ok()))
}

pub(super) fn run(node: &Node, mut connection: Connection) {
    let (mut nudged, mut losses) = (Instant::now(), Losses { logged: 0, at: None });
    loop {
        let (mut round, is_last) = next_round(node, nudged + node.options.timeout / 4);
        if round.nudge {
            nudged = Instant::now();
        }
        let outcome = publish(node, &mut connection, &mut round);
        node.state().account(&round.batches, false);
        losses.report(node);
        if is_last {
            return;
        }
        let Err(error) = outcome else { continue };

        log::warn!("cannot publish to Redis at {}: {}", node.address(), node.describe(&error));
        // Nothing is sent twice, and nothing is sent long after its time.
        let attempt = || {
            node.state().drop_backlog();
            losses.report(node);
            connect(node)
        };
        let Some(restored) = node.reconnect(attempt) else {
            return node.state().phase = Phase::Stopped;
        };
        log::info!("publishing to Redis at {} again", node.address());
        connection = restored;
    }
}

/// Waits until there is something to send, which at `beat` there is. Says whether it is the last.
fn next_round(node: &Node, beat: Instant) -> (Round, bool) {
    let mut state = node.state();
    loop {
        let now = Instant::now();
        let State { queue, pacer, .. } = &mut *state;
        let batches = queue.take(|len| pacer.admit(len, now));
        let waiting = queue.next_len();
        let signals: Vec<_> = std::iter::from_fn(|| pacer.signal(waiting, now)).collect();
        let is_last = matches!(state.phase, Phase::Stopping { deadline }
            if now >= deadline || (waiting.is_none() && !state.pacer.holds_turn()));
        let nudge = mem::take(&mut state.nudge) || is_last || now >= beat;
        let answers = mem::take(&mut state.answers);
        if is_last {
            state.drop_backlog();
            state.phase = Phase::Stopped;
        }
        if nudge || !answers.is_empty() || !batches.is_empty() || !signals.is_empty() {
            return (Round { nudge, answers, batches, signals }, is_last);
        }
        state.idle = true;
        let waited = node.changed.wait_timeout(state, beat - now);
        state = waited.unwrap_or_else(PoisonError::into_inner).0;
    }
}

/// Leaves in `round` the batches that Redis has not confirmed.
fn publish(node: &Node, connection: &mut Connection, round: &mut Round) -> RedisResult<()> {
    let mut send = |channel: String, payload: &[u8]| {
        connection.send(redis::cmd("PUBLISH").arg(channel).arg(payload))
    };
    if round.nudge {
        send(node.node_channel(node.id), &[])?;
    }
    for (&asker, number) in &round.answers {
        send(node.node_channel(asker), &number.to_be_bytes())?;
    }
    for batch in &round.batches {
        send(node.channel(batch.room.as_deref()), &batch.envelope)?;
    }
    for signal in &round.signals {
        send(node.node_channel(EVERY_NODE), &signal.encode(node.id))?;
    }

    for _ in 0..usize::from(round.nudge) + round.answers.len() {
        connection.receive()?.extract_error()?;
    }
    let mut confirmed = Vec::with_capacity(round.batches.len());
    let outcome = round.batches.iter().try_for_each(|batch| {
        let allowed = node.check_right(connection.receive()?, "publish to", batch.room.as_deref());
        allowed.map(|allowed| confirmed.push(allowed))
    });
    let mut confirmed = confirmed.into_iter();
    let published = round.batches.extract_if(.., |_| confirmed.next() == Some(true));
    let published: Vec<_> = published.collect();
    node.state().account(&published, true);
    outcome?;
    for signal in &round.signals {
        let reply = connection.receive()?.extract_error()?;
        if let Signal::Mark(_) = signal {
            let audience = if let Value::Int(count) = reply { count as usize } else { 0 };
            node.state().pacer.mark_delivered(audience);
        }
    }
    Ok(())
}

struct Losses {
    logged: u64,
    at: Option<Instant>,
}

impl Losses {
    fn report(&mut self, node: &Node) {
        let dropped = node.state().counters.dropped;
        if dropped > self.logged && self.at.is_none_or(|at| at.elapsed() >= REPORT) {
            log::warn!("{} messages were not published to Redis", dropped - self.logged);
            *self = Self { logged: dropped, at: Some(Instant::now()) };
        }
    }
}
