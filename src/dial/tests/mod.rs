//! The policies, on a virtual clock and a network that is a script.

mod backoff;
mod environment;
mod procedure;
mod race;
mod script;
