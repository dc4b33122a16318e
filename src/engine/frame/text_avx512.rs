//! Unmasks and validates text in one pass with AVX-512, for which simdutf8 has no kernel.
#![allow(unsafe_code)]

use super::MaskKey;
use super::kernels::x86::has_avx512;
use super::text_tables::{faults_by_nibble, last_allowed};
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

const fn vector(bytes: [u8; WIDTH]) -> __m512i {
    // SAFETY: any 64 bytes are a vector.
    unsafe { core::mem::transmute(bytes) }
}

/// Repeated four times, so that the two bits above a nibble need not be cleared.
const fn table(column: usize) -> __m512i {
    vector(faults_by_nibble(column))
}

const LAST_ALLOWED: __m512i = vector(last_allowed());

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
