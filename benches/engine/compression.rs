//! Compressed JSON against bare zlib-rs, on the same data and settings.

use crate::{Bench, wire};
use keelws::handshake::Agreement;
use keelws::{Compression, Config, Connection, Event, Input, Role, Time};
use zlib_rs::{Deflate, DeflateFlush, Inflate, InflateFlush};

const LEVEL: u8 = 3;
/// Together they are longer than the window, so no message is found whole in the history.
const MESSAGES: usize = 64;

fn json(seed: usize, len: usize) -> String {
    let mut random = fastrand::Rng::with_seed(seed as u64);
    let mut text = String::from("[");
    while text.len() < len - 80 {
        let (id, price, side) =
            (random.u32(..), random.u32(..100_000), random.choice(["buy", "sell"]).unwrap());
        text += &format!(
            r#"{{"id":{id},"price":{price},"side":"{side}","venue":"X{}"}},"#,
            random.u8(..9)
        );
    }
    format!("{text}{:1$}null]", "", len - text.len() - 5)
}

fn open(role: Role, takeover: bool) -> Connection {
    let compression = Compression::new().with_level(LEVEL).with_context_takeover(takeover);
    let agreement =
        Agreement::new(role, &Config::new().with_compression(Some(compression))).unwrap();
    let resets =
        if takeover { "" } else { "; server_no_context_takeover; client_no_context_takeover" };
    Connection::open(
        agreement.with_extensions(&format!("permessage-deflate{resets}")).unwrap(),
        Time::ZERO,
    )
}

pub fn run(bench: &mut Bench) {
    for (len, takeover) in [(1 << 10, false), (1 << 10, true), (64 << 10, false), (64 << 10, true)]
    {
        let mode = if takeover { "takeover" } else { "shared" };
        let messages: Vec<_> = (0..MESSAGES).map(|seed| json(seed, len)).collect();
        let (group, mut space) = (format!("deflate/{mode}/{len}"), vec![0; 2 * len]);
        let (mut server, mut output) = (open(Role::Server, takeover), Vec::new());
        let ours = &mut || {
            for message in &messages {
                output.clear();
                server.send(message, &mut output).unwrap();
            }
            assert!(output.len() < len / 2);
        };
        let mut deflate = Deflate::new(LEVEL.into(), false, 15);
        let bare = &mut || {
            for message in &messages {
                if !takeover {
                    deflate.reset();
                }
                deflate.compress(message.as_bytes(), &mut space, DeflateFlush::SyncFlush).unwrap();
            }
        };
        bench.group(&group, MESSAGES, &mut [("keelws", ours), ("zlib-rs", bare)]);

        // The first message refers to nothing, so the batch can be received again and again.
        let (mut client, mut frames) = (open(Role::Client, takeover), Vec::new());
        messages.iter().for_each(|message| client.send(message, &mut frames).unwrap());
        let (group, mut buffer) = (format!("inflate/{mode}/{len}"), frames.clone());
        let ours = &mut || {
            buffer.copy_from_slice(&frames);
            let (mut input, mut total) = (Input::new(&mut buffer), 0);
            while let Some(Event::Message(message)) =
                server.receive(&mut input, &mut output, Time::ZERO)
            {
                total += message.as_bytes().len();
            }
            assert_eq!(total, MESSAGES * len);
        };
        let with_tail = |(_, payload): (u8, Vec<u8>)| [payload, vec![0, 0, 0xff, 0xff]].concat();
        let payloads: Vec<_> = wire::frames(&frames).into_iter().map(with_tail).collect();
        let mut inflate = Inflate::new(false, 15);
        let bare = &mut || {
            for payload in &payloads {
                if !takeover {
                    inflate.reset(false);
                }
                let before = inflate.total_out();
                inflate.decompress(payload, &mut space, InflateFlush::NoFlush).unwrap();
                assert_eq!(inflate.total_out() - before, len as u64);
            }
        };
        bench.group(&group, MESSAGES, &mut [("keelws", ours), ("zlib-rs", bare)]);
    }
}
