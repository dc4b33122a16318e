//! A connection's use of permessage-deflate.

use super::reader::{Frame, MOST_GUESSED, Partial};
use super::{Connection, Input};
use crate::engine::buffer::Buffer;
use crate::engine::deflate::{Compressor, Debt, History, Inflater, Params, WINDOW};
use crate::engine::frame::{Head, TEXT_BLOCK};
use crate::{Compression, Output, Violation};
use alloc::boxed::Box;

/// The most that one streamed chunk inflates to.
const CHUNK: usize = 64 * 1024;

#[derive(Default)]
pub(super) struct Deflate {
    pub params: Option<Params>,
    /// The kept history's capacity, as a power of two, or 0 if none is kept. A host weighs each
    /// recipient of a broadcast, and to look behind `contexts` would cost a cache miss for each.
    history_bits: u8,
    debt: Debt,
    /// Made on first use, and only with context takeover.
    contexts: Option<Box<Contexts>>,
}

#[derive(Default)]
struct Contexts {
    compressor: Option<Box<Compressor>>,
    /// The inflater has it while a message arrives.
    history: Option<Box<History>>,
}

impl Deflate {
    pub fn begin_inflating(&mut self) -> Box<Inflater> {
        let history = self.params.is_some_and(|params| params.peer_context_takeover).then(|| {
            let kept = self.contexts.as_mut().and_then(|contexts| contexts.history.take());
            self.history_bits = 0;
            kept.unwrap_or_else(|| Box::new(History::new(&[])))
        });
        Inflater::begin(history, self.debt)
    }

    pub fn end_inflating(&mut self, inflater: Box<Inflater>) -> Result<(), Violation> {
        let (history, debt) = inflater.end()?;
        self.debt = debt;
        if let Some(history) = history {
            self.keep_history(history);
        }
        Ok(())
    }

    pub fn keep_history(&mut self, history: Box<History>) {
        self.history_bits = history.heap_size().max(2).next_power_of_two().ilog2() as u8;
        self.contexts.get_or_insert_default().history = Some(history);
    }

    pub fn history(&self) -> Option<&History> {
        self.contexts.as_ref()?.history.as_deref()
    }

    #[inline]
    pub fn heap_size(&self) -> usize {
        let (Some(contexts), Some(params)) = (&self.contexts, self.params) else { return 0 };
        let ours = match params.context_takeover {
            true => contexts.compressor.as_ref().map_or(0, |it| it.heap_size()),
            false => 0,
        };
        let peers = match self.history_bits {
            0 => 0,
            bits => size_of::<History>() + (1 << bits),
        };
        size_of::<Contexts>() + ours + peers
    }

    pub fn max_heap_size(&self) -> usize {
        let Some(params) = self.params else { return 0 };
        let ours = params.context_takeover.then(|| Compressor::heap_size_for(params.window_bits));
        let peers = params.peer_context_takeover.then_some(size_of::<History>() + WINDOW);
        match ours.unwrap_or(0) + peers.unwrap_or(0) {
            0 => 0,
            both => size_of::<Contexts>() + both,
        }
    }

    /// The peer's history has gained bytes that our compressor did not see.
    #[inline]
    pub fn forget_history(&mut self) {
        if let Some(compressor) = self.contexts.as_mut().and_then(|it| it.compressor.as_mut()) {
            compressor.forget();
        }
    }

    pub fn release(&mut self) {
        (self.contexts, self.history_bits) = (None, 0);
    }
}

impl Connection {
    pub(super) fn compression(&self) -> Compression {
        self.config.compression().unwrap_or_default()
    }

    /// Says whether it sent the message. If not, the message should go as it is.
    #[inline(never)]
    pub(super) fn send_compressed(
        &mut self,
        head: Head,
        payload: &[u8],
        output: &mut dyn Output,
    ) -> bool {
        if !self.can_compress() || payload.len() < self.compression().threshold {
            return false;
        }
        let compressed = self.compress(payload, true);
        // With takeover the message is in our history now, so it must enter the peer's.
        let takeover = self.deflate.params.is_some_and(|params| params.context_takeover);
        let worthwhile = takeover || compressed.len() < payload.len();
        if worthwhile {
            self.write_frame(head.compressed(), &compressed, output);
        }
        worthwhile
    }

    pub(super) fn compress(&mut self, piece: &[u8], last: bool) -> Buffer {
        let level = self.compression().level;
        let params = self.deflate.params.expect("only an agreed extension compresses");
        if !params.context_takeover {
            return Compressor::compress_shared(level, params.window_bits, piece, last);
        }
        let kept = &mut self.deflate.contexts.get_or_insert_default().compressor;
        kept.get_or_insert_with(|| Box::new(Compressor::new(level, params.window_bits)))
            .compress(piece, last)
    }
}

impl Partial {
    /// Inflates what `input` has of the frame. Returns `false` if it stopped for a full chunk.
    pub(super) fn inflate(
        &mut self,
        frame: &mut Frame,
        input: &mut Input<'_>,
        max_message: usize,
    ) -> Result<bool, Violation> {
        loop {
            let available = frame.available(input);
            let piece = &mut input.rest[..available.min(TEXT_BLOCK)];
            // One byte more than is allowed is all that it takes to see the limit broken.
            let allowed = (max_message - self.len as usize).saturating_add(1);
            let room = self.room_to_inflate(available, allowed);
            let Some(inflater) = &mut self.inflater else { return Ok(true) };

            frame.key.apply(piece);
            let (mut read, mut fault) = (0, None);
            let Ok(written) = self.data.fill_stale(room, |space| {
                let pass = inflater.inflate(piece, space);
                (read, fault) = (pass.read, pass.fault);
                Ok::<_, core::convert::Infallible>(pass.written)
            });
            frame.advance(read);
            // What was not read stays the host's, as it was.
            frame.key.apply(&mut piece[read..]);
            input.take(read);

            // In the order in which they lie in the stream, however that was split.
            self.check_to(self.data.len())?;
            if written == allowed {
                return Err(Violation::MessageTooBig);
            }
            self.len += written as u64;
            fault.map_or(Ok(()), Err)?;
            if written < room && read == available {
                return Ok(true);
            }
            if self.streamed && self.data.len() >= CHUNK {
                return Ok(false);
            }
        }
    }

    fn room_to_inflate(&mut self, available: usize, allowed: usize) -> usize {
        let len = self.data.len();
        let most = if self.streamed { allowed.min(CHUNK - len) } else { allowed };
        if self.data.room() == 0 {
            let guess = available.saturating_mul(4).clamp(256, MOST_GUESSED).max(len);
            self.data.grow_to(len + guess.min(most));
        }
        self.data.room().min(most)
    }
}
