use crate::{Bench, wire};
use keelws::frame::{apply_mask, valid_utf8_prefix};
use std::hint::black_box;

pub fn run(bench: &mut Bench) {
    for len in [64, 1000, 16 << 10, 1 << 20] {
        // AMD's Zen copies many times slower between places at nearly the same offset in a page.
        let distance = usize::next_multiple_of(len, 4096) + 2048;
        let [mut payload, mut both] = [len, distance + len].map(wire::noise);
        let (source, target) = both.split_at_mut(distance);
        let mask = &mut || apply_mask(black_box(&mut payload), black_box(wire::KEY));
        let copy = &mut || black_box(&mut *target).copy_from_slice(black_box(&source[..len]));
        bench.group(&format!("mask/{len}"), 1, &mut [("keelws", mask), ("memcpy", copy)]);
    }
    for kind in ["ascii", "utf8"] {
        let text = crate::messages::payload(kind, 16 << 10);
        let ours = &mut || assert!(valid_utf8_prefix(black_box(&text)).is_some());
        let bare = &mut || assert!(simdutf8::basic::from_utf8(black_box(&text)).is_ok());
        bench.group(
            &format!("validate/{kind}/16384"),
            1,
            &mut [("keelws", ours), ("simdutf8", bare)],
        );
    }
}
