//! A server's numbers, and their form for Prometheus.

use crate::CloseCode;
use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The upper bounds of the buckets of turn times, in microseconds. One more takes the rest.
const BOUNDS: [u64; 10] = [10, 50, 100, 500, 1000, 5000, 10_000, 50_000, 100_000, 1_000_000];

/// A server's totals since it started. Those of messages and bytes lag by a turn of the loop.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Connections that are open now.
    pub connections: usize,
    /// Connections that ever opened.
    pub opened: u64,
    /// Messages from clients.
    pub messages_received: u64,
    /// Messages queued for clients. A broadcast counts once for each.
    pub messages_sent: u64,
    /// Those of the sent messages that a newer one with their [key](super::Audience::keyed) has
    /// replaced before they left.
    pub messages_replaced: u64,
    /// Bytes from clients, framing and handshakes included.
    pub bytes_received: u64,
    /// Bytes written to clients, framing and handshakes included.
    pub bytes_sent: u64,
    /// Bytes held now: the backlog and the standing state of
    /// [the budget](super::Settings::with_max_buffered), messages on their way between threads, and
    /// [leftovers](super::Leftover).
    pub buffered: usize,
    /// How many connections ended with each code.
    pub closes: BTreeMap<CloseCode, u64>,
    /// How many connections a limit has ended while output was still waiting for the client. See
    /// [`Closed::is_cut_off`](crate::Closed::is_cut_off).
    pub cut_off: u64,
    /// How many requests were answered with each HTTP status of 400 or more.
    pub refusals: BTreeMap<u16, u64>,
    /// Connections that a [rate limit](super::Settings::with_rate_limit) holds back now.
    pub slowed: usize,
    /// Whether the backplane is [connected](super::Backplane::is_connected), if there is one.
    pub backplane_up: Option<bool>,
    /// How long the loops' turns took, if they are [timed](super::Settings::with_turn_timing).
    pub turns: TurnTimes,
}

/// A histogram of the time from a loop's waking to the end of its writes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TurnTimes {
    counts: [u64; BOUNDS.len() + 1],
    total: Duration,
}

impl TurnTimes {
    /// How many turns there were.
    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// How long all of them took.
    pub fn total(&self) -> Duration {
        self.total
    }

    /// Growing times, each with the number of turns that took no longer.
    pub fn buckets(&self) -> impl Iterator<Item = (Duration, u64)> {
        BOUNDS.iter().zip(self.counts).scan(0, |within, (&bound, count)| {
            *within += count;
            Some((Duration::from_micros(bound), *within))
        })
    }
}

/// One worker's part of the [`TurnTimes`].
#[derive(Default)]
pub(super) struct TurnTally {
    counts: [AtomicU64; BOUNDS.len() + 1],
    nanos: AtomicU64,
}

impl TurnTally {
    pub fn record(&self, time: Duration) {
        let nanos = time.as_nanos() as u64;
        self.counts[BOUNDS.partition_point(|bound| bound * 1000 < nanos)].fetch_add(1, Relaxed);
        self.nanos.fetch_add(nanos, Relaxed);
    }

    pub fn add_to(&self, times: &mut TurnTimes) {
        times.counts.iter_mut().zip(&self.counts).for_each(|(sum, it)| *sum += it.load(Relaxed));
        times.total += Duration::from_nanos(self.nanos.load(Relaxed));
    }
}

impl Counters {
    /// The body of an answer to `GET /metrics`, of the type `text/plain; version=0.0.4`.
    pub fn to_prometheus(&self) -> String {
        fmt::from_fn(|f| self.write(f)).to_string()
    }

    fn write(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plain: [(_, _, &dyn Display); 10] = [
            ("connections", "Open connections.", &self.connections),
            ("opened_total", "Connections that have opened.", &self.opened),
            ("messages_received_total", "Messages from clients.", &self.messages_received),
            ("messages_sent_total", "Messages queued for clients.", &self.messages_sent),
            (
                "messages_replaced_total",
                "Messages that newer ones replaced.",
                &self.messages_replaced,
            ),
            ("received_bytes_total", "Bytes from clients.", &self.bytes_received),
            ("sent_bytes_total", "Bytes written to clients.", &self.bytes_sent),
            ("buffered_bytes", "Bytes that connections and mailboxes hold.", &self.buffered),
            ("cut_off_total", "Connections that a limit ended with output left.", &self.cut_off),
            ("slowed_connections", "Connections that a rate limit holds back.", &self.slowed),
        ];
        for (name, help, value) in plain {
            describe(f, name, help)?;
            writeln!(f, "keelws_{name} {value}")?;
        }
        if let Some(is_up) = self.backplane_up {
            describe(f, "backplane_up", "Whether the backplane is connected.")?;
            writeln!(f, "keelws_backplane_up {}", u8::from(is_up))?;
        }
        describe(f, "refusals_total", "Requests that were refused, by HTTP status.")?;
        for (status, count) in &self.refusals {
            writeln!(f, "keelws_refusals_total{{status=\"{status}\"}} {count}")?;
        }
        describe(f, "closes_total", "Connections that have ended, by close code.")?;
        // A client picks its code, and must not be able to make thousands of series.
        let mut closes = BTreeMap::<_, u64>::new();
        for (code, count) in &self.closes {
            let label = match code.as_u16() {
                code @ ..3000 => code.to_string(),
                code => format!("{}xxx", code / 1000),
            };
            *closes.entry(label).or_default() += count;
        }
        for (code, count) in closes {
            writeln!(f, "keelws_closes_total{{code=\"{code}\"}} {count}")?;
        }
        describe(f, "turn_seconds", "How long a turn of an event loop takes.")?;
        for (bound, count) in self.turns.buckets() {
            writeln!(f, "keelws_turn_seconds_bucket{{le=\"{}\"}} {count}", bound.as_secs_f64())?;
        }
        writeln!(f, "keelws_turn_seconds_bucket{{le=\"+Inf\"}} {}", self.turns.count())?;
        writeln!(f, "keelws_turn_seconds_sum {}", self.turns.total.as_secs_f64())?;
        writeln!(f, "keelws_turn_seconds_count {}", self.turns.count())
    }
}

/// The type follows from the name, by Prometheus's conventions.
fn describe(f: &mut fmt::Formatter<'_>, name: &str, help: &str) -> fmt::Result {
    let kind = match name.rsplit('_').next() {
        Some("total") => "counter",
        Some("seconds") => "histogram",
        _ => "gauge",
    };
    writeln!(f, "# HELP keelws_{name} {help}\n# TYPE keelws_{name} {kind}")
}
