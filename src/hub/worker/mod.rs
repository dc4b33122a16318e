//! One thread's connections.
//!
//! Each turn is made of tasks: a visit to a connection ([`serve`], [`admission`], [`answer`]), a letter
//! ([`inbox`]) or a timer ([`alarms`]). A task calls the handler through [`application`], and the
//! handler acts through the [`context`]: on [`rooms`], by [`fanout`], and by [`delivery`].
//!
//! [`connections`] keeps each one's entry in the [`table`], with its [`intake`] and [`attachments`].
//! After a task it writes, and brings the [`schedule`], the [`timers`] and the [`budget`] up to date.
//! All work spends [`fuel`]. By [`moving`], a connection is [`saved`] and restored.
//!
//! [`callers`] and [`meters`] keep clients within their limits, [`holds`] says who must wait, and each
//! [`ending`] is recorded.

pub(super) mod admission;
pub(super) mod alarms;
mod answer;
pub(super) mod application;
mod attachments;
mod budget;
mod callers;
pub(super) mod connections;
pub(super) mod context;
pub(super) mod delivery;
mod ending;
mod fanout;
pub(super) mod fuel;
mod holds;
pub(super) mod inbox;
pub(super) mod intake;
mod meters;
pub(super) mod moving;
mod rooms;
mod saved;
mod schedule;
pub(super) mod serve;
mod table;
mod timers;
