//! Keeps what Redis holds for each subscriber under its output limit, at which it would drop that
//! subscriber and with it every room of a node.
//!
//! Redis hands all subscribers their messages in one order. So a node publishes a *mark* behind its
//! messages, and each node answers when it reads the mark. Once all have, those messages have left
//! Redis. Only a window of bytes may be unanswered. An envelope that is larger than the window goes
//! alone, and nodes take turns at those in the order of their *claims*.

use super::envelope::{NodeId, Signal};
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// More claims than any cluster has nodes.
const MAX_CLAIMS: usize = 4096;

pub(super) struct Pacer {
    node: NodeId,
    window: usize,
    /// How long another node is waited for.
    patience: Duration,
    /// The bytes that were published, and that some node may not have read.
    unread: usize,
    mark: Option<Mark>,
    marks_sent: u64,
    /// How many subscribers let a mark pass unanswered. They are not waited for again.
    silent: usize,
    turn: Turn,
    /// The nodes that want to send a large envelope. It is the first one's turn.
    claims: VecDeque<NodeId>,
}

/// Our latest mark, until it is settled.
struct Mark {
    /// How many of the unread bytes came before it.
    covers: usize,
    /// How many subscribers Redis gave it to, once Redis has said so.
    audience: Option<usize>,
    answers: usize,
    deadline: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum Turn {
    Unclaimed,
    /// At the deadline, the nodes ahead of us count as gone.
    Claimed {
        deadline: Instant,
    },
    Used,
}

impl Pacer {
    pub fn new(node: NodeId, patience: Duration) -> Self {
        Self {
            node,
            window: usize::MAX,
            patience,
            unread: 0,
            mark: None,
            marks_sent: 0,
            silent: 0,
            turn: Turn::Unclaimed,
            claims: VecDeque::new(),
        }
    }

    /// Starts afresh on a new connection. The window leaves room for other nodes' windows.
    pub fn restart(&mut self, output_limit: usize) {
        let (window, marks_sent) = (output_limit / 16, self.marks_sent);
        *self = Self { window, marks_sent, ..Self::new(self.node, self.patience) };
    }

    /// Whether an envelope of this length may be published now. If so, it is counted.
    pub fn admit(&mut self, len: usize, now: Instant) -> bool {
        self.settle(now);
        if len <= self.window {
            if self.turn == Turn::Used || self.unread + len > self.window {
                return false;
            }
        } else {
            let Turn::Claimed { deadline } = self.turn else { return false };
            if self.unread > 0 || (self.claims.front() != Some(&self.node) && now < deadline) {
                return false;
            }
            let ahead = self.claims.iter().take_while(|&&node| node != self.node).count();
            self.claims.drain(..ahead);
            self.turn = Turn::Used;
        }
        self.unread += len;
        true
    }

    /// What to tell all nodes, behind the envelopes that were admitted. `waiting` is the length of
    /// the one that was not. Call it until it gives nothing.
    pub fn signal(&mut self, waiting: Option<usize>, now: Instant) -> Option<Signal> {
        self.settle(now);
        if self.turn == Turn::Used && self.unread == 0 {
            self.turn = Turn::Unclaimed;
            // Until our release comes back to us, the old claim must not pass for a new one.
            self.set_claim(self.node, false, now);
            return Some(Signal::Release);
        }
        if self.turn == Turn::Unclaimed && waiting.is_some_and(|len| len > self.window) {
            self.turn = Turn::Claimed { deadline: now + self.patience };
            return Some(Signal::Claim);
        }
        // A mark at half the window is usually answered before the other half is used.
        let is_due = self.unread > self.window / 2 || (self.unread > 0 && waiting.is_some());
        if !is_due || self.mark.is_some() {
            return None;
        }
        let deadline = now + self.patience;
        self.mark = Some(Mark { covers: self.unread, audience: None, answers: 0, deadline });
        self.marks_sent += 1;
        Some(Signal::Mark(self.marks_sent))
    }

    /// Whether other nodes may be waiting for our release.
    pub fn holds_turn(&self) -> bool {
        self.turn != Turn::Unclaimed
    }

