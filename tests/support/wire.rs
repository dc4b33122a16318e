//! Frames written and read by hand, so that the engine is not its own witness.
#![allow(dead_code)]

pub const KEY: [u8; 4] = [0x37, 0xfa, 0x21, 0x3d];

pub const REQUEST: &str = "GET /chat HTTP/1.1\r\nHost: example.com\r\nUpgrade: websocket\r\n\
    Connection: Upgrade\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\
    Sec-WebSocket-Version: 13\r\n\r\n";

/// [`REQUEST`] with more header lines.
pub fn request_with(lines: &str) -> String {
    REQUEST.replace("\r\n\r\n", &format!("\r\n{lines}\r\n\r\n"))
}

pub fn hex(text: &str) -> Vec<u8> {
    text.split_whitespace().map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect()
}

pub fn header(first: u8, len: u64, masked: bool) -> Vec<u8> {
    let mut bytes = match len {
        0..=125 => vec![first, len as u8],
        126..=0xffff => [&[first, 126][..], &(len as u16).to_be_bytes()].concat(),
        _ => [&[first, 127][..], &len.to_be_bytes()].concat(),
    };
    if masked {
        bytes[1] |= 0x80;
        bytes.extend(KEY);
    }
    bytes
}

/// A frame as a client sends it.
pub fn masked(first: u8, payload: &[u8]) -> Vec<u8> {
    let mut bytes = header(first, payload.len() as u64, true);
    bytes.extend(payload.iter().zip(KEY.iter().cycle()).map(|(byte, key)| byte ^ key));
    bytes
}

/// A frame as a server sends it.
pub fn plain(first: u8, payload: &[u8]) -> Vec<u8> {
    [&header(first, payload.len() as u64, false), payload].concat()
}

/// Masks a run of unmasked frames that is written in hex.
pub fn masked_hex(text: &str) -> Vec<u8> {
    frames(&hex(text)).iter().flat_map(|(first, payload)| masked(*first, payload)).collect()
}

/// The first byte and the unmasked payload of the next frame.
pub fn read_frame(source: &mut impl std::io::Read) -> std::io::Result<(u8, Vec<u8>)> {
    let mut take = |len: usize| {
        let mut bytes = vec![0; len];
        source.read_exact(&mut bytes).map(|()| bytes)
    };
    let number = |bytes: Vec<u8>| bytes.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte));
    let start = take(2)?;
    let (len, least) = match start[1] & 0x7f {
        126 => (number(take(2)?), 126),
        127 => (number(take(8)?), 0x1_0000),
        len => (len.into(), 0),
    };
    assert!(len >= least, "a length is not in its shortest form");
    let key = if start[1] & 0x80 != 0 { take(4)? } else { Vec::new() };
    let mut payload = take(len)?;
    payload.iter_mut().zip(key.iter().cycle()).for_each(|(byte, key)| *byte ^= key);
    Ok((start[0], payload))
}

/// Panics on a torn frame.
pub fn frames(mut bytes: &[u8]) -> Vec<(u8, Vec<u8>)> {
    std::iter::from_fn(|| (!bytes.is_empty()).then(|| read_frame(&mut bytes).unwrap())).collect()
}

/// The code of a Close frame.
pub fn close_code((first, payload): &(u8, Vec<u8>)) -> u16 {
    assert_eq!(*first, 0x88, "not a Close");
    u16::from_be_bytes([payload[0], payload[1]])
}

/// Bytes that do not compress.
pub fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

/// A message in `count` frames of about the same size.
pub fn fragmented(opcode: u8, payload: &[u8], count: usize, mask: bool) -> Vec<u8> {
    let frame = |number: usize| {
        let first =
            if number == 0 { opcode } else { 0 } | if number + 1 == count { 0x80 } else { 0 };
        let piece = &payload[payload.len() * number / count..payload.len() * (number + 1) / count];
        if mask { masked(first, piece) } else { plain(first, piece) }
    };
    (0..count).flat_map(frame).collect()
}

/// A client's compressed binary message, which holds `payload` as one stored block.
pub fn stored(payload: &[u8]) -> Vec<u8> {
    let len = u16::try_from(payload.len()).unwrap();
    masked(0xc2, &[&[0][..], &len.to_le_bytes(), &(!len).to_le_bytes(), payload, &[0]].concat())
}
