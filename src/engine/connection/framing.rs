//! Whether a message may be sent now, and in which frame. Every send asks here.

use super::prepared::Coding;
use super::progress::Fact;
use super::{Cause, Connection, Prepared, SendError, State};
use crate::engine::frame::{Head, Opcode, SHORT};
use crate::{CloseCode, Message, Output, QueuePolicy, Role, Violation};
use alloc::vec::Vec;
use bytes::Bytes;

/// How a server's connection can be sent to without asking it, as [`Connection::framing`] found.
///
/// It lets a host frame a run of replies, or one broadcast for a whole group, with exactly the bytes
/// that [`Connection::send`] and [`Connection::send_prepared`] would give. It holds until the
/// connection gets a call that can send or end it, other than a [`receive`](Connection::receive)
/// that returns a message, or until more than [`queue_space`](Self::queue_space) bytes were added.
/// What it does not allow goes through the connection, which then says why.
///
/// ```
/// use keelws::{Config, Connection, Role, Time, handshake::Agreement};
///
/// let open = |limit| {
///     let agreement = Agreement::new(Role::Server, &Config::new().with_max_message(limit));
///     Connection::open(agreement.unwrap(), Time::ZERO)
/// };
/// let both = open(100).framing(0).intersect(open(4).framing(0));
/// let mut frames = Vec::new();
/// assert!(both.append(&"hi".into(), &mut frames) && !both.append(&"hello".into(), &mut frames));
/// assert_eq!(frames, b"\x81\x02hi");
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Framing {
    /// Payloads that are shorter than this go uncompressed.
    plain_below: usize,
    /// Payloads that are shorter than this may be sent. Without a `coding` it equals `plain_below`.
    allowed_below: usize,
    coding: Option<Coding>,
    queue_space: usize,
}

impl Framing {
    /// What both allow. The default value allows nothing, so start a group from its first member.
    #[inline]
    #[must_use]
    pub fn intersect(self, other: Self) -> Self {
        let plain_below = self.plain_below.min(other.plain_below);
        let coding = self.coding.filter(|_| self.coding == other.coding);
        let allowed_below = self.allowed_below.min(other.allowed_below);
        Self {
            plain_below,
            allowed_below: if coding.is_some() { allowed_below } else { plain_below },
            coding,
            queue_space: self.queue_space.min(other.queue_space),
        }
    }

    /// Whether [`frame`](Self::frame) has a frame for a payload of `len` bytes.
    #[inline]
    pub fn allows(&self, len: usize) -> bool {
        len < self.allowed_below
    }

    /// Whether [`append`](Self::append) takes a payload of `len` bytes, which goes uncompressed.
    #[inline]
    pub fn allows_plain(&self, len: usize) -> bool {
        len < self.plain_below
    }

    /// The room that was left in the send queue. A message of any allowed length may be added as
    /// long as the frames added before it take no more than this.
    #[inline]
    pub fn queue_space(&self) -> usize {
        self.queue_space
    }

    /// Appends the frame of a message that goes uncompressed, and says whether it has. Keeping
    /// within [`queue_space`](Self::queue_space) is the caller's part. To append to an [`Output`],
    /// ask its [`buffer`](Output::buffer) for the payload's length plus 10 bytes of header.
    #[inline(always)]
    #[must_use = "a message that was not appended must be sent through its connection"]
    pub fn append(&self, message: &Message<'_>, frames: &mut Vec<u8>) -> bool {
        #[inline(never)]
        fn append_long(opcode: Opcode, payload: &[u8], frames: &mut Vec<u8>) {
            Head::new(opcode, true).append(payload, None, frames);
        }
        let (opcode, payload) = (message.opcode(), message.as_bytes());
        match payload.len() {
            len if !self.allows_plain(len) => return false,
            ..=SHORT => Head::new(opcode, true).append_short(payload, frames),
            _ => append_long(opcode, payload, frames),
        }
        true
    }

    /// The frame in which a prepared message goes, if it is allowed. This may compress it. Pass the
    /// frame to each member's [`Output::share`], while keeping within
    /// [`queue_space`](Self::queue_space). Without a frame, use [`Connection::send_prepared`].
    #[inline]
    pub fn frame<'p>(&self, prepared: &'p Prepared) -> Option<&'p Bytes> {
        self.allows(prepared.len()).then(|| {
            let compressed = self.coding.and_then(|coding| prepared.compressed(coding));
            compressed.unwrap_or(prepared.plain_frame())
        })
    }
}

