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
use std::time::{Duration, Instant};

struct Bench {
    criterion: Criterion,
    /// Each group, with the median nanoseconds per unit of each of its members.
    results: Vec<(String, Vec<(String, f64)>)>,
}

impl Bench {
    /// Times `work`, which does `units` of whatever the group counts.
    pub fn run(&mut self, group: &str, name: &str, units: usize, mut work: impl FnMut()) {
        let mut samples = Vec::new();
        let mut timed = self.criterion.benchmark_group(group);
        timed.throughput(Throughput::Elements(units as u64)).bench_function(name, |bencher| {
            bencher.iter_custom(|rounds| {
                let start = Instant::now();
                (0..rounds).for_each(|_| work());
                let elapsed = start.elapsed();
                samples.push(elapsed.as_nanos() as f64 / (rounds as f64 * units as f64));
                elapsed
            });
        });
        timed.finish();
        samples.sort_by(f64::total_cmp);
        let Some(&median) = samples.get(samples.len() / 2) else { return };
        match self.results.last_mut() {
            Some((last, members)) if last == group => members.push((name.into(), median)),
            _ => self.results.push((group.into(), vec![(name.into(), median)])),
        }
    }

    /// The first member of each group against the best of the others.
    fn summarize(&self) {
        println!("\n| Benchmark | First, ns | Best other, ns | Other / first |\n|---|---|---|---|");
        for (group, members) in &self.results {
            let (first, ours) = &members[0];
            if let Some((name, best)) = members[1..].iter().min_by(|a, b| a.1.total_cmp(&b.1)) {
                println!("| {group} | {first} {ours:.1} | {name} {best:.1} | {:.2} |", best / ours);
            }
        }
    }
}

fn main() {
    let criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(100))
        .measurement_time(Duration::from_millis(300))
        .sample_size(20)
        .nresamples(2000)
        .configure_from_args();
    let bench = &mut Bench { criterion, results: Vec::new() };
    // One peer's stream needs a runtime's clock, though it never waits here.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let _inside = runtime.enter();
    kernels::run(bench);
    messages::run(bench);
    handshake::run(bench);
    compression::run(bench);
    bench.summarize();
}
