//! The output of all connections of one thread.
//!
//! Small frames are gathered in one spool, and each connection's lane lists its pieces of it. A
//! broadcast stands in the spool once, however many lanes list it. A lane gets a queue of its own
//! only for bytes that its transport refuses.

use super::Network;
use super::lane::{Lane, NONE};
use crate::Output;
use crate::engine::buffer::SKEW;
use crate::engine::queue::SHARE_FROM;
use crate::frame::{Head, MAX_HEADER, Opcode, SHORT};
use bytes::{Buf, Bytes};
use std::io::{ErrorKind, IoSlice};
use std::ops::Range;

/// Holds the echo of one full read.
const SPOOL: usize = 272 * 1024;
/// From this size a payload is worth a write of its own, even if more frames may follow.
const WRITE_ALONE: usize = 64 * 1024;
const SLICES: usize = 64;

/// It is the [`Output`] of whichever connection was last selected.
pub(super) struct Outbox {
    pub network: Box<dyn Network>,
    /// The lanes that were selected since they were last settled. Some may be listed twice.
    pub touched: Vec<u32>,
    /// Whether the next large payload is likely the last thing that this lane sends for now.
    pub eager: bool,
    pub bytes_sent: u64,
    express: Express,
    lanes: Vec<Lane>,
    spool: Vec<u8>,
    pieces: Vec<Piece>,
    /// How many lanes have pieces. At none, the spool starts over.
    spooling: usize,
    current: usize,
    /// Lanes that are selected together, while none is current. Selecting any lane ends this.
    group: Vec<u32>,
    /// The spool from here on is the current lane's or the group's, and not in a piece yet.
    mark: usize,
    /// The current lane's unsent bytes, less the length of the spool.
    base: usize,
    /// The latest shared frame, and where it stands in the spool.
    shared: Option<(Bytes, Range<usize>)>,
}

/// What the connection that is being served may send unasked. Selecting any lane ends this.
#[derive(Default)]
struct Express {
    /// Payloads must be shorter than this. Zero when it has ended.
    room: usize,
    /// Short replies go straight to the spool while that is shorter than this.
    replies_until: usize,
    /// With a longer spool, the connection's own backlog may call for a pause.
    until: usize,
}

struct Piece {
    range: Range<usize>,
    next: u32,
}

impl Outbox {
    pub fn new(network: Box<dyn Network>) -> Self {
        let mut spool = Vec::with_capacity(SPOOL);
        spool.resize(SKEW, 0);
        Self {
            network,
            touched: Vec::new(),
            eager: false,
            bytes_sent: 0,
            express: Express::default(),
            lanes: Vec::new(),
            spool,
            pieces: Vec::new(),
            spooling: 0,
            current: usize::MAX,
            group: Vec::new(),
            mark: SKEW,
            base: 0,
            shared: None,
        }
    }

    pub fn add_lane(&mut self) {
        self.lanes.push(Lane::EMPTY);
    }

    #[inline(always)]
    pub fn select(&mut self, slot: usize) {
        self.close_express();
        if self.current != slot {
            self.switch_to(slot);
        }
    }

    #[inline(never)]
    fn switch_to(&mut self, slot: usize) {
        self.end_selection();
        self.current = slot;
        self.base = self.lanes[slot].unsent.wrapping_sub(self.spool.len());
        self.touch(slot);
    }

    #[inline(always)]
    fn touch(&mut self, slot: usize) {
        if !std::mem::replace(&mut self.lanes[slot].touched, true) {
            self.touched.push(slot as u32);
        }
    }

    #[inline(always)]
    fn end_selection(&mut self) {
        if self.group.is_empty() { self.seal() } else { self.end_group() }
    }

    #[inline(never)]
    fn end_group(&mut self) {
        let range = self.mark..self.spool.len();
        while let Some(slot) = self.group.pop() {
            self.lanes[slot as usize].grouped = false;
            if !range.is_empty() {
                self.add_piece(slot as usize, range.clone());
            }
        }
        self.mark = range.end;
    }

    /// Selects no lane. No connection changes, so the express goes on, though not for replies.
    pub fn begin_group(&mut self) {
        self.end_selection();
        (self.current, self.express.replies_until) = (usize::MAX, 0);
    }

    #[inline]
    pub fn add_to_group(&mut self, slot: usize) {
        self.lanes[slot].grouped = true;
        self.group.push(slot as u32);
        self.touch(slot);
    }

    /// How many bytes the group has been given, if there is one.
    pub fn group_unsent(&self) -> Option<usize> {
        (!self.group.is_empty()).then(|| self.spool.len() - self.mark)
    }

    pub fn can_group(&self, frame: &[u8]) -> bool {
        frame.len() < SHARE_FROM && frame.len() <= self.spool.capacity() - self.spool.len()
    }

