//! Handlers, routes, rooms and the handle. `scenarios` runs on sockets too; the rest is virtual.

mod admission;
mod broadcasts;
mod commands;
mod handle;
mod json;
mod limits;
mod middleware;
mod restart;
mod routes;
#[path = "../support/running.rs"]
mod running;
mod scenarios;
mod tasks;
#[path = "../support/wire.rs"]
mod wire;
