//! Properties: however the same bytes are cut, held or suspended, the outcome is the same.

use crate::pair::End;
use crate::wire::{frames, masked, plain};
use fastrand::Rng;
use keelws::{Compression, Config, Event, Input, Message, Role};

pub const EXTENSION: &str = "permessage-deflate";

pub fn config() -> Config {
    let compression = Compression::new().with_context_takeover(true).with_threshold(20);
    Config::new().with_compression(Some(compression)).with_entropy(|key| key.fill(9))
}

/// What the peer of an end in `role` might send, with messages of up to `size` pieces of text.
pub fn conversation(random: &mut Rng, role: Role, size: usize) -> Vec<u8> {
    let mut peer = End::deflating(Role::Server, &config(), EXTENSION);
    for _ in 0..random.usize(1..8) {
        let (binary, pieces) = (random.bool(), random.usize(1..4));
        for piece in 1..=pieces {
            let words = (0..random.usize(..size))
                .map(|_| *random.choice(&["a", "é", "世", "🌍", "word "]).unwrap());
            let text: String = words.collect();
            let data = if binary { Message::from(text.as_bytes()) } else { Message::from(&text) };
            peer.connection.send_chunk(data, piece == pieces, &mut peer.output).unwrap();
            if random.u8(..4) == 0 {
                peer.connection
                    .ping(&text.as_bytes()[..text.len().min(125)], &mut peer.output)
                    .unwrap();
            }
        }
        if random.bool() {
            peer.output.extend(
                [
                    plain(0x01, b"in two \xe4"),
                    plain(0x80, &[b"\xb8\x96", &b"x".repeat(size)[..]].concat()),
                ]
                .concat(),
            );
        }
    }
    peer.close(1000, "done").unwrap();
    let frame = if role == Role::Server { masked } else { plain };
    frames(&peer.output).iter().flat_map(|(first, payload)| frame(*first, payload)).collect()
}

/// Joins chunks into messages, and drops those of an unfinished one.
pub fn joined(events: &[Event<'static>]) -> Vec<Event<'static>> {
    let mut data = Vec::new();
    let join = |event: &Event<'static>| {
        let Event::Chunk(chunk) = event else { return Some(event.clone()) };
        assert_eq!(chunk.first, data.is_empty());
        data.extend_from_slice(chunk.data.as_bytes());
        let whole = chunk.last.then(|| std::mem::take(&mut data))?;
        Some(Event::Message(match chunk.data {
            Message::Text(_) => String::from_utf8(whole).unwrap().into(),
            Message::Binary(_) => whole.into(),
        }))
    };
    events.iter().filter_map(join).collect()
}

#[test]
fn any_split_of_good_or_damaged_bytes_gives_the_same_events_and_output() {
    for seed in 0..1500 {
        let random = &mut Rng::with_seed(seed);
        let role = if random.bool() { Role::Server } else { Role::Client };
        let mut bytes = conversation(random, role, if seed % 100 == 0 { 30_000 } else { 60 });
        if seed % 3 == 1 {
            let at = random.usize(..bytes.len());
            bytes[at] ^= 1 << random.u8(..8);
        }
        let mut whole = End::deflating(role, &config(), EXTENSION);
        whole.feed(&bytes);

        let mut split = End::deflating(role, &config(), EXTENSION);
        split.connection.set_streaming(random.bool());
        let (most, mut rest) = (*random.choice(&[2, 20, 2000]).unwrap(), &mut bytes[..]);
        while !rest.is_empty() {
            let piece = rest.split_off_mut(..random.usize(..=most).min(rest.len())).unwrap();
            if random.u8(..4) > 0 {
                split.feed(piece);
                continue;
            }
            // A host that stops after one event.
            let mut input = Input::new(piece);
            let event = split.connection.receive(&mut input, &mut split.output, split.now);
            split.events.extend(event.map(Event::into_owned));
            split.connection.hold(input);
        }
        split.feed(&[]);
        assert!(
            joined(&split.events) == whole.events && split.output == whole.output,
            "seed {seed}"
        );
        assert!(seed % 3 == 1 || whole.closed().is_clean(), "seed {seed}");
    }
}
