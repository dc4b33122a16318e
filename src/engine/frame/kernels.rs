//! The masking kernels.
//!
//! Every function here XORs `len` bytes from `from` into `to`, under one safety contract: both
//! are valid for `len` bytes, and they are either the same address or do not overlap.
//!
//! None has a byte-by-byte tail. The two ends of the range are loaded first and stored last, as
//! whole blocks that may overlap the middle, which is right in place too.
#![allow(unsafe_code)]

use super::MaskKey;

/// Up to this length the work is inlined, with no dispatch.
pub(in crate::engine) const SHORT: usize = 128;

type Kernel = unsafe fn(*const u8, *mut u8, usize, MaskKey);

/// Returns `true` if the result is short and ASCII, which costs nothing unless it is used.
///
/// # Safety
/// The module's contract.
#[inline(always)]
pub(super) unsafe fn xor(from: *const u8, to: *mut u8, len: usize, key: MaskKey) -> bool {
    // SAFETY: each arm's range is the one that its callee asks for.
    unsafe {
        if len > 32 {
            if len <= 64 {
                xor_ends::<Narrow, 2>(from, to, len, key)
            } else if len <= SHORT {
                xor_ends::<Narrow, 4>(from, to, len, key)
            } else {
                xor_long(from, to, len, key);
                false
            }
        } else if len >= 16 {
            xor_ends::<Narrow, 1>(from, to, len, key)
        } else if len >= 8 {
            xor_ends::<u64, 1>(from, to, len, key)
        } else if len >= 4 {
            xor_ends::<u32, 1>(from, to, len, key)
        } else if len > 0 {
            let key = key.to_bytes();
            let (middle, last) = (len / 2, len - 1);
            let bytes =
                [*from ^ key[0], *from.add(middle) ^ key[middle], *from.add(last) ^ key[last]];
            [*to, *to.add(middle), *to.add(last)] = bytes;
            (bytes[0] | bytes[1] | bytes[2]).is_ascii()
        } else {
            true
        }
    }
}

/// A copy that is inlined when it is short.
///
/// # Safety
/// The module's contract, and the two do not overlap.
#[inline(always)]
pub(super) unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
    // SAFETY: each arm passes a `width` of at most `len`.
    let ends = |width: usize| unsafe {
        to.copy_from_nonoverlapping(from, width);
        to.add(len - width).copy_from_nonoverlapping(from.add(len - width), width);
    };
    match len {
        33..=64 => ends(32),
        65..=SHORT => ends(64),
        // SAFETY: the caller's promise.
        0..=32 => _ = unsafe { xor(from, to, len, MaskKey::NONE) },
        // SAFETY: the caller's promise.
        _ => unsafe { to.copy_from_nonoverlapping(from, len) },
    }
}

/// # Safety
/// The module's contract, and `len > SHORT`.
#[inline(never)]
unsafe fn xor_long(from: *const u8, to: *mut u8, len: usize, key: MaskKey) {
    let widest = available().next().unwrap_or(xor_blocks::<u64>);
    // SAFETY: `available` lists only what this CPU can run.
    unsafe { widest(from, to, len, key) }
}

/// The vector kernels that this CPU can run, widest first. Detection is done once and cached.
#[inline(always)]
fn available() -> impl Iterator<Item = Kernel> {
    #[cfg(target_arch = "x86_64")]
    let wide = [(x86::has_avx512(), x86::avx512 as Kernel), (x86::has_avx2(), x86::avx2)];
    #[cfg(not(target_arch = "x86_64"))]
    let wide: [(bool, Kernel); 0] = [];
    let wide = wide.into_iter().filter_map(|(present, kernel)| present.then_some(kernel));
    wide.chain([xor_blocks::<Narrow> as Kernel])
}

/// A register's worth of payload.
trait Block: Copy {
    /// # Safety
    /// The CPU has the instructions for this type.
    unsafe fn splat(word: u32) -> Self;
    /// # Safety
    /// The CPU has the instructions for this type.
    unsafe fn xor(self, other: Self) -> Self;
}

/// A block that every CPU of the target has.
trait Short: Block {
    fn or(self, other: Self) -> Self;
    fn is_ascii(self) -> bool;
}

