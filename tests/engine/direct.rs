//! Reading a frame straight into its buffer, with hosts that behave and hosts that do not.

use crate::pair::End;
use crate::wire::*;
use std::io::Read;
use std::panic::{AssertUnwindSafe, catch_unwind};

const SECRET: u8 = 0x5a;
const LEN: usize = 1 << 20;

/// Leaves another connection's bytes in pooled buffers of every size.
fn soil_the_pool() {
    for len in (6..=20).map(|bits| 1 << bits) {
        let bytes = masked(0x82, &vec![SECRET; len]);
        End::server().feed(&bytes[..len]).feed(&bytes[len..]);
    }
}

/// A server that has `arrived` zeros of a frame of `LEN`, whose mask changes nothing.
fn begun(arrived: usize) -> End {
    let mut start = header(0x82, LEN as u64, true);
    start[10..].fill(0);
    start.resize(start.len() + arrived, 0);
    let mut end = End::server();
    end.feed(&start);
    end
}

#[test]
fn a_direct_read_reserves_by_what_came_and_not_by_what_was_declared() {
    for (arrived, step) in [(0, 0), (0, 1), (1, 0), (1, 1), (100, 700), (20_000, 1), (1, 9000)] {
        let mut end = begun(arrived);
        for round in 1..=20 {
            end.connection.receive_with(end.now, |space| (&vec![0; step][..]).read(space));
            end.connection.receive_with(end.now, |_| Err("would block"));
            let allowed = (16 * (arrived + round * step)).next_power_of_two().max(64);
            let buffered = end.feed(&[]).connection.buffered();
            assert!(buffered <= allowed, "{buffered} for {arrived} and {round} times {step}");
        }
    }
}

#[test]
fn a_frame_whose_header_came_alone_still_takes_few_reads() {
    let (mut end, mut reads) = (begun(0), 0);
    while end.connection.receive_with(end.now, |space| std::io::repeat(1).read(space)).is_some() {
        reads += 1;
    }
    assert!(reads <= 5, "{reads}");
    assert!(end.feed(&[]).messages() == [vec![1; LEN].into()]);
}

#[test]
fn a_read_that_panics_adds_nothing_to_the_message() {
    for arrived in [0, 1, 20_000, 300_000] {
        soil_the_pool();
        let mut end = begun(arrived);
        let read = |_: &mut [u8]| -> Result<usize, ()> { panic!("the host's fault") };
        catch_unwind(AssertUnwindSafe(|| end.connection.receive_with(end.now, read))).unwrap_err();
        assert!(end.feed(&vec![0; LEN - arrived]).messages() == [vec![0; LEN].into()]);
    }
}

#[test]
fn a_read_that_looks_or_claims_too_much_finds_nothing_of_another_connection() {
    for (arrived, claim) in [(0, usize::MAX), (1, 5000), (20_000, 70_000), (300_000, usize::MAX)] {
        soil_the_pool();
        let mut end = begun(arrived);
        let idle = |space: &mut [u8]| if space.contains(&SECRET) { Err(()) } else { Ok(claim) };
        while let Some(outcome) = end.connection.receive_with(end.now, idle) {
            assert!(outcome.is_ok(), "the host was shown pooled bytes");
        }
        assert!(end.feed(&[]).messages() == [vec![0; LEN].into()]);
    }
}