    /// Redis has given our latest mark to this many subscribers.
    pub fn mark_delivered(&mut self, audience: usize) {
        if let Some(mark) = &mut self.mark {
            mark.audience = Some(audience);
        }
    }

    /// A node has read our mark of this number.
    pub fn mark_answered(&mut self, number: u64) {
        match &mut self.mark {
            Some(mark) if number == self.marks_sent => mark.answers += 1,
            // We had given up on a node that is still there.
            _ => self.silent = 0,
        }
    }

    /// A node, which may be this one, has claimed a turn or has released it.
    pub fn set_claim(&mut self, node: NodeId, claimed: bool, now: Instant) {
        if let (Turn::Claimed { deadline }, false) = (&mut self.turn, claimed) {
            *deadline = now + self.patience;
        }
        self.claims.retain(|&other| other != node);
        if claimed && self.claims.len() < MAX_CLAIMS {
            self.claims.push_back(node);
        }
    }

    fn settle(&mut self, now: Instant) {
        let Some(Mark { covers, audience: Some(audience), answers, deadline }) = self.mark else {
            return;
        };
        let missing = audience.saturating_sub(answers);
        if missing <= self.silent || now >= deadline {
            (self.mark, self.silent) = (None, missing);
            self.unread -= covers;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const US: NodeId = [1; 16];
    const THEM: NodeId = [2; 16];
    const PATIENCE: Duration = Duration::from_secs(5);

    /// Its window is 100 bytes.
    fn pacer() -> (Pacer, Instant) {
        let mut pacer = Pacer::new(US, PATIENCE);
        pacer.restart(1600);
        (pacer, Instant::now())
    }

    /// Sends a mark to two subscribers, of which some answer.
    fn mark(pacer: &mut Pacer, answers: usize, now: Instant) -> u64 {
        let Some(Signal::Mark(number)) = pacer.signal(None, now) else { panic!("no mark") };
        pacer.mark_delivered(2);
        (0..answers).for_each(|_| pacer.mark_answered(number));
        number
    }

    #[test]
    fn the_window_opens_when_every_node_has_answered() {
        let (mut pacer, now) = pacer();
        assert!(pacer.admit(50, now) && pacer.signal(None, now).is_none() && pacer.admit(10, now));
        let number = mark(&mut pacer, 1, now);
        assert!(pacer.admit(40, now) && !pacer.admit(1, now));
        pacer.mark_answered(number);
        assert!(pacer.admit(60, now) && !pacer.admit(1, now));
    }

    #[test]
    fn a_silent_subscriber_is_waited_for_once_and_again_after_it_speaks() {
        let (mut pacer, start) = pacer();
        let now = start + PATIENCE;
        assert!(pacer.admit(100, start));
        let missed = mark(&mut pacer, 1, start);
        assert!(!pacer.admit(100, start) && pacer.admit(100, now));
        mark(&mut pacer, 1, now);
        assert!(pacer.admit(100, now));
        pacer.mark_answered(missed);
        mark(&mut pacer, 1, now);
        assert!(!pacer.admit(100, now));
    }

    #[test]
    fn a_large_envelope_waits_for_its_turn_unless_the_node_ahead_is_gone() {
        for gone in [false, true] {
            let (mut pacer, mut now) = pacer();
            assert!(!pacer.admit(500, now));
            assert_eq!(pacer.signal(Some(500), now), Some(Signal::Claim));
            [THEM, US].into_iter().for_each(|node| pacer.set_claim(node, true, now));
            assert!(!pacer.admit(500, now));
            if gone {
                now += PATIENCE;
            } else {
                pacer.set_claim(THEM, false, now);
            }
            assert!(pacer.admit(500, now) && !pacer.admit(1, now));
            mark(&mut pacer, 2, now);
            // The turn is given up before anything else is sent.
            assert!(!pacer.admit(500, now) && !pacer.admit(1, now));
            assert_eq!(pacer.signal(Some(500), now), Some(Signal::Release));
            assert_eq!(pacer.signal(Some(500), now), Some(Signal::Claim));
            assert!(!pacer.admit(500, now));
        }
    }
}
