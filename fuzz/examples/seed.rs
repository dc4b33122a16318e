//! Writes the seeds of each target into `corpus/`.

use keelws::{Role, Time};
use keelws_fuzz::Host;
use keelws_fuzz::wire::{self, frames, hex, masked, masked_hex, plain};

const OFFER: &str = "permessage-deflate; server_no_context_takeover; client_no_context_takeover; \
    server_max_window_bits=\"10\"; client_max_window_bits=12";

const CONVERSATIONS: [&str; 5] = [
    "81 02 68 69  82 01 ff  89 01 70  8a 00  88 04 03 e8 6f 6b",
    "01 02 61 e4  89 00  00 00  80 02 b8 96  88 00",
    "c1 07 f2 48 cd c9 c9 07 00  c1 01 00  c1 05 f2 00 11 00 00",
    "c1 08 f3 48 cd c9 c9 07 00 00  c1 05 f2 00 11 00 00  c2 02 03 80",
    "41 03 f2 48 cd  80 04 c9 c9 07 00  c2 0b 00 05 00 fa ff 48 65 6c 6c 6f 00",
];

fn seed(target: &str, flags: u8, bytes: &[u8]) {
    save(target, &[&[flags, 0, 6, 41], bytes].concat());
}

fn save(target: &str, bytes: &[u8]) {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    let name =
        bytes.iter().fold(0u64, |hash, &byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::write(folder.join(format!("seed-{name:x}")), bytes).unwrap();
}

fn main() {
    let extras = format!("Sec-WebSocket-Protocol: chat\r\nSec-WebSocket-Extensions: {OFFER}");
    let request = wire::request_with(&format!("Origin: http://example.com:80\r\n{extras}"));
    seed("server_handshake", 0, &[request.as_bytes(), &masked_hex(CONVERSATIONS[0])].concat());
    seed("server_handshake", 1, b"POST http://h/a?b HTTP/1.1\r\nHost: h\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\nhi");
    let response = format!(
        "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 101 OK\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
        Sec-WebSocket-Accept: ICX+Yqv66kxgM0FcWaLWlFLwTAI=\r\n{extras}\r\n\r\n"
    );
    seed("client_handshake", 0, &[response.as_bytes(), &hex(CONVERSATIONS[0])].concat());
    seed("extensions", 3, format!("x; a=\"b,\\\"\", {OFFER}, permessage-deflate").as_bytes());

    save("forwarding", b"PROXY TCP6 2001:db8::1 ::1 80 443\r\nGET");
    save("forwarding", b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0fabcdefghijkl\x04\0\0GET");
    save("forwarding", br#"for="[::1]:_a";host="\",", For=127.0.0.2"#);
    save("forwarding", b"10.0.0.0/8");

    seed("dial", 0, b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.0 200 OK\r\nContent-Length: 1\r\n\r\nx");
    seed("dial", 1, &hex("05 00  05 00 00 01 7f 00 00 01 00 50  ff"));
    seed("dial", 2, &hex("05 02  01 00  05 00 00 03 01 68 00 50  ff"));
    seed("dial", 0, b"https://u:p%40@[::1]:8/a/../b?c#d");

    let mut bomb = Host::open(Role::Server, Some("permessage-deflate"));
    bomb.connection.send("é世🌍".repeat(7700), &mut bomb.output).unwrap();
    let long = plain(0x81, "é世🌍".repeat(30).as_bytes());
    for bytes in CONVERSATIONS.map(hex).into_iter().chain([bomb.output, long]) {
        let frames = frames(&bytes);
        let from_client: Vec<u8> =
            frames.iter().flat_map(|(first, payload)| masked(*first, payload)).collect();
        for target in ["frames", "differential"] {
            seed(target, 2, &from_client);
            seed(target, 7, &bytes);
        }
        let short = |(first, payload): &(u8, Vec<u8>)| {
            [&[*first, payload.len() as u8], &payload[..]].concat()
        };
        seed("inflate", 2, &frames.iter().flat_map(short).collect::<Vec<_>>());

        for cut in (0..from_client.len().min(40)).step_by(3) {
            let mut host = Host::open(Role::Server, Some("permessage-deflate"));
            host.connection.set_streaming(cut % 2 == 0);
            host.connection.send_chunk("begun", cut % 4 > 0, &mut host.output).unwrap();
            host.feed(&from_client[..cut]);
            let rest = &from_client[cut..from_client.len().min(200)];
            if let Ok(saved) = host.connection.suspend(Time::ZERO) {
                save("resume", &[&[rest.len() as u8], rest, &saved[..saved.len() - 8]].concat());
            }
        }
    }
    for bits in 0..7 {
        save("deflate", &[&[bits, 0, 0], request.as_bytes()].concat());
        save("deflate", &[&[bits | 8, 3, 200], &wire::noise(100 << (bits % 4))[..]].concat());
    }
    let saved = include_bytes!("../../tests/fixtures/hub-connection-v1.bin");
    save("restore", &saved[..saved.len() - 8]);
    save("restore", &[&b"KHUB\x01"[..], &[0; 16], &[16], &request.as_bytes()[..16]].concat());
    (1..20).for_each(|len| save("pair", &wire::noise(len * 20)));
}
