//! The hub under heavy load, hosted turn by turn on memory and a virtual clock.

#[path = "../support/allocator.rs"]
mod allocator;
mod fairness;
mod memory;
mod model;
mod order;
mod pipe;
mod pressure;
mod script;
mod stage;
mod stored;
#[path = "../support/wire.rs"]
mod wire;
