//! The description of a block's own codes (RFC 1951 section 3.2.7).

use super::alphabet::{DISTANCES, END_OF_BLOCK, LITERALS_AND_LENGTHS, SYMBOLS};
use super::bits::Writer;
use super::huffman::{Code, total_bits};

/// The order in which the lengths of the header's own code are sent.
const ORDER: [usize; 19] = [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15];
const AGAIN: u8 = 16;
const FEW_ZEROS: u8 = 17;
const MANY_ZEROS: u8 = 18;
const EXTRA_BITS: [u8; 19] = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 2, 3, 7];

pub(super) struct Header {
    literals: usize,
    distances: usize,
    /// The lengths of both codes with runs folded: symbols, and their extra bits.
    items: [(u8, u8); SYMBOLS],
    len: usize,
    code: Code<19>,
    /// How many of the lengths in `ORDER` are sent.
    listed: usize,
    pub bits: usize,
}

impl Header {
    pub fn new(literals: &Code<LITERALS_AND_LENGTHS>, distances: &Code<DISTANCES>) -> Self {
        let (literals, distances) = (trim(literals.lengths()), trim(distances.lengths()));
        let mut lengths = [0; SYMBOLS];
        lengths[..literals.len()].copy_from_slice(literals);
        lengths[literals.len()..][..distances.len()].copy_from_slice(distances);

        let (mut items, mut len, mut counts) = ([(0, 0); SYMBOLS], 0, [0; 19]);
        fold_runs(&lengths[..literals.len() + distances.len()], |symbol, extra| {
            items[len] = (symbol, extra as u8);
            counts[usize::from(symbol)] += 1;
            len += 1;
        });
        let code = Code::for_counts(&counts, 7);
        let listed = trim(&ORDER.map(|symbol| code.lengths()[symbol])).len().max(4);
        let bits = 14 + 3 * listed + code.cost(&counts) + total_bits(&counts, &EXTRA_BITS);
        Self {
            literals: literals.len(),
            distances: distances.len(),
            items,
            len,
            code,
            listed,
            bits,
        }
    }

    #[inline(always)]
    pub fn write(&self, writer: &mut Writer<'_>) {
        writer.put((self.literals - (END_OF_BLOCK + 1)) as u8, 5);
        writer.put(self.distances as u8 - 1, 5);
        writer.put(self.listed as u8 - 4, 4);
        for &symbol in &ORDER[..self.listed] {
            writer.put(self.code.lengths()[symbol], 3);
            writer.flush();
        }
        for &(symbol, extra) in &self.items[..self.len] {
            self.code.put(symbol.into(), writer);
            writer.put(extra, EXTRA_BITS[usize::from(symbol)]);
            writer.flush();
        }
    }
}

/// Without the zeros at the end.
fn trim(lengths: &[u8]) -> &[u8] {
    &lengths[..lengths.iter().rposition(|&length| length != 0).map_or(0, |last| last + 1)]
}

#[inline(always)]
fn fold_runs(lengths: &[u8], mut emit: impl FnMut(u8, usize)) {
    for run in lengths.chunk_by(|a, b| a == b) {
        let (length, mut left) = (run[0], run.len());
        if length != 0 {
            emit(length, 0);
            left -= 1;
        }
        while left >= 3 {
            let (symbol, least, most) = match (length, left) {
                (0, 11..) => (MANY_ZEROS, 11, 138),
                (0, _) => (FEW_ZEROS, 3, 10),
                _ => (AGAIN, 3, 6),
            };
            emit(symbol, left.min(most) - least);
            left -= left.min(most);
        }
        (0..left).for_each(|_| emit(length, 0));
    }
}
