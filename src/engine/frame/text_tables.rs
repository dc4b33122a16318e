//! The tables with which the vector kernels validate UTF-8.
//!
//! The method is Keiser and Lemire's ("Validating UTF-8 in less than one instruction per byte",
//! 2021). Three nibbles of each pair of bytes are looked up, and a fault is a bit set in all three.

/// The nibbles from `low` to `high`, as a set.
const fn nibbles(low: u8, high: u8) -> u16 {
    (u16::MAX << low) & (u16::MAX >> (15 - high))
}

const ANY: u16 = nibbles(0, 0xf);
const FOLLOWER: u16 = nibbles(8, 0xb);

/// Each bit's set of pairs: the first byte's high and low nibble, and the second's high one.
const FAULTS: [[u16; 3]; 8] = [
    // A leading byte with no follower, and a follower after ASCII.
    [nibbles(0xc, 0xf), ANY, !FOLLOWER],
    [nibbles(0, 7), ANY, FOLLOWER],
    // Overlong forms of two and three bytes, and surrogates.
    [nibbles(0xc, 0xc), nibbles(0, 1), FOLLOWER],
    [nibbles(0xe, 0xe), nibbles(0, 0), nibbles(8, 9)],
    [nibbles(0xe, 0xe), nibbles(0xd, 0xd), nibbles(0xa, 0xb)],
    // Four bytes that are overlong, or above U+10FFFF.
    [nibbles(0xf, 0xf), nibbles(0, 0) | nibbles(5, 0xf), nibbles(8, 8)],
    [nibbles(0xf, 0xf), nibbles(4, 0xf), nibbles(9, 0xb)],
    // Two followers, which must be so exactly where a long character calls for it.
    [FOLLOWER, ANY, FOLLOWER],
];

/// The faults that each value of one of the three nibbles allows, repeated to fill a vector.
pub(super) const fn faults_by_nibble<const WIDTH: usize>(column: usize) -> [u8; WIDTH] {
    let (mut table, mut at) = ([0; WIDTH], 0);
    while at < WIDTH * 8 {
        table[at / 8] |= ((FAULTS[at % 8][column] >> (at / 8 % 16) & 1) as u8) << (at % 8);
        at += 1;
    }
    table
}

/// A larger byte in a text's last block leads a character that does not fit.
pub(super) const fn last_allowed<const WIDTH: usize>() -> [u8; WIDTH] {
    let mut bytes = [0xff; WIDTH];
    [bytes[WIDTH - 3], bytes[WIDTH - 2], bytes[WIDTH - 1]] = [0xef, 0xdf, 0xbf];
    bytes
}
