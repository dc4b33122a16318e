//! The crate's own deflate encoder, which serves while no level is set, against bare zlib.

use crate::pair::End;
use crate::wire::*;
use keelws::{Compression, Config, Role};
use zlib_rs::{Deflate, DeflateFlush, Inflate, InflateFlush};

const TAIL: [u8; 4] = [0, 0, 0xff, 0xff];

/// Sent as a chunk, which is compressed even if it grows.
fn compress(compression: Compression, text: &[u8]) -> Vec<u8> {
    let config = Config::new().with_compression(Some(compression));
    let mut end = End::deflating(Role::Server, &config, "permessage-deflate");
    end.connection.send_chunk(text, false, &mut end.output).unwrap();
    end.frames().remove(0).1
}

fn zlib(level: u8, text: &[u8]) -> Vec<u8> {
    let (mut stream, mut out) = (Deflate::new(level.into(), false, 15), vec![0; 2 * text.len()]);
    stream.compress(text, &mut out, DeflateFlush::SyncFlush).unwrap();
    out.truncate(stream.total_out() as usize);
    out
}

/// zlib refuses a distance beyond its window only if it reaches out of the present output, so
/// the output comes in small steps.
fn inflate(mut blocks: &[u8], window_bits: u8, step: usize) -> Vec<u8> {
    let (mut stream, mut text, mut space) =
        (Inflate::new(false, window_bits), vec![], vec![0; step]);
    loop {
        let (read, written) = (stream.total_in(), stream.total_out());
        stream.decompress(blocks, &mut space, InflateFlush::NoFlush).unwrap();
        blocks = &blocks[(stream.total_in() - read) as usize..];
        text.extend(&space[..(stream.total_out() - written) as usize]);
        if blocks.is_empty() && stream.total_out() == written {
            return text;
        }
    }
}

/// Literals from a skewed alphabet, runs, and copies from any distance.
fn mixture(random: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    let (alphabet, copies, mut text) = (random.u8(..), random.u8(..) / random.u8(1..20), vec![0]);
    while text.len() < len {
        if random.u8(..) < copies {
            let (far, long) = (1 << random.u8(..17), 2 << random.u8(..10));
            let distance = random.usize(1..=text.len().min(far));
            (0..random.usize(..long)).for_each(|_| text.push(text[text.len() - distance]));
        } else {
            text.push(random.u8(..=alphabet) >> (random.u8(..8) * (alphabet & 1)));
        }
    }
    text.truncate(len);
    text
}

fn records(len: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(1);
    let record = || {
        let (user, seen) = (random.u16(..), random.u32(..));
        let state = random.choice(["online", "away", "busy"]).unwrap();
        format!(r#"{{"event":"presence","user":{user},"state":"{state}","seen":{seen}}},"#)
    };
    std::iter::repeat_with(record).flat_map(String::into_bytes).take(len).collect()
}

#[test]
fn any_text_inflates_to_itself_and_hardly_grows() {
    let random = &mut fastrand::Rng::with_seed(1);
    let edges = [65_534, 65_535, 65_536, 131_070, 131_071, 300_000];
    for len in (1..600).chain((600..20_000).step_by(331)).chain(edges) {
        for text in [mixture(random, len), noise(len), vec![len as u8; len]] {
            let blocks = compress(Compression::new(), &text);
            assert!(blocks.ends_with(&TAIL) && blocks.len() <= len + 5 * len.div_ceil(65_535) + 6);
            assert!(inflate(&blocks, 15, 4096) == text, "{len}");
        }
    }
}

#[test]
fn a_repeat_is_used_up_to_the_edge_of_each_window_and_not_beyond() {
    for (bits, beyond) in (9..=15).flat_map(|bits| [(bits, 0), (bits, 1)]) {
        let mut text = noise(100);
        text.resize((1 << bits) + beyond, 0);
        let compression = Compression::new().with_window_bits(bits);
        let once = compress(compression, &text).len();
        text.extend(noise(100));
        let blocks = compress(compression, &text);
        assert_eq!(blocks.len() < once + 20, beyond == 0, "{bits} bits");
        assert!(inflate(&blocks, bits, 1) == text);
    }
}

#[test]
fn the_output_depends_on_no_earlier_message() {
    let random = &mut fastrand::Rng::with_seed(2);
    let source = mixture(random, 40_000);
    for _ in 0..50 {
        let most = 1 << random.u8(4..15);
        let text = &source[random.usize(..100)..][..random.usize(1..most)];
        let encode = || compress(Compression::new(), text);
        assert!(encode() == std::thread::scope(|scope| scope.spawn(encode).join().unwrap()));
    }
}

#[test]
fn it_stays_close_to_level_3() {
    for (len, percent) in [(300, 115), (2000, 108), (64 << 10, 108)] {
        let text = records(len);
        let (ours, theirs) = (compress(Compression::new(), &text).len(), zlib(3, &text).len());
        assert!(ours * 100 <= theirs * percent, "{ours} against {theirs}");
    }
}

#[test]
fn a_level_that_is_set_is_zlibs_and_so_is_context_takeover() {
    let text = records(5000);
    for level in 1..=9 {
        assert!(compress(Compression::new().with_level(level), &text) == zlib(level, &text));
    }
    assert!(compress(Compression::new().with_context_takeover(true), &text) == zlib(3, &text));
}
