//! What the workers of one hub have in common.
//!
//! A handle or a worker posts a [`command`] to another worker's [`mailbox`]. The [`ledger`] counts
//! the memory of that command, and then of the output that it causes. As connections open, join
//! rooms and close, the [`directory`] lists them, and [`address_counts`] counts them by address.
//! A sender posts on the credit of its own [`share`]. A [`broadcast`] goes to the workers that
//! [`presence`] chooses, and to the backplane.
//! [`state`] is the one value that owns all of these.

pub(super) mod address_counts;
pub(super) mod broadcast;
pub(super) mod command;
pub(super) mod directory;
pub(super) mod ledger;
pub(super) mod mailbox;
pub(super) mod presence;
pub(super) mod share;
pub(super) mod state;