    /// Returns the size of the group.
    pub fn send_to_group(&mut self, frame: &[u8]) -> usize {
        self.spool.extend_from_slice(frame);
        if self.spool.len() > self.express.until {
            self.close_express();
        }
        self.group.len()
    }

    /// Lets the current lane send payloads shorter than `room` unasked, up to `limit` unsent bytes.
    #[inline]
    pub fn open_express(&mut self, room: usize, limit: usize) {
        let until = self.spool.len().saturating_add(limit.saturating_sub(self.unsent()));
        let replies_until = until.min(self.spool.capacity()).saturating_sub(MAX_HEADER + SHORT);
        self.express = Express { room, replies_until, until };
    }

    #[inline(always)]
    pub fn close_express(&mut self) {
        self.express.room = 0;
    }

    #[inline(always)]
    pub fn is_express(&self) -> bool {
        self.express.room != 0
    }

    /// Says whether it has sent the message.
    #[inline(always)]
    pub fn send_express(&mut self, opcode: Opcode, payload: &[u8]) -> bool {
        let fits = payload.len() <= SHORT
            && payload.len() < self.express.room
            && self.spool.len() < self.express.replies_until;
        if fits {
            Head::new(opcode, true).append_short(payload, &mut self.spool);
        }
        fits
    }

    pub fn is_touched(&self, slot: usize) -> bool {
        self.lanes[slot].touched
    }

    /// The current lane has been flushed, and needs no more attention.
    #[inline]
    pub fn deselect(&mut self) {
        self.lanes[self.current].touched = false;
        self.current = usize::MAX;
    }

    #[inline]
    pub fn unsent_of(&self, slot: usize) -> usize {
        if slot == self.current {
            return self.unsent();
        }
        let lane = &self.lanes[slot];
        lane.unsent + if lane.grouped { self.spool.len() - self.mark } else { 0 }
    }

    /// Whether the current lane has bytes that were not offered to its transport.
    #[inline]
    pub fn is_spooling(&self) -> bool {
        self.mark < self.spool.len() || self.lanes[self.current].first != NONE
    }

    /// Writes what the current lane has spooled. Says whether the transport has taken any bytes
    /// since the last call.
    #[inline]
    pub fn flush(&mut self) -> Result<bool, ErrorKind> {
        self.write_through(&[]);
        let lane = &mut self.lanes[self.current];
        lane.broken.map_or(Ok(std::mem::take(&mut lane.wrote)), Err)
    }

    pub fn is_blocked(&self, slot: usize) -> bool {
        self.lanes[slot].queue.is_some()
    }

    /// Offers the current lane's queue to its transport again.
    pub fn retry(&mut self) {
        let slot = self.current;
        let Some(mut queue) = self.lanes[slot].queue.take() else { return };
        loop {
            let mut slices = [IoSlice::new(&[]); SLICES];
            let count = queue.chunks_vectored(&mut slices);
            let offered: usize = slices[..count].iter().map(|slice| slice.len()).sum();
            let lane = &mut self.lanes[slot];
            let taken =
                lane.write(&mut *self.network, slot, &slices[..count], &mut self.bytes_sent);
            lane.unsent -= taken;
            queue.advance(taken);
            if taken < offered || queue.is_empty() {
                break;
            }
        }
        self.lanes[slot].queue = Some(queue).filter(|queue| !queue.is_empty());
        self.rebase();
    }

    /// Forgets all that the current lane has not sent, and all that it is given later.
    pub fn discard_all(&mut self) {
        self.lanes[self.current].broken.get_or_insert(ErrorKind::ConnectionAborted);
        self.retry();
        self.write_through(&[]);
    }

    /// Makes the current lane fit for another connection.
    pub fn reset(&mut self) {
        self.discard_all();
        self.lanes[self.current] = Lane::EMPTY;
        self.deselect();
    }

    #[inline]
    fn rebase(&mut self) {
        self.base = self.lanes[self.current].unsent.wrapping_sub(self.mark);
    }

    #[inline(always)]
    fn seal(&mut self) {
        if self.mark < self.spool.len() {
            self.add_piece(self.current, self.mark..self.spool.len());
            self.mark = self.spool.len();
        }
    }

    #[inline(always)]
    fn add_piece(&mut self, slot: usize, range: Range<usize>) {
        let (lane, number) = (&mut self.lanes[slot], self.pieces.len() as u32);
        lane.unsent += range.len();
        match self.pieces.get_mut(lane.last as usize) {
            Some(last) if last.range.end == range.start => return last.range.end = range.end,
            Some(last) => last.next = number,
            None => {
                lane.first = number;
                self.spooling += 1;
            }
        }
        lane.last = number;
        self.pieces.push(Piece { range, next: NONE });
    }

