//! Any payloads, framed as compressed messages, inflate within the limit or fail, split or not.
#![no_main]

use keelws::Role;
use keelws_fuzz::{Host, check_framing, whole_and_split, wire};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&[flags, cuts @ ..], mut rest)) = data.split_first_chunk::<4>() else { return };
    let (mut bytes, mut continuing) = (Vec::new(), false);
    // Each frame is a byte of flags, a byte of length, and the payload.
    while let Some(&[kind, len]) = rest.split_off(..2) {
        let payload = rest.split_off(..usize::from(len).min(rest.len())).unwrap();
        let opcode = if continuing { 0 } else { 0x41 + (kind & 1) };
        bytes.extend(wire::masked(kind & 0x80 | opcode, payload));
        continuing = kind & 0x80 == 0;
    }
    let extensions = ["permessage-deflate", "permessage-deflate; client_no_context_takeover"];
    let make = || Host::open(Role::Server, Some(extensions[usize::from(flags & 1)]));
    check_framing(&whole_and_split(make, &bytes, cuts, flags & 2 != 0).output, Role::Server);
});
