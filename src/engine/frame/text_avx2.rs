//! Unmasks and validates text in one pass with AVX2.
//!
//! AVX2 cannot load part of a vector. So, as in the masking kernels, the two ends are loaded
//! first and stored last, as whole blocks that overlap the aligned ones between them.
#![allow(unsafe_code)]

use super::kernels::x86::has_avx2;
use super::text_tables::{faults_by_nibble, last_allowed};
use super::{MaskKey, SHORT};
use core::arch::x86_64::*;

const WIDTH: usize = 32;

/// Unmasks `bytes` in place, and says whether they are UTF-8. With `None`, nothing was changed:
/// the CPU cannot run the kernel, or the text is short or has no mask, and gains nothing by it.
#[inline]
pub(super) fn unmask(bytes: &mut [u8], key: MaskKey) -> Option<bool> {
    let suits = bytes.len() > SHORT && key != MaskKey::NONE && has_avx2();
    // SAFETY: the CPU has the instructions, and `SHORT` is more than two blocks.
    suits.then(|| unsafe { scan(bytes, key) })
}

const fn vector(bytes: [u8; WIDTH]) -> __m256i {
    // SAFETY: any 32 bytes are a vector.
    unsafe { core::mem::transmute(bytes) }
}

/// Not zero if `block` is faulty behind `previous`.
#[inline]
#[target_feature(enable = "avx2")]
fn faults(previous: __m256i, block: __m256i) -> __m256i {
    let lanes_before = _mm256_permute2x128_si256::<0x21>(previous, block);
    let back1 = _mm256_alignr_epi8::<15>(block, lanes_before);
    let back2 = _mm256_alignr_epi8::<14>(block, lanes_before);
    let back3 = _mm256_alignr_epi8::<13>(block, lanes_before);

    let low =
        |table, bytes| _mm256_shuffle_epi8(table, _mm256_and_si256(bytes, _mm256_set1_epi8(0xf)));
    let high = |table, bytes| low(table, _mm256_srli_epi16::<4>(bytes));
    let first_high = high(const { vector(faults_by_nibble(0)) }, back1);
    let first_low = low(const { vector(faults_by_nibble(1)) }, back1);
    let second_high = high(const { vector(faults_by_nibble(2)) }, block);
    let pairs = _mm256_and_si256(_mm256_and_si256(first_high, first_low), second_high);

    // The top bit survives only behind a leading byte of at least 0xe0, or 0xf0.
    let third = _mm256_subs_epu8(back2, _mm256_set1_epi8(0x60));
    let fourth = _mm256_subs_epu8(back3, _mm256_set1_epi8(0x70));
    let called_for = _mm256_and_si256(_mm256_or_si256(third, fourth), _mm256_set1_epi8(i8::MIN));
    _mm256_xor_si256(pairs, called_for)
}

/// # Safety
/// The CPU has the instructions, and `bytes` are at least two blocks long.
#[target_feature(enable = "avx2")]
unsafe fn scan(bytes: &mut [u8], key: MaskKey) -> bool {
    let (start, len) = (bytes.as_mut_ptr(), bytes.len());
    let key_at = |at: usize| _mm256_set1_epi32(key.after(at).word() as i32);
    // SAFETY: every offset below is at most `len - WIDTH`.
    let load =
        |at: usize, key| unsafe { _mm256_xor_si256(_mm256_loadu_si256(start.add(at).cast()), key) };
    // SAFETY: as for `load`.
    let store = |at: usize, block| unsafe { _mm256_storeu_si256(start.add(at).cast(), block) };

    let last = len - WIDTH;
    let head = [load(0, key_at(0)), load(WIDTH, key_at(0))];
    let tail = [load(last - WIDTH, key_at(last)), load(last, key_at(last))];
    let mut found = _mm256_subs_epu8(tail[1], const { vector(last_allowed()) });
    let mut judge = |previous, block| found = _mm256_or_si256(found, faults(previous, block));
    let any = |[a, b]: [__m256i; 2]| _mm256_or_si256(a, b);
    if _mm256_movemask_epi8(any([any(head), any(tail)])) != 0 {
        // Zeros are ASCII, and stand for what comes before the text.
        judge(_mm256_setzero_si256(), head[0]);
        judge(head[0], head[1]);
        judge(tail[0], tail[1]);
    }

    // From here on no access straddles a cache line.
    let mut at = 2 * WIDTH - start.addr() % WIDTH;
    let key = key_at(at);
    let mut previous = load(at - WIDTH, key);
    let unmask = |at: usize| {
        let block = load(at, key);
        store(at, block);
        block
    };
    while at + 4 * WIDTH <= len {
        let [a, b, c, d] =
            [unmask(at), unmask(at + WIDTH), unmask(at + 2 * WIDTH), unmask(at + 3 * WIDTH)];
        if _mm256_movemask_epi8(any([previous, any([any([a, b]), any([c, d])])])) != 0 {
            judge(previous, a);
            judge(a, b);
            judge(b, c);
            judge(c, d);
        }
        (previous, at) = (d, at + 4 * WIDTH);
    }
    while at < last {
        let block = unmask(at);
        if _mm256_movemask_epi8(any([previous, block])) != 0 {
            judge(previous, block);
        }
        (previous, at) = (block, at + WIDTH);
    }
    store(0, head[0]);
    store(WIDTH, head[1]);
    store(last, tail[1]);
    _mm256_testz_si256(found, found) != 0
}
