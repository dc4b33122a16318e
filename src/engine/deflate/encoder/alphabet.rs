//! The symbols of RFC 1951 section 3.2.5, and the fixed codes of section 3.2.6.

use super::huffman::Code;

/// Literals, the end of a block, and lengths. The last two are never sent.
pub(super) const LITERALS_AND_LENGTHS: usize = 288;
/// The last two are never sent.
pub(super) const DISTANCES: usize = 32;
pub(super) const END_OF_BLOCK: usize = 256;
pub(super) const LONGEST_REPEAT: usize = 258;

/// Both alphabets in one: the distances follow the lengths.
pub(super) const SYMBOLS: usize = LITERALS_AND_LENGTHS + DISTANCES;

/// A symbol, and the bits behind it that pick one of the values that it stands for.
///
/// Literals, lengths and distances are all alike in this form, so the loops that count and write
/// them have no branch to mispredict.
#[derive(Clone, Copy, Default)]
pub(super) struct Token(u32);

impl Token {
    /// More than any [`symbol`](Self::symbol), so that an array this long needs no bounds check.
    pub const RANGE: usize = 512;
    pub const END_OF_BLOCK: Self = Self(END_OF_BLOCK as u32);

    #[inline(always)]
    pub fn literal(byte: u8) -> Self {
        Self(byte.into())
    }

    /// For a length of 3 to 258.
    #[inline(always)]
    pub fn length(len: usize) -> Self {
        static TOKENS: [Token; 256] = {
            // The longest has a symbol of its own.
            let (mut tokens, mut value) = ([Token(285); 256], 0);
            while value < 255 {
                tokens[value] = Token::logarithmic(END_OF_BLOCK + 1, value as u32, 2);
                value += 1;
            }
            tokens
        };
        TOKENS[(len - 3) % 256]
    }

    /// For a distance of 1 to 32,768.
    #[inline(always)]
    pub fn distance(distance: usize) -> Self {
        Self::logarithmic(LITERALS_AND_LENGTHS, distance as u32 - 1, 1)
    }

    /// Both scales have `1 << precision` symbols for each doubling of the value.
    #[inline(always)]
    const fn logarithmic(first_symbol: usize, value: u32, precision: u32) -> Self {
        let extra_bits = (value | 1 << precision).ilog2() - precision;
        let symbol = first_symbol as u32 + (extra_bits << precision) + (value >> extra_bits);
        Self(symbol | (value & ((1 << extra_bits) - 1)) << 16)
    }

    #[inline(always)]
    pub fn symbol(self) -> usize {
        self.0 as usize % Self::RANGE
    }

    #[inline(always)]
    pub fn extra(self) -> u32 {
        self.0 >> 16
    }
}

/// How many bits follow each symbol.
pub(super) static EXTRA_BITS: [u8; SYMBOLS] = {
    let (mut bits, mut step) = ([0; _], 0);
    while step < 26 {
        if step < 20 {
            bits[265 + step] = 1 + step as u8 / 4;
        }
        bits[LITERALS_AND_LENGTHS + 4 + step] = 1 + step as u8 / 2;
        step += 1;
    }
    bits
};

pub(super) static FIXED_LITERALS: Code<LITERALS_AND_LENGTHS> = {
    let (mut lengths, mut symbol) = ([8; _], 144);
    while symbol < 280 {
        lengths[symbol] = if symbol < END_OF_BLOCK { 9 } else { 7 };
        symbol += 1;
    }
    Code::with_lengths(lengths)
};

pub(super) static FIXED_DISTANCES: Code<DISTANCES> = Code::with_lengths([5; _]);
