//! The rounds, and the tables that they make.

use crate::load::{connect, idle_bytes, latencies, saturate};
use crate::on_tokio::PEERS;
use crate::process::Server;
use crate::workloads::{self, Workload, workload};

const OFFERED_RATE: u32 = 20_000;

pub fn run(mut arguments: Vec<String>) {
    let mut option = |name: &str| {
        let at = arguments.iter().position(|it| it == name)?;
        arguments.drain(at..at + 2).nth(1)
    };
    let (rounds, chart) =
        (option("--rounds").map_or(9, |it| it.parse().unwrap()), option("--chart"));
    let wanted = |name: &str| arguments.is_empty() || arguments.iter().any(|it| it == name);

    println!(
        "| Workload | Server | Messages/s | CPU ns/message | x floor |\n|---|---|---|---|---|"
    );
    let results: Vec<_> = workloads::all()
        .iter()
        .filter(|it| wanted(it.name))
        .map(|it| (it.name, throughput(it, rounds)))
        .collect();
    if let Some(path) = chart {
        std::fs::write(path, crate::chart::draw(&results)).unwrap();
    }
    if wanted("latency") {
        latency(rounds);
    }
    if wanted("memory") {
        memory();
    }
    if wanted("growth") {
        growth(rounds);
    }
}

fn libraries() -> impl Iterator<Item = &'static str> {
    ["keelws", "keelws-tokio"].into_iter().chain(PEERS)
}

/// The floor is the last.
fn field(workload: &Workload) -> Vec<&'static str> {
    libraries().take(if workload.relay { 1 } else { usize::MAX }).chain(["floor"]).collect()
}

/// Each contestant's result in each round.
fn in_turns<C, T>(contestants: &[C], rounds: usize, measure: impl Fn(&C) -> T) -> Vec<Vec<T>> {
    let mut results: Vec<Vec<T>> = contestants.iter().map(|_| Vec::new()).collect();
    let mut order: Vec<usize> = (0..contestants.len()).collect();
    for _ in 0..rounds {
        fastrand::shuffle(&mut order);
        order.iter().for_each(|&at| results[at].push(measure(&contestants[at])));
    }
    results
}

fn percentile(values: impl IntoIterator<Item = f64>, percent: usize) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() * percent / 100]
}

fn cpu_ratio(rounds: &[(f64, f64)], others: &[(f64, f64)]) -> f64 {
    percentile(rounds.iter().zip(others).map(|(one, other)| one.1 / other.1), 50)
}

fn throughput(workload: &Workload, rounds: usize) -> Vec<(&'static str, f64)> {
    let servers = field(workload);
    let results =
        in_turns(&servers, rounds, |name| saturate(&Server::start(name, workload), workload));
    let row = |(&name, own): (&&'static str, &Vec<(f64, f64)>)| {
        let (rate, cpu) =
            (percentile(own.iter().map(|it| it.0), 50), percentile(own.iter().map(|it| it.1), 50));
        let ratio = cpu_ratio(own, &results[results.len() - 1]);
        println!("| {} | {name} | {rate:.0} | {cpu:.0} | {ratio:.2} |", workload.name);
        (name, ratio)
    };
    servers.iter().zip(&results).map(row).collect()
}

fn latency(rounds: usize) {
    println!("\n| `small` at {OFFERED_RATE}/s | p50, µs | p99, µs |\n|---|---|---|");
    let (workload, servers) = (workloads::small(), field(&workloads::small()));
    let results = in_turns(&servers, rounds, |name| {
        latencies(&Server::start(name, &workload), &workload, OFFERED_RATE)
    });
    for (name, rounds) in servers.iter().zip(results) {
        let [p50, p99] = [50, 99]
            .map(|at| percentile(rounds.iter().map(|round| percentile(round.clone(), at)), 50));
        println!("| {name} | {p50:.1} | {p99:.1} |");
    }
}

fn memory() {
    println!("\n| Bytes per connection | idle | idle after 1 MiB |\n|---|---|---|");
    let workloads =
        [workload("", 10_000, &[(false, 64, 1)]), workload("", 300, &[(false, 1 << 20, 1)])];
    for name in libraries() {
        let [idle, after] = workloads.each_ref().map(|it| idle_bytes(&Server::start(name, it), it));
        println!("| {name} | {idle:.0} | {after:.0} |");
    }
}

fn growth(rounds: usize) {
    let small = workloads::small();
    let results = in_turns(&[15_000, 0], rounds * 2, |&count| {
        let server = Server::start("keelws", &small);
        let _idle: Vec<_> = (0..count).map(|_| connect(&server)).collect();
        saturate(&server, &small)
    });
    println!(
        "\nCPU per message beside 15,000 idle connections: x {:.2}",
        cpu_ratio(&results[0], &results[1])
    );

    for name in ["keelws", "floor"] {
        let results = in_turns(&[1000, 100].map(workloads::fanout), rounds, |it| {
            saturate(&Server::start(name, it), it)
        });
        println!(
            "CPU per broadcast in a room of 1,000 against 100, {name}: x {:.1}",
            10.0 * cpu_ratio(&results[0], &results[1])
        );
    }
}
