//! The clients' side of permessage-deflate, on bare zlib-rs.

use crate::wire;
use zlib_rs::{Deflate, DeflateFlush, Inflate, InflateFlush};

/// What Chromium offers.
pub const OFFER: &str = "Sec-WebSocket-Extensions: permessage-deflate; client_max_window_bits";

const RSV1: u8 = 0x40;
const TAIL: [u8; 4] = [0, 0, 0xff, 0xff];

/// A compressed frame. It refers to no earlier message, so it can be sent again and again.
pub fn request((first, payload): &(u8, Vec<u8>)) -> Vec<u8> {
    let (mut deflate, mut packed) = (Deflate::new(6, false, 15), vec![0; 2 * payload.len() + 64]);
    deflate.compress(payload, &mut packed, DeflateFlush::SyncFlush).unwrap();
    let packed = packed[..deflate.total_out() as usize].strip_suffix(&TAIL).unwrap();
    wire::masked(first | RSV1, packed)
}

/// Checks that `frame` is `message`, compressed without reference to an earlier one.
pub fn check(frame: &(u8, Vec<u8>), message: &(u8, Vec<u8>)) {
    assert_eq!(frame.0, message.0 | RSV1, "the reply is not compressed");
    let (mut inflate, mut plain) = (Inflate::new(false, 15), vec![0; message.1.len() + 1]);
    inflate
        .decompress(&[&frame.1[..], &TAIL].concat(), &mut plain, InflateFlush::SyncFlush)
        .unwrap();
    assert!(plain[..inflate.total_out() as usize] == message.1, "wrong bytes came back");
}
