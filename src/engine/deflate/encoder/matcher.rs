//! Finds the places where a text repeats itself.

use super::alphabet::{LONGEST_REPEAT, Token};
use core::hint::select_unpredictable;
use std::boxed::Box;
use std::vec;
use std::vec::Vec;

const MOST_HASH_BITS: u32 = 14;
const BUCKETS: usize = 1 << MOST_HASH_BITS;
/// So that positions fit in 32 bits.
pub(super) const LONGEST_TEXT: usize = 1 << 30;
/// Further than any window reaches.
const GAP: u32 = 1 << 16;
/// With each run of this many bytes that has no repeat, the search takes longer steps.
const PATIENCE: usize = 128;

/// A greedy search: at each place it takes the longer of two candidates, if there is one.
pub(super) struct Matcher {
    /// For each hash of four bytes, the last two positions that had it, the later one first.
    ///
    /// Positions run on from one text to the next, with a `GAP` between. What an earlier text
    /// left is therefore out of reach, exactly as an empty entry is, and needs no clearing.
    table: Box<[[u32; 2]; BUCKETS]>,
    /// The positions of the present text's first byte and of its end.
    base: u32,
    end: u32,
    window: usize,
    /// A short text keeps to the start of the table, which stays in the cache.
    hash_mask: usize,
    tokens: Vec<Token>,
}

impl Default for Matcher {
    fn default() -> Self {
        let table = vec![[0; 2]; BUCKETS].try_into().expect("the length is the array's");
        Self { table, base: 0, end: 0, window: 0, hash_mask: 0, tokens: Vec::new() }
    }
}

impl Matcher {
    /// Starts on a text of `len` bytes, at most [`LONGEST_TEXT`].
    pub fn begin(&mut self, len: usize, window_bits: u8) {
        if self.end.checked_add(GAP + len as u32).is_none() {
            self.table.fill([0; 2]);
            self.end = 0;
        }
        self.base = self.end + GAP;
        self.end = self.base + len as u32;
        self.window = 1 << window_bits;
        self.hash_mask = len.next_power_of_two().clamp(1024, BUCKETS) - 1;
    }

    /// Spells a block: the at most 65,535 bytes from `start` on. What precedes has been searched.
    #[inline(never)]
    pub fn tokenize(&mut self, text: &[u8], start: usize) -> &[Token] {
        // Knowing this, the compiler need not check each sum of offsets for overflow.
        assert!(start <= text.len() && text.len() <= LONGEST_TEXT);
        let Self { base, window, hash_mask, .. } = *self;
        if self.tokens.len() <= text.len() - start {
            self.tokens = vec![Token::default(); (text.len() - start + 1).next_power_of_two()];
        }
        let (table, tokens) = (&mut *self.table, &mut self.tokens[..]);
        let mut insert = |word: u32, at: usize| {
            let hash = word.wrapping_mul(0x9e37_79b1) >> (32 - MOST_HASH_BITS);
            let bucket = &mut table[hash as usize & hash_mask];
            let earlier = *bucket;
            *bucket = [base + at as u32, earlier[0]];
            earlier
        };
        let (mut at, mut unmatched, mut count) = (start, start, 0);
        while let Some(word) = bytes_at(text, at).map(u32::from_le_bytes) {
            let [near, far] = insert(word, at).map(|earlier| (base + at as u32 - earlier) as usize);
            if near > window || bytes_at(text, at - near) != Some(word.to_le_bytes()) {
                tokens[count] = Token::literal(word as u8);
                (at, count) = (at + 1, count + 1);
                if at - unmatched >= PATIENCE {
                    for &byte in text[at..].iter().take((at - unmatched) / PATIENCE) {
                        tokens[count] = Token::literal(byte);
                        (at, count) = (at + 1, count + 1);
                    }
                }
                continue;
            }
            let (mut len, mut distance) = (repeat_len(text, at, near), near);
            // The other candidate can be longer only if it agrees where this one stops.
            let far = select_unpredictable(far <= window, far, near);
            if let Some(stop) = bytes_at::<4>(text, at + len - 3)
                && bytes_at(text, at + len - 3 - far) == Some(stop)
            {
                let other = repeat_len(text, at, far);
                (len, distance) = select_unpredictable(other > len, (other, far), (len, near));
            }
            let end = at + len;
            // Entering every place inside the repeat would take half as long again, to save 2%.
            if let Some(rest) = text.get(at + 1..end + 3)
                && let (Some(&second), Some(&last)) = (rest.first_chunk(), rest.last_chunk::<5>())
            {
                let ([before_last @ .., _], [_, last @ ..]) = (last, last);
                insert(u32::from_le_bytes(second), at + 1);
                insert(u32::from_le_bytes(before_last), end - 2);
                insert(u32::from_le_bytes(last), end - 1);
            }
            // The repeat may have begun among the literals before it.
            while at > unmatched.max(distance)
                && end - at < LONGEST_REPEAT
                && text[at - 1] == text[at - 1 - distance]
            {
                (at, count) = (at - 1, count - 1);
            }
            tokens[count] = Token::length(end - at);
            tokens[count + 1] = Token::distance(distance);
            (at, unmatched, count) = (end, end, count + 2);
        }
        for &byte in &text[at..] {
            tokens[count] = Token::literal(byte);
            count += 1;
        }
        tokens[count] = Token::END_OF_BLOCK;
        &tokens[..=count]
    }
}

#[inline(always)]
fn bytes_at<const N: usize>(text: &[u8], at: usize) -> Option<[u8; N]> {
    text.get(at..at + N)?.try_into().ok()
}

/// How many bytes from `at` on also stand `distance` earlier.
#[inline(always)]
fn repeat_len(text: &[u8], at: usize, distance: usize) -> usize {
    let mut len = 0;
    while let (Some(here), Some(there)) =
        (bytes_at(text, at + len), bytes_at(text, at + len - distance))
    {
        let difference = u128::from_le_bytes(here) ^ u128::from_le_bytes(there);
        if difference != 0 || len + 16 > LONGEST_REPEAT {
            return LONGEST_REPEAT.min(len + difference.trailing_zeros() as usize / 8);
        }
        len += 16;
    }
    let pairs = text[at + len..].iter().zip(&text[at + len - distance..]);
    LONGEST_REPEAT.min(len + pairs.take_while(|(a, b)| a == b).count())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_is_spelled_the_same_before_and_after_positions_run_out() {
        let text = b"one, two, one and two, two and one, ".repeat(20);
        let spell = |matcher: &mut Matcher| -> Vec<_> {
            matcher.begin(text.len(), 15);
            matcher.tokenize(&text, 0).iter().map(|it| (it.symbol(), it.extra())).collect()
        };
        let mut matcher = Matcher::default();
        let expected = spell(&mut matcher);
        matcher.end = u32::MAX - 2 * (GAP + text.len() as u32);
        (0..4).for_each(|_| assert_eq!(spell(&mut matcher), expected));
        assert!(expected.len() < 50 && matcher.end < 3 * GAP);
    }
}
