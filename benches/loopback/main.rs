//! Servers raced on loopback, on Linux with two cores:
//! `cargo bench --features tokio --bench loopback [-- [WORKLOAD...] [--rounds N] [--chart FILE]]`.
//!
//! Each server is this program in another process on the first core, and the load runs on the
//! second. Machines drift, so the servers take turns in short, shuffled rounds, and each ratio is
//! the median of the rounds' ratios. A process keeps the luck of where its pages lie, so each round
//! starts a new one. Every echoed byte is checked.

#[cfg(target_os = "linux")]
mod chart;
#[cfg(target_os = "linux")]
mod corked;
#[cfg(target_os = "linux")]
mod load;
#[cfg(target_os = "linux")]
mod on_tokio;
#[cfg(target_os = "linux")]
mod process;
#[cfg(target_os = "linux")]
mod race;
#[cfg(target_os = "linux")]
mod servers;
#[cfg(target_os = "linux")]
#[path = "../../tests/support/wire.rs"]
mod wire;
#[cfg(target_os = "linux")]
mod workloads;

#[cfg(target_os = "linux")]
fn main() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let arguments: Vec<String> = std::env::args().skip(1).filter(|it| it != "--bench").collect();
    match &arguments[..] {
        [flag, name, relay, len, messages] if flag == "--serve" => {
            let [len, messages] = [len, messages].map(|it| it.parse().unwrap());
            servers::serve(name, workloads::Traffic { relay: relay == "true", len, messages });
        }
        _ => race::run(arguments),
    }
}

#[cfg(not(target_os = "linux"))]
fn main() {
    panic!("this benchmark needs Linux");
}
