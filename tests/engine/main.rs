//! The engine on its own: literal bytes in, events and bytes out, on a virtual clock.

mod closing;
mod compression;
mod direct;
mod encoder;
mod framing;
mod handshake;
mod hosting;
mod http;
mod keys;
mod origins;
mod pair;
mod progress;
mod splits;
mod streaming;
mod suspend;
mod timers;
mod waste;
#[path = "../support/wire.rs"]
mod wire;