macro_rules! block {
    ($type:ty, |$word:ident| $splat:expr, $xor:expr $(, $or:expr, |$bits:ident| $ascii:expr)?) => {
        #[allow(unused_unsafe)]
        impl Block for $type {
            #[inline(always)]
            unsafe fn splat($word: u32) -> Self {
                // SAFETY: the caller vouches for the instructions.
                unsafe { $splat }
            }

            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                // SAFETY: the caller vouches for the instructions.
                unsafe { $xor(self, other) }
            }
        }
        $(
        #[allow(unused_unsafe)]
        impl Short for $type {
            #[inline(always)]
            fn or(self, other: Self) -> Self {
                // SAFETY: every CPU of the target has the instructions.
                unsafe { $or(self, other) }
            }

            #[inline(always)]
            fn is_ascii(self) -> bool {
                let $bits = self;
                // SAFETY: every CPU of the target has the instructions.
                unsafe { $ascii }
            }
        }
        )?
    };
    ($integer:ty) => {
        block!(
            $integer,
            |word| <$integer>::from(word) * (<$integer>::MAX / 0xffff_ffff),
            core::ops::BitXor::bitxor,
            core::ops::BitOr::bitor,
            |bits| bits & (<$integer>::MAX / 0xff * 0x80) == 0
        );
    };
}

block!(u32);
block!(u64);

// `Narrow` is the 16-byte block that every CPU of the target has.
cfg_select! {
    all(target_arch = "x86_64", target_feature = "sse2") => {
        type Narrow = core::arch::x86_64::__m128i;
        use core::arch::x86_64::{_mm_movemask_epi8, _mm_or_si128, _mm_set1_epi32, _mm_xor_si128};
        block!(Narrow, |word| _mm_set1_epi32(word as i32), _mm_xor_si128, _mm_or_si128, |bits| {
            _mm_movemask_epi8(bits) == 0
        });
    }
    all(target_arch = "aarch64", target_feature = "neon") => {
        type Narrow = core::arch::aarch64::uint32x4_t;
        use core::arch::aarch64::{vdupq_n_u32, veorq_u32, vmaxvq_u8, vorrq_u32, vreinterpretq_u8_u32};
        block!(Narrow, |word| vdupq_n_u32(word), veorq_u32, vorrq_u32, |bits| {
            vmaxvq_u8(vreinterpretq_u8_u32(bits)) < 0x80
        });
    }
    _ => {
        type Narrow = u128;
        block!(u128);
    }
}

/// Covers the range with `N` blocks at each end, and says whether the result is ASCII.
///
/// # Safety
/// The module's contract, and `len` is between `N` and `2 * N` blocks.
#[inline(always)]
unsafe fn xor_ends<B: Short, const N: usize>(
    from: *const u8,
    to: *mut u8,
    len: usize,
    key: MaskKey,
) -> bool {
    let last = len - size_of::<[B; N]>();
    // SAFETY: both runs of blocks lie within `len` bytes.
    unsafe {
        let (head, tail) = (load::<B, N>(from, 0, key), load::<B, N>(from, last, key));
        let mut all = head[0];
        for at in 0..N {
            to.cast::<B>().add(at).write_unaligned(head[at]);
            all = all.or(head[at]).or(tail[at]);
        }
        #[expect(
            clippy::needless_range_loop,
            reason = "an iterator spills the blocks to the stack"
        )]
        for at in 0..N {
            to.add(last).cast::<B>().add(at).write_unaligned(tail[at]);
        }
        all.is_ascii()
    }
}

/// Stores aligned blocks between the two ends, so that no store straddles a cache line.
///
/// # Safety
/// The module's contract, `len` is at least one block, and the CPU has the instructions for `B`.
#[inline(always)]
unsafe fn xor_blocks<B: Block>(from: *const u8, to: *mut u8, len: usize, key: MaskKey) {
    let width = size_of::<B>();
    let last = len - width;
    // SAFETY: every access starts at or before `last`, or is checked against `len`.
    unsafe {
        let (head, tail) = (load::<B, 1>(from, 0, key), load::<B, 1>(from, last, key));
        let mut at = width - to.addr() % width;
        let turned = key.after(at);
        while at + 4 * width <= len {
            to.add(at).cast::<[B; 4]>().write_unaligned(load(from.add(at), 0, turned));
            at += 4 * width;
        }
        while at < last {
            to.add(at).cast::<[B; 1]>().write_unaligned(load(from.add(at), 0, turned));
            at += width;
        }
        to.cast::<[B; 1]>().write_unaligned(head);
        to.add(last).cast::<[B; 1]>().write_unaligned(tail);
    }
}

/// The `N` blocks at offset `at`, masked.
///
/// # Safety
/// They are readable, and the CPU has the instructions for `B`.
#[inline(always)]
unsafe fn load<B: Block, const N: usize>(from: *const u8, at: usize, key: MaskKey) -> [B; N] {
    // SAFETY: the caller's promise.
    unsafe {
        let key = B::splat(key.after(at).word());
        let mut blocks = [key; N];
        for (number, block) in blocks.iter_mut().enumerate() {
            *block = from.add(at).cast::<B>().add(number).read_unaligned().xor(key);
        }
        blocks
    }
}

