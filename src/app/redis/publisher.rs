//! The thread that publishes. All that has gathered during one round trip goes in the next.

use super::envelope::Batch;
use super::{Node, State};
use redis::{Connection, RedisResult};
use std::mem;
use std::sync::PoisonError;
use std::time::{Duration, Instant};

/// Losses are logged at most this often.
const REPORT: Duration = Duration::from_secs(1);

pub(super) fn connect(node: &Node) -> RedisResult<Connection> {
    let mut connection = node.dial()?;
    // This finds a missing password, or a missing right to our channels.
    publish(node, &mut connection, &[], true).map(|()| connection)
}

pub(super) fn run(node: &Node, mut connection: Connection) {
    let beat = node.options.timeout / 4;
    let (mut nudged, mut losses) = (Instant::now(), Losses { logged: 0, at: None });
    loop {
        let is_idle = |state: &mut State| {
            state.idle = state.batches.is_empty() && !state.nudge && !state.stopping;
            state.idle
        };
        let patience = beat.saturating_sub(nudged.elapsed());
        let waited = node.changed.wait_timeout_while(node.state(), patience, is_idle);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner).0;
        let (batches, stopping) = (mem::take(&mut state.batches), state.stopping);
        let nudge = mem::take(&mut state.nudge) || stopping || nudged.elapsed() >= beat;
        drop(state);

        if nudge {
            nudged = Instant::now();
        }
        let outcome = publish(node, &mut connection, &batches, nudge);
        account(node, &batches, outcome.is_ok());
        losses.report(node);
        if stopping {
            return;
        }
        let Err(error) = outcome else { continue };

        log::warn!("cannot publish to Redis at {}: {}", node.address(), node.describe(&error));
        // Nothing is sent twice, and nothing is sent long after its time.
        let attempt = || {
            let stale = mem::take(&mut node.state().batches);
            account(node, &stale, false);
            losses.report(node);
            connect(node)
        };
        let Some(restored) = node.reconnect(attempt) else { return };
        log::info!("publishing to Redis at {} again", node.address());
        connection = restored;
    }
}

fn publish(
    node: &Node,
    connection: &mut Connection,
    batches: &[Batch],
    nudge: bool,
) -> RedisResult<()> {
    let mut pipeline = redis::pipe();
    if nudge {
        pipeline.publish(node.own_channel(), "").ignore();
    }
    for batch in batches {
        pipeline.publish(node.channel(batch.room.as_deref()), &batch.envelope[..]).ignore();
    }
    if pipeline.is_empty() { Ok(()) } else { pipeline.exec(connection) }
}

fn account(node: &Node, batches: &[Batch], confirmed: bool) {
    let mut state = node.state();
    state.queued -= batches.iter().map(Batch::weight).sum::<usize>();
    let counters = &mut state.counters;
    let counter = if confirmed { &mut counters.published } else { &mut counters.dropped };
    *counter += batches.iter().map(|batch| batch.count).sum::<u64>();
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
