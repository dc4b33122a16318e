//! Servers raced on loopback, on Linux with two cores:
//! `cargo bench --features tokio --bench loopback [-- [WORKLOAD...] [--rounds N] [--chart FILE]]`.
//!
//! Each server is this program in another process on the first core, and the load runs on the
//! second. Machines drift, so the servers take turns in short, shuffled rounds, and each ratio is
//! the median of the rounds' ratios. Every echoed byte is checked.

#[cfg(target_os = "linux")]
#[path = "../../tests/support/wire.rs"]
mod wire;

cfg_select! {
    target_os = "linux" => {
        mod chart;
        mod load;
        mod process;
        mod race;
        mod servers;
        mod workloads;

        fn main() {
            rlimit::increase_nofile_limit(u64::MAX).unwrap();
            let arguments: Vec<String> = std::env::args().skip(1).filter(|it| it != "--bench").collect();
            match &arguments[..] {
                [flag, name, manner] if flag == "--serve" => servers::serve(name, manner),
                _ => race::run(arguments),
            }
        }
    }
    _ => {
        fn main() {
            panic!("this benchmark needs Linux");
        }
    }
}