#[cfg(target_arch = "x86_64")]
pub(super) mod x86 {
    use super::{Block, MaskKey, xor_blocks};
    use core::arch::x86_64::*;

    cpufeatures::new!(detect_avx2, "avx2");
    // VBMI2 rules out the first AVX-512 CPUs, which lower their clock for 512-bit work.
    cpufeatures::new!(detect_avx512, "avx512f", "avx512bw", "avx512vbmi", "avx512vbmi2");
    pub(in crate::engine::frame) use {
        detect_avx2::get as has_avx2, detect_avx512::get as has_avx512,
    };

    block!(__m256i, |word| _mm256_set1_epi32(word as i32), _mm256_xor_si256);
    block!(__m512i, |word| _mm512_set1_epi32(word as i32), _mm512_xor_si512);

    #[target_feature(enable = "avx2")]
    pub(super) unsafe fn avx2(from: *const u8, to: *mut u8, len: usize, key: MaskKey) {
        // SAFETY: the caller's promise.
        unsafe { xor_blocks::<__m256i>(from, to, len, key) }
    }

    #[target_feature(enable = "avx512f")]
    pub(super) unsafe fn avx512(from: *const u8, to: *mut u8, len: usize, key: MaskKey) {
        // SAFETY: the caller's promise.
        unsafe { xor_blocks::<__m512i>(from, to, len, key) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use alloc::vec::Vec;
    use core::ops::Range;

    /// Compares with a byte-by-byte XOR, in place and copying. The bytes around must not change.
    fn check(kernel: Kernel, lengths: Range<usize>) {
        const KEY: [u8; 4] = [0x37, 0xfa, 0x21, 0x3d];
        let source: Vec<u8> = (0..lengths.end + 128).map(|at| (at * 31 % 251) as u8).collect();
        for (len, offset) in lengths.flat_map(|len| (0..4).map(move |offset| (len, offset))) {
            let key = MaskKey::new(KEY).after(offset);
            let payload = &source[1..=len];
            let masked: Vec<u8> = (0..len).map(|at| payload[at] ^ KEY[(at + offset) % 4]).collect();
            for (start, in_place) in (0..64).flat_map(|start| [(start, true), (start, false)]) {
                let (mut actual, mut expected) = (source.clone(), source.clone());
                // Whatever the allocator's alignment, 64 starts cover each one.
                expected[start..start + len].copy_from_slice(&masked);
                if in_place {
                    actual[start..start + len].copy_from_slice(payload);
                }
                let to = actual[start..].as_mut_ptr();
                let from = if in_place { to } else { payload.as_ptr() };
                // SAFETY: both are valid for `len` bytes, and the same or apart.
                unsafe { kernel(from, to, len, key) };
                assert!(actual == expected, "length {len}, start {start}, key offset {offset}");
            }
        }
    }

    #[test]
    fn the_dispatcher_matches_the_scalar_rule() {
        // SAFETY: `check` keeps the contract.
        check(|from, to, len, key| _ = unsafe { xor(from, to, len, key) }, 0..SHORT + 8);
    }

    /// Names the masking and UTF-8 kernels that the tests cannot run on this CPU. It writes to the
    /// stream itself, as the harness hides what a passing test prints with `eprintln!`.
    fn report_skipped_kernels() {
        use std::io::Write;

        let is_x86 = cfg!(target_arch = "x86_64");
        let (avx2, avx512) = cfg_select! {
            target_arch = "x86_64" => (x86::has_avx2(), x86::has_avx512()),
            _ => (false, false),
        };
        let neon = cfg!(target_arch = "aarch64");
        let kernels = [("SSE2", is_x86), ("AVX2", avx2), ("AVX-512", avx512), ("NEON", neon)];
        for (name, _) in kernels.into_iter().filter(|(_, runs)| !runs) {
            let line = format!("\nSKIPPED: this CPU cannot run the {name} kernels\n");
            std::io::stderr().write_all(line.as_bytes()).unwrap();
        }
    }

    #[test]
    fn every_kernel_of_this_cpu_matches_the_scalar_rule() {
        report_skipped_kernels();
        // Long enough for two rounds of the widest unrolled loop, and each remainder after one.
        for kernel in available().chain([xor_blocks::<u64> as Kernel]) {
            check(kernel, SHORT + 1..650);
        }
    }
}
