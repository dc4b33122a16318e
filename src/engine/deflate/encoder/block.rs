//! Writes one block in the cheapest of its three forms (RFC 1951 section 3.2.3).

use super::alphabet::{
    DISTANCES, END_OF_BLOCK, EXTRA_BITS, FIXED_DISTANCES, FIXED_LITERALS, LITERALS_AND_LENGTHS,
    SYMBOLS, Token,
};
use super::bits::{Carry, Writer};
use super::header::Header;
use super::huffman::{Code, LONGEST_WORD, total_bits};
use crate::engine::buffer::Buffer;

/// A block's first three bits. None is final, as a message's stream never ends.
const STORED: u8 = 0b000;
const FIXED: u8 = 0b010;
const DYNAMIC: u8 = 0b100;

/// Building codes takes both ends about as long as all else that a short message needs, so it
/// must promise to save this many bits.
const WORTH_BUILDING: usize = 24 * 8;

/// `tokens` spell `text`, and end the block.
pub(super) fn write(text: &[u8], tokens: &[Token], carry: &mut Carry, out: &mut Buffer) {
    let mut counts = [0; Token::RANGE];
    tokens.iter().for_each(|token| counts[token.symbol()] += 1);
    let (of_literals, rest) = counts.split_first_chunk().expect("the range holds both alphabets");
    let of_distances = rest.first_chunk().expect("the range holds both alphabets");

    // The sizes of the three forms, in bits.
    let common = 3 + total_bits(&counts[END_OF_BLOCK..], &EXTRA_BITS[END_OF_BLOCK..]);
    let stored = 8 * (text.len() + 5);
    let fixed = common + FIXED_LITERALS.cost(of_literals) + FIXED_DISTANCES.cost(of_distances);
    if common + guess_dynamic(of_literals, of_distances) + WORTH_BUILDING <= fixed.min(stored) {
        let literals = Code::for_counts(of_literals, LONGEST_WORD);
        let distances = Code::for_counts(of_distances, LONGEST_WORD);
        let header = Header::new(&literals, &distances);
        let dynamic =
            common + header.bits + literals.cost(of_literals) + distances.cost(of_distances);
        if dynamic < fixed.min(stored) {
            return carry.append(out, dynamic, |writer| {
                writer.put(DYNAMIC, 3);
                header.write(writer);
                Spelling::new(&literals, &distances).write(tokens, writer);
            });
        }
    }
    if stored <= fixed {
        return write_stored(text, carry, out);
    }
    static FIXED_SPELLING: Spelling = Spelling::new(&FIXED_LITERALS, &FIXED_DISTANCES);
    carry.append(out, fixed, |writer| {
        writer.put(FIXED, 3);
        FIXED_SPELLING.write(tokens, writer);
    });
}

pub(super) fn write_stored(text: &[u8], carry: &mut Carry, out: &mut Buffer) {
    carry.append(out, 40, |writer| {
        writer.put(STORED, 3);
        writer.align();
        writer.put(text.len() as u16, 16);
        writer.put(!(text.len() as u16), 16);
    });
    out.extend(text);
}

/// About the bits that the best codes would take with their header: the entropy of the symbols,
/// and a share for each one that occurs.
fn guess_dynamic(literals: &[u32; LITERALS_AND_LENGTHS], distances: &[u32; DISTANCES]) -> usize {
    // A float's bits are nearly its logarithm, here in 256ths.
    let log2 = |count: u32| ((count as i32 as f32).to_bits() >> 15).wrapping_sub(127 << 8);
    let guess = |counts: &[u32]| {
        let (mut total, mut used, mut weighted) = (0, 0, 0);
        for &count in counts {
            total += count;
            used += u32::from(count != 0);
            weighted += count * log2(count);
        }
        (total * log2(total) - weighted) / 256 + 4 * used
    };
    (110 + guess(literals) + guess(distances)) as usize
}

/// For each symbol, what is sent for it.
struct Spelling {
    words: [u16; Token::RANGE],
    word_bits: [u8; Token::RANGE],
    /// With the extra bits.
    all_bits: [u8; Token::RANGE],
}

impl Spelling {
    #[inline]
    const fn new(literals: &Code<LITERALS_AND_LENGTHS>, distances: &Code<DISTANCES>) -> Self {
        let words = join(literals.words(), distances.words(), 0);
        let word_bits = join(literals.lengths(), distances.lengths(), 0);
        let (mut all_bits, mut symbol) = (word_bits, END_OF_BLOCK);
        while symbol < SYMBOLS {
            all_bits[symbol] += EXTRA_BITS[symbol];
            symbol += 1;
        }
        Self { words, word_bits, all_bits }
    }

    #[inline(always)]
    fn write(&self, tokens: &[Token], writer: &mut Writer<'_>) {
        let put = |token: &Token, writer: &mut Writer<'_>| {
            let symbol = token.symbol();
            let bits = u32::from(self.words[symbol]) | token.extra() << self.word_bits[symbol];
            writer.put(bits, self.all_bits[symbol]);
        };
        // A token has at most 28 bits.
        writer.flush();
        let (pairs, last) = tokens.as_chunks::<2>();
        for pair in pairs {
            pair.iter().for_each(|token| put(token, writer));
            writer.flush();
        }
        last.iter().for_each(|token| put(token, writer));
    }
}

#[inline(always)]
const fn join<T: Copy>(first: &[T], second: &[T], filler: T) -> [T; Token::RANGE] {
    let mut joined = [filler; _];
    let (start, rest) = joined.split_at_mut(first.len());
    start.copy_from_slice(first);
    rest.split_at_mut(second.len()).0.copy_from_slice(second);
    joined
}
