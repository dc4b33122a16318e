//! A deflate encoder (RFC 1951) for messages that refer to no earlier one.
//!
//! zlib is made for long streams, and spends most of a short message on clearing its tables and
//! on building codes. Here the [`matcher`] spells the message in the tokens of the [`alphabet`],
//! with a table that needs no clearing. [`block`] picks the cheapest form for each stretch, and
//! only where codes of its own pay does [`huffman`] build them and [`header`] describe them.
//! [`bits`] packs the result.

mod alphabet;
mod bits;
mod block;
mod header;
mod huffman;
mod matcher;

use crate::engine::buffer::Buffer;
use bits::Carry;
use matcher::{LONGEST_TEXT, Matcher};

/// The most that one stored block holds, and so the most that one set of codes serves.
const LONGEST_BLOCK: usize = u16::MAX as usize;

/// Its output depends on nothing that it has encoded before.
#[derive(Default)]
pub(super) struct Encoder {
    matcher: Matcher,
}

impl Encoder {
    /// Blocks that hold `piece`, and then an empty stored one that ends on a byte boundary.
    pub fn encode(&mut self, piece: &[u8], window_bits: u8) -> Buffer {
        let (mut out, mut carry) = (Buffer::default(), Carry::default());
        for part in piece.chunks(LONGEST_TEXT) {
            self.matcher.begin(part.len(), window_bits);
            // Blocks of one size, so that the last is not too short for its codes.
            let size = part.len().div_ceil(part.len().div_ceil(LONGEST_BLOCK));
            for start in (0..part.len()).step_by(size) {
                let text = &part[..part.len().min(start + size)];
                let tokens = self.matcher.tokenize(text, start);
                block::write(&text[start..], tokens, &mut carry, &mut out);
            }
        }
        block::write_stored(&[], &mut carry, &mut out);
        out
    }
}
