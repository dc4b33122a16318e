//! Frames that wait for one connection, with their charge in the ledger.

use crate::engine::buffer::Buffer;
use crate::hub::shared::ledger::{Account, Charge, SharedFrames};
use std::collections::VecDeque;
use std::sync::Arc;

/// Small frames are gathered in segments of up to this size.
const GATHER: usize = 64 * 1024;
/// A large frame is cut into segments of this size, so that what has been written is freed.
const CUT: usize = 256 * 1024;

pub struct Queue {
    segments: VecDeque<Segment>,
    /// How much of the oldest segment has been written.
    taken: usize,
    len: usize,
    /// The capacity of the own segments.
    owned: usize,
    /// The size of the shared segments, which are charged elsewhere.
    pinned: usize,
    charge: Charge,
}

enum Segment {
    Own { bytes: Buffer, ends_frame: bool },
    Shared { frames: Arc<SharedFrames>, from: usize },
}

impl Segment {
    fn ends_frame(&self) -> bool {
        !matches!(self, Self::Own { ends_frame: false, .. })
    }

    fn bytes(&self) -> &[u8] {
        match self {
            Self::Own { bytes, .. } => bytes,
            Self::Shared { frames, from } => &frames.bytes()[*from..],
        }
    }
}

impl Queue {
    pub fn new(account: &Arc<Account>) -> Self {
        let charge = Charge::new(account, 0);
        Self { segments: VecDeque::new(), taken: 0, len: 0, owned: 0, pinned: 0, charge }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The memory that it keeps alive, alone or with others.
    pub fn weight(&self) -> usize {
        self.charge.bytes() + self.pinned
    }

    pub fn parts(&self) -> impl Iterator<Item = &[u8]> {
        let mut skip = self.taken;
        self.segments.iter().map(move |segment| &segment.bytes()[std::mem::take(&mut skip)..])
    }

    /// A copy of all that waits, in runs that each end at the end of a frame.
    pub fn runs(&self) -> Vec<Vec<u8>> {
        let (mut runs, mut run) = (Vec::new(), Vec::new());
        for (segment, part) in self.segments.iter().zip(self.parts()) {
            run.extend_from_slice(part);
            if segment.ends_frame() {
                runs.push(std::mem::take(&mut run));
            }
        }
        runs
    }

    /// Copies bytes that end at the end of a frame. `head` is at most a frame's header.
    pub fn push(&mut self, mut head: &[u8], mut rest: &[u8]) {
        let len = head.len() + rest.len();
        self.len += len;
        if let Some(Segment::Own { bytes, .. }) = self.segments.back_mut()
            && bytes.len() + len <= GATHER
        {
            self.owned -= bytes.capacity();
            bytes.extend(std::mem::take(&mut head));
            bytes.extend(std::mem::take(&mut rest));
            self.owned += bytes.capacity();
        }
        while head.len() + rest.len() > 0 {
            let (part, later) = rest.split_at(rest.len().min(CUT - head.len()));
            let mut bytes = Buffer::default();
            bytes.reserve(head.len() + part.len());
            bytes.extend(std::mem::take(&mut head));
            bytes.extend(part);
            self.owned += bytes.capacity();
            self.segments.push_back(Segment::Own { bytes, ends_frame: later.is_empty() });
            rest = later;
        }
        self.recharge();
    }

    /// Keeps `frames` by reference, without their first `from` bytes.
    pub fn push_shared(&mut self, frames: Arc<SharedFrames>, from: usize) {
        self.len += frames.bytes().len() - from;
        self.pinned += frames.bytes().len();
        self.segments.push_back(Segment::Shared { frames, from });
        self.recharge();
    }

    /// Moves a queue of which nothing has been written to the end of this one.
    pub fn append(&mut self, mut other: Self) {
        self.segments.append(&mut other.segments);
        self.len += other.len;
        self.owned += other.owned;
        self.pinned += other.pinned;
        self.recharge();
    }

    pub fn advance(&mut self, count: usize) {
        self.len -= count;
        self.taken += count;
        while let Some(done) = self.segments.pop_front_if(|it| it.bytes().len() <= self.taken) {
            self.taken -= done.bytes().len();
            self.forget(&done);
        }
        self.recharge();
    }

    /// Drops all but the oldest frames, of which some may have been written.
    pub fn discard_backlog(&mut self) {
        let keep = 1 + self.segments.iter().take_while(|it| !it.ends_frame()).count();
        while self.segments.len() > keep
            && let Some(segment) = self.segments.pop_back()
        {
            self.len -= segment.bytes().len();
            self.forget(&segment);
        }
        self.recharge();
    }

    fn forget(&mut self, segment: &Segment) {
        match segment {
            Segment::Own { bytes, .. } => self.owned -= bytes.capacity(),
            Segment::Shared { frames, .. } => self.pinned -= frames.bytes().len(),
        }
    }

    fn recharge(&mut self) {
        if self.segments.capacity() > 16 + 4 * self.segments.len() {
            self.segments.shrink_to(2 * self.segments.len());
        }
        let list = self.segments.capacity() * size_of::<Segment>();
        self.charge.set(size_of::<Self>() + list + self.owned);
    }
}
