//! What our own encoder writes, miniz_oxide inflates to the same text within the agreed window,
//! and the bytes do not depend on what the thread compressed before.
#![no_main]

use keelws::handshake::Agreement;
use keelws::{Compression, Config, Connection, Role, Time};
use keelws_fuzz::wire;
use miniz_oxide::inflate::TINFLStatus;
use miniz_oxide::inflate::core::inflate_flags::TINFL_FLAG_HAS_MORE_INPUT;
use miniz_oxide::inflate::core::{DecompressorOxide, decompress};

/// Sent in two chunks, which are compressed even if they grow.
fn compress(text: &[u8], cut: usize, window_bits: u8) -> Vec<u8> {
    let config =
        Config::new().with_compression(Some(Compression::new().with_window_bits(window_bits)));
    let agreement = Agreement::new(Role::Server, &config).unwrap();
    let agreement = agreement.with_extensions("permessage-deflate").unwrap();
    let (mut connection, mut output) = (Connection::open(agreement, Time::ZERO), Vec::new());
    connection.send_chunk(&text[..cut], false, &mut output).unwrap();
    connection.send_chunk(&text[cut..], true, &mut output).unwrap();
    wire::frames(&output).into_iter().flat_map(|(_, payload)| payload).collect()
}

/// The output is a ring of the window's size, so a longer distance cannot give the right bytes.
fn inflate(payload: &[u8], window_bits: u8) -> Vec<u8> {
    // The tail, and a final block that is reached only if the tail ended one.
    let stream = [payload, &[0x00, 0x00, 0xff, 0xff, 0x03, 0x00]].concat();
    let (mut state, mut ring) = (DecompressorOxide::new(), vec![0; 1 << window_bits]);
    let (mut rest, mut text) = (&stream[..], Vec::new());
    loop {
        let (status, read, written) =
            decompress(&mut state, rest, &mut ring, 0, TINFL_FLAG_HAS_MORE_INPUT);
        text.extend_from_slice(&ring[..written]);
        rest = &rest[read..];
        if status != TINFLStatus::HasMoreOutput {
            assert_eq!((status, rest.len()), (TINFLStatus::Done, 0));
            return text;
        }
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&[flags, cut, copies], seed)) = data.split_first_chunk() else { return };
    let mut text = seed.to_vec();
    // Changed copies make texts that span windows and blocks out of a short input.
    for copy in 0..if flags & 8 != 0 { copies } else { 0 } {
        let start = usize::from(copy).min(seed.len());
        text.extend(
            seed[start..].iter().take(1000).map(|byte| byte.wrapping_add(copy % (1 + flags / 4))),
        );
    }
    let (window_bits, cut) = (9 + (flags & 7) % 7, text.len() * usize::from(cut) / 255);
    let payload = compress(&text, cut, window_bits);
    assert!(inflate(&payload, window_bits) == text);
    assert!(compress(&text, cut, window_bits) == payload);
});
