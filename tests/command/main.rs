//! The `keelws` command as a process, against our own clients and against other people's software.
#![cfg(unix)]

#[path = "../support/certificates.rs"]
mod certificates;
mod connect;
mod flags;
mod handover;
mod input;
mod interop;
mod latest;
mod listeners;
mod memory;
mod operating;
mod process;
mod proxies;
mod redis;
#[path = "../support/running.rs"]
mod running;
mod serve;
mod streams;
mod supervisor;
mod trust;
#[path = "../support/wire.rs"]
mod wire;
