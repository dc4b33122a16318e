//! Unmasks and validates text in one pass with AVX-512, for which simdutf8 has no kernel.
//!
//! The method is Keiser and Lemire's ("Validating UTF-8 in less than one instruction per byte",
//! 2021). Three nibbles of each pair of bytes are looked up, and a fault is a bit set in all three.
#![allow(unsafe_code)]

use super::MaskKey;
use super::kernels::x86::has_avx512;
use core::arch::x86_64::*;

const WIDTH: usize = 64;

/// Whether `bytes` are UTF-8, or `None` if this CPU cannot run the kernel.
#[inline]
pub(super) fn validate(bytes: &[u8]) -> Option<bool> {
    let start = bytes.as_ptr().cast_mut();
    // SAFETY: the CPU has the instructions, and without `STORE` the slice is only read.
    has_avx512().then(|| unsafe { scan::<false, false>(start, bytes.len(), MaskKey::NONE) })
}

/// Like [`validate`], after unmasking in place. With `None`, nothing was changed.
#[inline]
pub(super) fn unmask(bytes: &mut [u8], key: MaskKey) -> Option<bool> {
    if key == MaskKey::NONE {
        return validate(bytes);
    }
    let (start, len) = (bytes.as_mut_ptr(), bytes.len());
    if len > super::SHORT {
        // SAFETY: the CPU has the instructions, and the slice can be read and written.
        return has_avx512().then(|| unsafe { scan::<true, true>(start, len, key) });
    }
    // A load that closely follows a store of another shape stalls. So short text is judged as it
    // lies, and then stored in the shapes in which it will be copied.
    // SAFETY: the CPU has the instructions, and the slice can be read.
    let verdict = has_avx512().then(|| unsafe { scan::<true, false>(start, len, key) })?;
    key.apply(bytes);
    Some(verdict)
}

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

/// Repeated four times, so that the two bits above a nibble need not be cleared.
const fn table(column: usize) -> __m512i {
    let (mut table, mut at) = ([0u8; WIDTH], 0);
    while at < WIDTH * 8 {
        table[at / 8] |= ((FAULTS[at % 8][column] >> (at / 8 % 16) & 1) as u8) << (at % 8);
        at += 1;
    }
    // SAFETY: any 64 bytes are a vector.
    unsafe { core::mem::transmute(table) }
}

/// A larger byte in a text's last block leads a character that does not fit.
const LAST_ALLOWED: __m512i = {
    let mut bytes = [0xff_u8; WIDTH];
    [bytes[WIDTH - 3], bytes[WIDTH - 2], bytes[WIDTH - 1]] = [0xef, 0xdf, 0xbf];
    // SAFETY: any 64 bytes are a vector.
    unsafe { core::mem::transmute(bytes) }
};

/// Not zero if `block` is faulty behind `previous`.
#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi")]
fn faults(previous: __m512i, block: __m512i) -> __m512i {
    let lanes_before = _mm512_alignr_epi64::<6>(block, previous);
    let back1 = _mm512_alignr_epi8::<15>(block, lanes_before);
    let back2 = _mm512_alignr_epi8::<14>(block, lanes_before);
    let back3 = _mm512_alignr_epi8::<13>(block, lanes_before);

    let first_high = _mm512_permutexvar_epi8(_mm512_srli_epi16::<4>(back1), const { table(0) });
    let first_low = _mm512_permutexvar_epi8(back1, const { table(1) });
    let second_high = _mm512_permutexvar_epi8(_mm512_srli_epi16::<4>(block), const { table(2) });
    let pairs = _mm512_and_si512(_mm512_and_si512(first_high, first_low), second_high);

    // The top bit survives only behind a leading byte of at least 0xe0, or 0xf0.
    let third = _mm512_subs_epu8(back2, _mm512_set1_epi8(0x60));
    let fourth = _mm512_subs_epu8(back3, _mm512_set1_epi8(0x70));
    _mm512_xor_si512(
        pairs,
        _mm512_and_si512(_mm512_or_si512(third, fourth), _mm512_set1_epi8(i8::MIN)),
    )
}

/// # Safety
/// The CPU has the instructions. `len` bytes from `start` can be read, and with `STORE` written.
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi")]
unsafe fn scan<const UNMASK: bool, const STORE: bool>(
    start: *mut u8,
    len: usize,
    key: MaskKey,
) -> bool {
    let splat = |key: MaskKey| _mm512_set1_epi32(key.word() as i32);
    // SAFETY: the caller passes only lanes that lie within the bytes; others are not touched.
    let partial = |place: *mut u8, lanes: u64, key: __m512i| unsafe {
        let block = _mm512_xor_si512(
            _mm512_maskz_loadu_epi8(lanes, place.cast()),
            _mm512_maskz_mov_epi8(lanes, key),
        );
        if STORE {
            _mm512_mask_storeu_epi8(place.cast(), lanes, block);
        }
        block
    };
    // Zeros stand before and behind the text. They are ASCII, and show a character that is cut.
    let (mut previous, mut found, mut at) = (_mm512_setzero_si512(), _mm512_setzero_si512(), 0);
    if len > 4 * WIDTH {
        // From here on no access straddles a cache line.
        let before = start.addr() % WIDTH;
        at = WIDTH - before;
        let head = partial(start.wrapping_sub(before), u64::MAX << before, splat(key.after(at)));
        (previous, found) = (head, faults(previous, head));
    }
    let key = splat(key.after(at));
    // SAFETY: the caller passes only the offset of a whole block.
    let whole = |at: usize| unsafe {
        let mut block = _mm512_loadu_si512(start.add(at).cast());
        if UNMASK {
            block = _mm512_xor_si512(block, key);
        }
        if STORE {
            _mm512_storeu_si512(start.add(at).cast(), block);
        }
        block
    };
    while at + 4 * WIDTH <= len {
        let blocks = [whole(at), whole(at + WIDTH), whole(at + 2 * WIDTH), whole(at + 3 * WIDTH)];
        let all = blocks.iter().fold(previous, |all, &block| _mm512_or_si512(all, block));
        if _mm512_movepi8_mask(all) != 0 {
            for block in blocks {
                (previous, found) = (block, _mm512_or_si512(found, faults(previous, block)));
            }
        }
        at += 4 * WIDTH;
    }
    while at + WIDTH <= len {
        let block = whole(at);
        (previous, found) = (block, _mm512_or_si512(found, faults(previous, block)));
        at += WIDTH;
    }
    let last = match len - at {
        0 => _mm512_subs_epu8(previous, LAST_ALLOWED),
        left => faults(previous, partial(start.wrapping_add(at), (1 << left) - 1, key)),
    };
    found = _mm512_or_si512(found, last);
    _mm512_test_epi8_mask(found, found) == 0
}
