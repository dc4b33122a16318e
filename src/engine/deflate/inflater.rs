//! Inflating messages (RFC 7692 section 7.2.2).

use super::TAIL;
use std::boxed::Box;
use std::cell::Cell;
use std::collections::VecDeque;
use zlib_rs::{Inflate, InflateFlush, Status};

/// The furthest that compressed data can refer back.
pub(crate) const WINDOW: usize = 32 * 1024;

std::thread_local! {
    static SPARE: Cell<Option<Box<Inflater>>> = const { Cell::new(None) };
}

pub(crate) struct Inflater {
    stream: Inflate,
    /// A copy of the window. zlib-rs neither shows its own nor keeps it across a reset, and both
    /// a final block and a suspended connection need it.
    history: VecDeque<u8>,
    /// Whether bytes were read since the last final block or the end of the last message.
    needs_tail: bool,
}

/// The outcome of one pass. What was written is good even if what followed it was not.
pub(crate) struct Pass {
    pub read: usize,
    pub written: usize,
    pub corrupt: bool,
}

impl Inflater {
    /// One with no history: this thread's spare one, or a new one.
    pub fn take() -> Box<Self> {
        SPARE.try_with(Cell::take).ok().flatten().unwrap_or_else(|| {
            let stream = Inflate::new(false, 15);
            Box::new(Self { stream, history: VecDeque::new(), needs_tail: false })
        })
    }

    /// One that goes on from `history`.
    pub fn resume(history: &[u8]) -> Box<Self> {
        let mut inflater = Self::take();
        inflater.remember(history);
        inflater.restart();
        inflater
    }

    /// Leaves it for the next message on this thread, whichever connection's that is.
    pub fn give_back(mut self: Box<Self>) {
        self.history.clear();
        self.restart();
        let _ = SPARE.try_with(|spare| spare.set(Some(self)));
    }

    pub fn history(&self) -> &VecDeque<u8> {
        &self.history
    }

    /// Inflates until `input` is used up or `output` is full.
    pub fn inflate(&mut self, input: &[u8], output: &mut [u8]) -> Pass {
        let mut pass = Pass { read: 0, written: 0, corrupt: false };
        loop {
            let (read, written) = (self.stream.total_in(), self.stream.total_out());
            let space = &mut output[pass.written..];
            let status = self.stream.decompress(&input[pass.read..], space, InflateFlush::NoFlush);
            let read = (self.stream.total_in() - read) as usize;
            let written = (self.stream.total_out() - written) as usize;
            self.remember(&space[..written]);
            self.needs_tail |= read > 0;
            pass.read += read;
            pass.written += written;
            pass.corrupt = status.is_err();
            if status != Ok(Status::StreamEnd) {
                return pass;
            }
            // Section 7.2.3.4: more blocks may follow a final one, with the same window.
            self.restart();
        }
    }

    /// Ends a message, all of which has been inflated. Says whether it ended between blocks.
    pub fn finish(&mut self) -> bool {
        if !core::mem::take(&mut self.needs_tail) {
            return true;
        }
        // Asked to stop after a block, zlib reads the tail and leaves the byte behind it. In a
        // message that was cut short it reads on, writes something or fails.
        let probe = [TAIL[0], TAIL[1], TAIL[2], TAIL[3], 0];
        let (read, written) = (self.stream.total_in(), self.stream.total_out());
        let status = self.stream.decompress(&probe, &mut [0], InflateFlush::Block);
        let whole = self.stream.total_in() - read == 4 && self.stream.total_out() == written;
        // If that block was a final one, the next pass begins by finding so, and restarts.
        whole && status.is_ok()
    }

    fn restart(&mut self) {
        self.stream.reset(false);
        self.needs_tail = false;
        let (older, newer) = self.history.as_slices();
        for part in [older, newer].into_iter().filter(|part| !part.is_empty()) {
            self.stream.set_dictionary(part).expect("a raw stream takes a dictionary at any time");
        }
    }

    fn remember(&mut self, inflated: &[u8]) {
        let newest = &inflated[inflated.len().saturating_sub(WINDOW)..];
        self.history.drain(..(self.history.len() + newest.len()).saturating_sub(WINDOW));
        let capacity = (self.history.len() + newest.len()).next_power_of_two();
        self.history.reserve_exact(capacity - self.history.len());
        self.history.extend(newest);
    }
}
