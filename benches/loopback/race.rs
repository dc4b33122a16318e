//! The rounds, and the tables that they make.

use crate::load::{connect, idle_bytes, latencies, saturate};
use crate::process::Server;
use crate::servers::PEERS;
use crate::workloads::{self, Workload, workload};

const OFFERED_RATE: u32 = 20_000;

pub fn run(mut arguments: Vec<String>) {
    let mut option = |name: &str| {
        let at = arguments.iter().position(|it| it == name)?;
        arguments.drain(at..at + 2).nth(1)
    };
    let (rounds, chart) = (option("--rounds").map_or(9, |it| it.parse().unwrap()), option("--chart"));
    let wanted = |name: &str| arguments.is_empty() || arguments.iter().any(|it| it == name);

    println!("| Workload | Server | Messages/s | CPU ns/message | x floor |\n|---|---|---|---|---|");
    let results: Vec<_> = workloads::all().iter().filter(|it| wanted(it.name)).map(|it| (it.name, throughput(it, rounds))).collect();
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
fn field(workload: &Workload) -> Vec<Server> {
    let (manner, count) = if workload.relay { ("relay".into(), 1) } else { (workload.request.len().to_string(), 6) };
    libraries().take(count).chain(["floor"]).map(|name| Server::start(name, &manner)).collect()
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
    let results = in_turns(&servers, rounds, |server| saturate(server, workload));
    let row = |(server, own): (&Server, &Vec<(f64, f64)>)| {
        let (rate, cpu) = (percentile(own.iter().map(|it| it.0), 50), percentile(own.iter().map(|it| it.1), 50));
        let ratio = cpu_ratio(own, &results[results.len() - 1]);
        println!("| {} | {} | {rate:.0} | {cpu:.0} | {ratio:.2} |", workload.name, server.name);
        (server.name, ratio)
    };
    servers.iter().zip(&results).map(row).collect()
}

fn latency(rounds: usize) {
    println!("\n| `small` at {OFFERED_RATE}/s | p50, µs | p99, µs |\n|---|---|---|");
    let (workload, servers) = (workloads::small(), field(&workloads::small()));
    for (server, rounds) in servers.iter().zip(in_turns(&servers, rounds, |it| latencies(it, &workload, OFFERED_RATE))) {
        let [p50, p99] = [50, 99].map(|at| percentile(rounds.iter().map(|round| percentile(round.clone(), at)), 50));
        println!("| {} | {p50:.1} | {p99:.1} |", server.name);
    }
}

fn memory() {
    println!("\n| Bytes per connection | idle | idle after 1 MiB |\n|---|---|---|");
    let workloads = [workload("", 10_000, &[(false, 64, 1)]), workload("", 300, &[(false, 1 << 20, 1)])];
    for name in libraries() {
        let [idle, after] = workloads.each_ref().map(|it| idle_bytes(&Server::start(name, "0"), it));
        println!("| {name} | {idle:.0} | {after:.0} |");
    }
}

fn growth(rounds: usize) {
    let servers = [Server::start("keelws", "0"), Server::start("keelws", "0")];
    let idle: Vec<_> = (0..15_000).map(|_| connect(&servers[0])).collect();
    let results = in_turns(&servers, rounds * 2, |server| saturate(server, &workloads::small()));
    println!("\nCPU per message beside {} idle connections: x {:.2}", idle.len(), cpu_ratio(&results[0], &results[1]));
    drop((idle, servers));

    let rooms = [1000, 100].map(|members| (Server::start("keelws", "relay"), workloads::fanout(members)));
    let results = in_turns(&rooms, rounds, |(server, workload)| saturate(server, workload));
    println!("CPU per broadcast in a room of 1,000 against 100: x {:.1}", 10.0 * cpu_ratio(&results[0], &results[1]));
}