    /// Writes the current lane's pieces and then `extra`, and queues what is refused.
    #[inline]
    fn write_through(&mut self, extra: &[&[u8]]) {
        self.seal();
        self.write_lane(self.current, extra);
        self.rebase();
    }

    fn write_lane(&mut self, slot: usize, mut extra: &[&[u8]]) {
        let lane = &mut self.lanes[slot];
        let mut next = std::mem::replace(&mut lane.first, NONE);
        self.spooling -= usize::from(next != NONE);
        lane.last = NONE;
        lane.unsent += extra.iter().map(|part| part.len()).sum::<usize>();
        let mut write = |slices: &[IoSlice<'_>], whole_frames: usize| {
            lane.write_or_queue(
                &mut *self.network,
                slot,
                slices,
                whole_frames,
                &mut self.bytes_sent,
            );
        };
        match (self.pieces.get(next as usize), extra) {
            (None, []) => return,
            (None, [header, payload]) => write(&[IoSlice::new(header), IoSlice::new(payload)], 0),
            (Some(Piece { range, next: NONE }), []) => {
                write(&[IoSlice::new(&self.spool[range.clone()])], 1);
            }
            _ => {
                while next != NONE || !extra.is_empty() {
                    let (mut slices, mut count) = ([IoSlice::new(&[]); SLICES], 0);
                    while let Some(piece) = self.pieces.get(next as usize)
                        && count < SLICES - extra.len()
                    {
                        slices[count] = IoSlice::new(&self.spool[piece.range.clone()]);
                        (next, count) = (piece.next, count + 1);
                    }
                    let pieces = count;
                    for part in if next == NONE { std::mem::take(&mut extra) } else { &[] } {
                        slices[count] = IoSlice::new(part);
                        count += 1;
                    }
                    write(&slices[..count], pieces);
                }
            }
        }
        if self.spooling == 0 {
            self.spool.truncate(SKEW);
            self.spool.shrink_to(SPOOL);
            self.pieces.clear();
            (self.mark, self.shared) = (SKEW, None);
        }
    }

    /// Empties the spool.
    #[cold]
    fn write_all_lanes(&mut self) {
        self.seal();
        for at in (0..self.touched.len()).rev() {
            if self.spooling == 0 {
                break;
            }
            self.write_lane(self.touched[at] as usize, &[]);
        }
        self.rebase();
    }

    #[inline(never)]
    fn share_new(&mut self, frame: &Bytes) {
        if frame.len() < SHARE_FROM {
            self.buffer(frame.len()).extend_from_slice(frame);
            let end = self.spool.len();
            self.shared = Some((frame.clone(), end - frame.len()..end));
            return;
        }
        self.write_through(&[]);
        let (slot, lane) = (self.current, &mut self.lanes[self.current]);
        let mut taken = 0;
        if lane.queue.is_none() || lane.broken.is_some() {
            let slices = [IoSlice::new(frame)];
            taken = lane.write(&mut *self.network, slot, &slices, &mut self.bytes_sent);
        }
        if taken < frame.len() {
            lane.unsent += frame.len() - taken;
            lane.queue.get_or_insert_default().share(&frame.slice(taken..));
        }
        self.rebase();
    }
}

impl Output for Outbox {
    #[inline(always)]
    fn buffer(&mut self, additional: usize) -> &mut Vec<u8> {
        if self.spool.capacity() - self.spool.len() < additional {
            self.write_all_lanes();
        }
        &mut self.spool
    }

    #[inline(always)]
    fn unsent(&self) -> usize {
        self.base.wrapping_add(self.spool.len())
    }

    fn lend(&mut self, header: &[u8], payload: &[u8]) {
        if std::mem::take(&mut self.eager) || payload.len() >= WRITE_ALONE {
            self.write_through(&[header, payload]);
        } else {
            let spool = self.buffer(header.len() + payload.len());
            spool.extend_from_slice(header);
            spool.extend_from_slice(payload);
        }
    }

    #[inline(always)]
    fn share(&mut self, frame: &Bytes) {
        match &self.shared {
            // The clone that is kept here stops the address from being used again.
            Some((latest, range)) if latest.as_ptr() == frame.as_ptr() => {
                let range = range.clone();
                self.seal();
                self.base = self.base.wrapping_add(range.len());
                self.add_piece(self.current, range);
            }
            _ => self.share_new(frame),
        }
    }

    fn make_room(&mut self) {
        self.retry();
        self.write_through(&[]);
    }

    fn discard_backlog(&mut self) {
        self.write_through(&[]);
        let lane = &mut self.lanes[self.current];
        if let Some(queue) = &mut lane.queue {
            queue.discard_backlog();
            lane.unsent = queue.unsent();
        }
        self.rebase();
    }
}
