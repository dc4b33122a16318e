//! One `async fn` for each connection.
//!
//! `handler` spawns a task for each request (`task`), which decides on it as an `applicant` and
//! then speaks through an `async_peer`. Between the task and the worker lies the connection's own
//! `channel`: messages go one way, and each `command` the other, both within a bound.

mod applicant;
mod async_peer;
mod channel;
mod command;
mod handler;
mod state;
mod task;

pub use applicant::Applicant;
pub use async_peer::AsyncPeer;
pub use handler::Tasks;
pub use state::TaskState;
