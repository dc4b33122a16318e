//! The handshake, heartbeat, idle and close timers, behind one deadline.

use super::{Cause, Closed, Connection, State};
use crate::engine::config::NEVER;
use crate::engine::frame::Opcode;
use crate::engine::handshake::HandshakeError;
use crate::{CloseCode, Output, Time};

/// A time that may lie before the origin, as it does when a connection resumes on a new clock.
#[derive(Clone, Copy)]
pub(super) struct Stamp(i64);

impl Stamp {
    pub fn before(now: Time, millis: u64) -> Self {
        Self(Self::from(now).0.saturating_sub_unsigned(millis))
    }

    pub fn elapsed(self, now: Time) -> u64 {
        Self::from(now).0.saturating_sub(self.0).max(0) as u64
    }

    fn after(self, millis: u64) -> Time {
        Time::from_millis(self.0.saturating_add_unsigned(millis).max(0) as u64)
    }
}

impl From<Time> for Stamp {
    #[inline]
    fn from(time: Time) -> Self {
        Self(time.as_millis() as i64)
    }
}

impl Connection {
    /// When to call [`tick`](Self::tick), if ever.
    ///
    /// Traffic mostly moves it later, so a host need not re-arm a timer for each message: a tick
    /// that comes early does nothing.
    #[inline]
    pub fn deadline(&self) -> Option<Time> {
        let limits = &*self.config.0;
        let timeout = match self.state {
            State::Opening | State::Deciding => limits.handshake_timeout,
            State::Open if self.pinged => limits.idle_timeout,
            State::Open => limits.heartbeat.min(limits.idle_timeout),
            _ if self.has_ending() => return Some(Time::ZERO),
            State::Done => NEVER,
            _ => limits.close_timeout,
        };
        (timeout != NEVER).then(|| self.since.after(timeout))
    }

    /// Runs the timer that is due, if any. Then call [`receive`](Self::receive).
    pub fn tick(&mut self, output: &mut impl Output, now: Time) {
        if self.has_ending() || self.deadline().is_none_or(|deadline| now < deadline) {
            return;
        }
        let limits = &*self.config.0;
        match self.state {
            State::Opening => self.refuse(HandshakeError::Timeout, output),
            State::Deciding => self.refuse(HandshakeError::Undecided, output),
            State::Open if !self.pinged && limits.heartbeat < limits.idle_timeout => {
                // However late this tick is, the peer gets its full time to answer.
                self.since = Stamp::before(now, limits.heartbeat);
                self.pinged = true;
                self.write_control(Opcode::Ping, &[], output);
            }
            State::Open => self.fail_with(Cause::Idle, CloseCode::GOING_AWAY, "idle", output),
            _ => {
                let reason = "no Close came in time";
                let closed = Closed::new(Cause::CloseTimeout, CloseCode::ABNORMAL, reason);
                self.end(closed, State::Done);
            }
        }
    }

    /// Says that a write took `len` bytes, which may be none, and that `output` no longer holds
    /// them. A backlog that moves shows that the peer is alive.
    ///
    /// A pong that was put off may now be added to `output`.
    #[inline]
    pub fn wrote(&mut self, len: usize, output: &mut impl Output, now: Time) {
        let backlogged = output.unsent() > 0;
        if len > 0 && (backlogged || self.backlogged) {
            self.note_progress(now);
        }
        self.backlogged = backlogged;
        if self.work.as_ref().is_some_and(|work| work.owed_pong.is_some()) {
            self.pay_owed_pong(output);
        }
    }

    /// Says that the peer is alive by a sign that the engine cannot see, such as part of a TLS
    /// record. It restarts the heartbeat and the idle timeout.
    #[inline]
    pub fn note_progress(&mut self, now: Time) {
        if self.state == State::Open {
            self.saw_life(now);
        }
    }

    #[inline]
    pub(super) fn saw_life(&mut self, now: Time) {
        self.since = now.into();
        self.pinged = false;
    }
}
