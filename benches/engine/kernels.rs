use crate::{Bench, wire};
use keelws::frame::{apply_mask, valid_utf8_prefix};
use std::hint::black_box;

pub fn run(bench: &mut Bench) {
    for len in [64, 1000, 16 << 10, 1 << 20] {
        let (source, mut target, group) =
            (wire::noise(len), wire::noise(len), format!("mask/{len}"));
        bench.run(&group, "keelws", 1, || apply_mask(black_box(&mut target), black_box(wire::KEY)));
        bench.run(&group, "memcpy", 1, || {
            black_box(&mut target).copy_from_slice(black_box(&source))
        });
    }
    for kind in ["ascii", "utf8"] {
        let (text, group) =
            (crate::messages::payload(kind, 16 << 10), format!("validate/{kind}/16384"));
        bench.run(&group, "keelws", 1, || assert!(valid_utf8_prefix(black_box(&text)).is_some()));
        bench.run(&group, "simdutf8", 1, || {
            assert!(simdutf8::basic::from_utf8(black_box(&text)).is_ok())
        });
    }
}
