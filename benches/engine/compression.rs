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
    let resets =
        if takeover { "" } else { "; server_no_context_takeover; client_no_context_takeover" };
    agree(role, compression, resets)
}

fn agree(role: Role, compression: Compression, parameters: &str) -> Connection {
    let agreement =
        Agreement::new(role, &Config::new().with_compression(Some(compression))).unwrap();
    let agreement = agreement.with_extensions(&format!("permessage-deflate{parameters}"));
    Connection::open(agreement.unwrap(), Time::ZERO)
}

pub fn run(bench: &mut Bench) {
    at_one_level(bench);
    own_encoder(bench);
    taking_turns(bench);
}

/// The encoder that serves by default, against zlib at `LEVEL`.
fn own_encoder(bench: &mut Bench) {
    for len in [300, 2000, 64 << 10] {
        let messages: Vec<_> = (0..MESSAGES).map(|seed| json(seed, len)).collect();
        let sender = |compression| {
            let (mut server, mut output) = (agree(Role::Server, compression, ""), Vec::new());
            let messages = &messages;
            move || {
                output.clear();
                messages.iter().for_each(|message| server.send(message, &mut output).unwrap());
                output.len() as f64
            }
        };
        let mut own = sender(Compression::new());
        let mut zlib = sender(Compression::new().with_level(LEVEL));
        let group = format!("deflate/default/{len}");
        println!("{group}: {:.3} times the bytes of level {LEVEL}", own() / zlib());
        let (own, zlib) = (&mut || _ = own(), &mut || _ = zlib());
        bench.group(&group, MESSAGES, &mut [("keelws", own), ("level 3", zlib)]);
    }
}

/// What it costs to load a full history into the thread's inflater for every message.
fn taking_turns(bench: &mut Bench) {
    let (mut client, mut frame) = (agree(Role::Client, Compression::new(), ""), Vec::new());
    client.send(json(0, 2000), &mut frame).unwrap();
    let receiver = |connections: usize| {
        let mut servers: Vec<_> =
            (0..connections).map(|_| agree(Role::Server, Compression::new(), "")).collect();
        let (frame, mut buffer) = (&frame, frame.clone());
        move || {
            for turn in 0..MESSAGES {
                buffer.copy_from_slice(frame);
                let (server, input) =
                    (&mut servers[turn % connections], &mut Input::new(&mut buffer));
                let event = server.receive(input, &mut Vec::new(), Time::ZERO);
                assert!(matches!(event, Some(Event::Message(_))));
            }
        }
    };
    let (many, one) = (&mut receiver(MESSAGES), &mut receiver(1));
    bench.group("inflate/turns/2000", MESSAGES, &mut [("keelws", many), ("one connection", one)]);
}

fn at_one_level(bench: &mut Bench) {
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