impl Connection {
    /// How this connection can be sent to now, while `unsent` bytes of its output wait. A client's
    /// allows nothing, since each of its frames has a mask of its own.
    #[inline]
    pub fn framing(&self, unsent: usize) -> Framing {
        if self.mode.role == Role::Client || !self.may_send(0, unsent) {
            return Framing::default();
        }
        let limits = &*self.config.0;
        let allowed_below = limits.max_message.saturating_add(1);
        let (coding, threshold) = self.stateless_coding();
        let plain_below = allowed_below.min(threshold);
        Framing {
            plain_below,
            allowed_below: if coding.is_some() { allowed_below } else { plain_below },
            coding,
            queue_space: limits.max_send_queue - unsent,
        }
    }

    /// Applies the limit of the send queue to `waiting` bytes that the host holds back outside the
    /// output, before it adds a message to them. As for a send, the [`QueuePolicy`] says whether a
    /// full queue also closes the connection.
    pub fn check_queue(
        &mut self,
        waiting: usize,
        output: &mut impl Output,
    ) -> Result<(), SendError> {
        if self.mode.state != State::Open {
            return Err(SendError::NotOpen);
        }
        self.apply_queue_policy(waiting, output)
    }

    /// Whether a whole message of `len` bytes may be sent with no more ado.
    #[inline(always)]
    pub(super) fn may_send(&self, len: usize, unsent: usize) -> bool {
        let limits = &*self.config.0;
        self.mode.sends_whole_messages()
            && len <= limits.max_message
            && unsent <= limits.max_send_queue
    }

    #[inline(always)]
    pub(super) fn admit_message(
        &mut self,
        len: usize,
        output: &mut impl Output,
    ) -> Result<(), SendError> {
        if self.may_send(len, output.unsent()) {
            Ok(())
        } else if self.mode.mid_send {
            Err(SendError::MidMessage)
        } else {
            self.admit(len as u64, output)
        }
    }

    /// Decides on a frame that makes its message `len` bytes long. The queue's limit is on what
    /// already waits, so that the largest message always fits.
    #[inline(never)]
    pub(super) fn admit(&mut self, len: u64, output: &mut dyn Output) -> Result<(), SendError> {
        self.admit_length(len, output)?;
        self.apply_queue_policy(output.unsent(), output)
    }

    /// Keyed messages have the queue's limit to themselves. Beyond it the connection is closed under
    /// either policy, since a refused value might be the last of its key.
    pub(super) fn admit_keyed(
        &mut self,
        key: u64,
        len: usize,
        output: &mut dyn Output,
    ) -> Result<(), SendError> {
        if self.may_send(len, output.unsent()) {
            return Ok(());
        }
        if self.mode.mid_send {
            return Err(SendError::MidMessage);
        }
        self.admit_length(len as u64, output)?;
        if output.unsent_keyed(key) > self.config.0.max_send_queue {
            self.close_for_full_queue(output);
            return Err(SendError::QueueFull);
        }
        Ok(())
    }

    /// Checks all but the queue, and has the host make room in that if it is full.
    #[inline(always)]
    fn admit_length(&mut self, len: u64, output: &mut dyn Output) -> Result<(), SendError> {
        if self.mode.state != State::Open {
            return Err(SendError::NotOpen);
        }
        if len > self.config.0.max_message as u64 && self.config.limited_sends() {
            let reason = Violation::MessageTooBig.reason();
            self.fail_with(Cause::SentTooBig, CloseCode::MESSAGE_TOO_BIG, reason, output);
            return Err(SendError::TooBig);
        }
        if output.unsent() > self.config.0.max_send_queue {
            output.make_room();
        }
        Ok(())
    }

    fn apply_queue_policy(
        &mut self,
        waiting: usize,
        output: &mut dyn Output,
    ) -> Result<(), SendError> {
        if waiting <= self.config.0.max_send_queue {
            return Ok(());
        }
        if self.config.queue_policy() == QueuePolicy::Close {
            self.close_for_full_queue(output);
        }
        Err(SendError::QueueFull)
    }

    fn close_for_full_queue(&mut self, output: &mut dyn Output) {
        output.discard_backlog();
        self.progress.set(Fact::CutOff, true);
        let reason = "the send queue is full";
        self.fail_with(Cause::QueueFull, CloseCode::TRY_AGAIN_LATER, reason, output);
    }
}
