//! A stream of frames gives the same events and output whole, split or streamed.
#![no_main]

use keelws_fuzz::{Host, check_framing, role, whole_and_split};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&[flags, cuts @ ..], bytes)) = data.split_first_chunk::<4>() else { return };
    let extensions = (flags & 2 != 0).then_some("permessage-deflate");
    let host = whole_and_split(|| Host::open(role(flags), extensions), bytes, cuts, flags & 4 != 0);
    check_framing(&host.output, role(flags));
});
