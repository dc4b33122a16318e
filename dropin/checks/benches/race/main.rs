//! One echo, compiled against the original and against the stand-in, raced in both roles on the
//! workloads of the loopback benchmark. It needs Linux and two cores. docs/porting.md has the method.
//! `cargo bench --bench race [-- [WORKLOAD...] [--quick]]`
#![allow(clippy::result_large_err, reason = "the originals name these types")]

#[allow(dead_code)]
#[path = "../../../../benches/loopback/deflate.rs"]
mod deflate;
mod peer;
#[path = "../../../../tests/support/wire.rs"]
mod wire;
#[allow(dead_code)]
#[path = "../../../../benches/loopback/workloads.rs"]
mod workloads;

#[path = "."]
mod original {
    use tokio_tungstenite as library;
    pub mod echo;
}

#[path = "."]
mod ours {
    use keelws_tokio_tungstenite as library;
    #[allow(clippy::duplicate_mod, reason = "one source is compiled against each library")]
    pub mod echo;
}

use peer::Peer;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::net::TcpStream;
use std::time::{Duration, Instant};
use workloads::{Job, Layer, Workload};

const LIBRARIES: [&str; 2] = ["original", "ours"];
const TURN: Duration = Duration::from_millis(6);
const TURNS: usize = 6;

fn main() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let arguments: Vec<String> = std::env::args().skip(1).filter(|it| it != "--bench").collect();
    if let [flag, library, len, peer @ ..] = &arguments[..]
        && flag == "--echo"
    {
        let (peer, len) = (peer.first().map(String::as_str), len.parse().unwrap());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
        return match library.as_str() {
            "original" => runtime.block_on(original::echo::run(peer, len)).unwrap(),
            _ => runtime.block_on(ours::echo::run(peer, len)).unwrap(),
        };
    }

    let (flags, names): (Vec<_>, Vec<_>) = arguments.iter().partition(|it| *it == "--quick");
    let rounds = if flags.is_empty() { 7 } else { 1 };
    let is_plain = |it: &Workload| {
        it.layer == Layer::Plain && !it.dials && !matches!(it.job, Job::Broadcast { .. })
    };
    let timed: Vec<_> =
        workloads::groups().into_iter().flat_map(|it| it.1).filter(is_plain).collect();
    let resting: Vec<_> = workloads::resting().into_iter().filter(is_plain).collect();
    for name in &names {
        assert!(timed.iter().chain(&resting).any(|it| it.name == **name), "no workload is {name}");
    }
    let is_wanted = |it: &&Workload| names.is_empty() || names.contains(&&it.name);

    println!(
        "| Workload | Traffic | Server, ns | Lead | Client, ns | Lead |\n|{}",
        "---|".repeat(6)
    );
    for workload in timed.iter().filter(is_wanted) {
        let [server, client] = [true, false].map(|is_server| race(workload, is_server, rounds));
        println!("| `{}` | {} | {server} | {client} |", workload.name, workload.about);
    }
    println!("\n| Bytes each | Connections | Server | Original | Client | Original |");
    println!("|{}", "---|".repeat(6));
    for workload in resting.iter().filter(is_wanted) {
        let [server, client] = [true, false].map(|is_server| {
            let [theirs, ours] = LIBRARIES.map(|it| idle_bytes(it, is_server, workload));
            format!("{ours:.0} | {theirs:.0}")
        });
        println!("| `{}` | {} | {server} | {client} |", workload.name, workload.about);
    }
}

/// Our cost, and the original's as a multiple of it. A process keeps the luck of where its pages
/// lie, so each round has new ones, and each figure is a median.
fn race(workload: &Workload, is_server: bool, rounds: usize) -> String {
    let round = |number: usize| {
        let mut order = LIBRARIES;
        order.rotate_left(number % 2);
        let mut costs = cpu_nanos(order, is_server, workload);
        costs.rotate_left(number % 2);
        (costs[1], costs[0] / costs[1])
    };
    let (costs, leads): (Vec<_>, Vec<_>) = (0..rounds).map(round).unzip();
    let [cost, lead] = [costs, leads].map(|mut figures: Vec<f64>| {
        figures.sort_by(f64::total_cmp);
        figures[rounds / 2]
    });
    format!("{cost:.0} | {lead:.2}")
}

/// Each library's cost for one message or one connection. A machine's speed drifts by more than the
/// two may differ, so they take short turns. Each turn has a warm-up, or the one with more memory
/// would pay for what the other has pushed out of the caches.
fn cpu_nanos(libraries: [&str; 2], is_server: bool, workload: &Workload) -> [f64; 2] {
    let mut sides = libraries.map(|library| {
        let mut peer = Peer::start(library, is_server, workload);
        let streams = crowd(&peer, workload);
        load(&mut peer, &streams, workload, TURN);
        (peer, streams, 0.0, 0)
    });
    for _ in 0..TURNS {
        for (peer, streams, nanos, count) in &mut sides {
            load(peer, streams, workload, TURN / 3);
            let before = peer.cpu_nanos();
            *count += load(peer, streams, workload, TURN);
            *nanos += peer.cpu_nanos() - before;
        }
    }
    sides.map(|(_peer, _streams, nanos, count)| nanos / count as f64)
}

fn crowd(peer: &Peer, workload: &Workload) -> Vec<TcpStream> {
    (0..workload.connections).map(|_| peer.open()).collect()
}

/// Keeps the process busy for `time`, and returns how many messages or connections it has served.
fn load(peer: &mut Peer, streams: &[TcpStream], workload: &Workload, time: Duration) -> usize {
    let (start, mut count) = (Instant::now(), 0);
    if workload.job == Job::Churn {
        while start.elapsed() < time {
            count += crowd(peer, workload).len();
        }
        return count;
    }
    // A connection sends again as soon as it has its replies.
    streams.iter().for_each(|stream| peer.request(stream));
    let mut is_last = false;
    while !is_last {
        is_last = start.elapsed() >= time;
        for stream in streams {
            peer.check_replies(stream);
            if !is_last {
                peer.request(stream);
            }
        }
        count += streams.len() * workload.messages.len();
    }
    count
}

/// The growth of the resident set for each connection that has had one request echoed.
fn idle_bytes(library: &str, is_server: bool, workload: &Workload) -> f64 {
    let mut peer = Peer::start(library, is_server, workload);
    let used = |peer: &mut Peer| {
        let stream = peer.open();
        peer.request(&stream);
        peer.check_replies(&stream);
        stream
    };
    // What the first connections set up for their whole thread is not counted.
    let _first = [(); 4].map(|()| used(&mut peer));
    let before = peer.resident_bytes();
    let streams: Vec<_> = (0..workload.connections).map(|_| used(&mut peer)).collect();
    (peer.resident_bytes() - before) / streams.len() as f64
}
