//! A server's process, and what the kernel knows about it.
#![allow(unsafe_code)]

use crate::workloads::Workload;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};

/// Killed when dropped.
pub struct Server {
    pub name: &'static str,
    pub address: SocketAddr,
    child: Child,
}

impl Server {
    pub fn start(name: &'static str, workload: &Workload) -> Self {
        pin(0);
        let mut command = Command::new(std::env::current_exe().unwrap());
        let traffic = [
            workload.relay.to_string(),
            workload.request.len().to_string(),
            workload.messages.to_string(),
        ];
        let mut child =
            command.args(["--serve", name]).args(traffic).stdout(Stdio::piped()).spawn().unwrap();
        pin(1);
        let address = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Self { name, address: address.parse().unwrap(), child }
    }

    /// In user space and in the kernel.
    pub fn cpu_nanos(&self) -> f64 {
        let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
        // SAFETY: each call writes one value, of the type whose address it is given.
        unsafe {
            assert_eq!(libc::clock_getcpuclockid(self.child.id() as i32, &mut clock), 0);
            assert_eq!(libc::clock_gettime(clock, &mut time), 0);
        }
        time.tv_sec as f64 * 1e9 + time.tv_nsec as f64
    }

    pub fn resident_bytes(&self) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let kibibytes =
            status.split("VmRSS:").nth(1).and_then(|rest| rest.split_whitespace().next());
        kibibytes.unwrap().parse::<f64>().unwrap() * 1024.0
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Keeps this thread, and what it starts, on one core.
fn pin(core: usize) {
    // SAFETY: an empty set is all zeros, and the call reads one set of the size given.
    let outcome = unsafe {
        let mut set = std::mem::zeroed();
        libc::CPU_SET(core, &mut set);
        libc::sched_setaffinity(0, size_of::<libc::cpu_set_t>(), &set)
    };
    assert_eq!(outcome, 0, "this benchmark needs cores 0 and 1");
}
