//! The engine in memory, beside its peers: `cargo bench --features deflate --bench engine [FILTER]`.
//!
//! After criterion's own output comes a table of ratios, each from two figures of this one run.

mod compression;
mod handshake;
mod kernels;
mod libraries;
mod memory;
mod messages;
#[path = "../../tests/support/wire.rs"]
mod wire;

use criterion::{Criterion, Throughput};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// The number of the round, for members that take turns with copies of themselves.
static ROUND: AtomicUsize = AtomicUsize::new(0);

type Member<'a> = (&'a str, &'a mut dyn FnMut());

struct Bench {
    criterion: Criterion,
    table: Vec<String>,
}

impl Bench {
    /// Times each member, one call of which does `units` of whatever the group counts.
    fn group(&mut self, name: &str, units: usize, members: &mut [Member<'_>]) {
        let mut group = self.criterion.benchmark_group(name);
        group.throughput(Throughput::Elements(units as u64));
        let mut timed = 0;
        for (name, work) in members.iter_mut() {
            let mut calls = 0;
            group.bench_function(*name, |bencher| {
                calls += 1;
                bencher.iter(&mut **work);
            });
            timed += usize::from(calls > 1);
        }
        group.finish();
        if timed == members.len() {
            self.table.push(format!("| {name} | {} |", compare(units, members)));
        }
    }
}

/// The first member against the best of the others. A machine's speed can drift by half within
/// seconds, so they take turns of a millisecond, and the ratio is the median of the rounds'.
fn compare(units: usize, members: &mut [Member<'_>]) -> String {
    let time = |work: &mut dyn FnMut(), calls: u32| {
        work();
        let start = Instant::now();
        (0..calls).for_each(|_| work());
        start.elapsed().as_nanos() as f64 / f64::from(calls)
    };
    let calls: Vec<u32> = members.iter_mut().map(|it| (1e6 / time(it.1, 10)) as u32 + 1).collect();
    let round = |number| {
        ROUND.store(number, Relaxed);
        members.iter_mut().zip(&calls).map(|(it, &calls)| time(it.1, calls)).collect()
    };
    let rounds: Vec<Vec<f64>> = (0..61).map(round).collect();
    let median = |figure: &dyn Fn(&[f64]) -> f64| {
        let mut figures: Vec<f64> = rounds.iter().map(|round| figure(round)).collect();
        *figures.select_nth_unstable_by(rounds.len() / 2, f64::total_cmp).1
    };
    let ratios =
        (1..members.len()).map(|at| (median(&|round| round[at] / round[0]), members[at].0));
    let (ratio, best) = ratios.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
    format!("{:.1} | {best} | {ratio:.2}", median(&|round| round[0]) / units as f64)
}

fn main() {
    let criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(50))
        .measurement_time(Duration::from_millis(150))
        .sample_size(10)
        .nresamples(2000)
        .configure_from_args();
    let bench = &mut Bench { criterion, table: Vec::new() };
    // One peer's stream needs a runtime's clock, though it never waits here.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let _inside = runtime.enter();
    kernels::run(bench);
    messages::run(bench);
    handshake::run(bench);
    compression::run(bench);
    println!("\n| Benchmark | keelws, ns | Best other | Its time / ours |\n|---|---|---|---|");
    bench.table.iter().for_each(|row| println!("{row}"));
}
