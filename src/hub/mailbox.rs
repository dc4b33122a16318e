//! The bounded queue through which other threads reach a loop.

use super::arrival::Answer;
use super::{Audience, ConnectionId};
use crate::{CloseCode, Message, Prepared};
use std::fmt;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::mpsc::{Receiver, Sender, channel};

/// Why something could not be passed to the thread that owns a connection. Nothing was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum PostError {
    /// More than [`Settings::with_max_mailbox`](super::Settings::with_max_mailbox) is waiting for
    /// that thread. Try again later.
    Full,
    /// The server has shut down, or is doing so.
    Stopped,
    /// A Close frame may not carry this code.
    InvalidCloseCode,
}

pub(super) enum Command {
    To(ConnectionId, Order),
    Broadcast(Audience<'static>, Prepared),
    CloseAll(CloseCode, String),
    Answer(ConnectionId, u64, Answer),
    Shutdown,
}

pub(super) enum Order {
    Send(Message<'static>),
    Close(CloseCode, String),
}

impl Command {
    /// Roughly the memory that it holds.
    pub fn weight(&self) -> usize {
        let payload = match self {
            Self::To(_, Order::Send(message)) => message.as_bytes().len(),
            Self::To(_, Order::Close(_, reason)) | Self::CloseAll(_, reason) => reason.len(),
            Self::Broadcast(_, prepared) => prepared.message().as_bytes().len(),
            _ => 0,
        };
        256 + payload
    }
}

pub(crate) type Waker = Box<dyn Fn() + Send + Sync>;

pub(super) struct Mailbox {
    sender: Sender<Command>,
    weight: AtomicUsize,
    /// A wake-up is on its way, so another would be wasted.
    woken: AtomicBool,
    waker: Waker,
}

/// The loop's end of its mailbox.
pub(crate) struct Inbox(Receiver<Command>);

impl Mailbox {
    pub fn new(waker: Waker) -> (Self, Inbox) {
        let (sender, receiver) = channel();
        let (weight, woken) = Default::default();
        (Self { sender, weight, woken, waker }, Inbox(receiver))
    }

    pub fn weight(&self) -> usize {
        self.weight.load(Relaxed)
    }

    pub fn push(&self, command: Command) {
        self.weight.fetch_add(command.weight(), Relaxed);
        if self.sender.send(command).is_ok() {
            self.wake();
        }
    }

    pub fn wake(&self) {
        if !self.woken.swap(true, AcqRel) {
            (self.waker)();
        }
    }

    /// Whether there may be mail. Whatever is pushed after this call wakes the loop again.
    #[inline]
    pub fn take_wake(&self) -> bool {
        self.woken.load(Relaxed) && self.woken.swap(false, AcqRel)
    }

    pub fn pop(&self, inbox: &Inbox) -> Option<Command> {
        let command = inbox.0.try_recv().ok()?;
        self.weight.fetch_sub(command.weight(), Relaxed);
        Some(command)
    }
}

impl fmt::Display for PostError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Full => "the server's mailbox is full",
            Self::Stopped => "the server has stopped",
            Self::InvalidCloseCode => "this close code may not be sent",
        })
    }
}

impl std::error::Error for PostError {}
