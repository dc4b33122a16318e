use crate::pair::{End, Pair};
use crate::wire::*;
use keelws::{Cause, Compression, Config, Event, Role, SendError};

fn chunks(end: &End) -> Vec<(&[u8], bool, bool)> {
    let chunks = end.events.iter().filter_map(|event| match event {
        Event::Chunk(chunk) => Some((chunk.data.as_bytes(), chunk.first, chunk.last)),
        _ => None,
    });
    chunks.collect()
}

#[test]
fn chunks_come_inside_one_frame_and_text_is_cut_between_characters() {
    let (mut end, bytes) = (End::server(), masked(0x81, "a世b".as_bytes()));
    end.connection.set_streaming(true);
    end.feed(&bytes[..8]).feed(&bytes[8..9]).feed(&bytes[9..]);
    assert_eq!(chunks(&end), [(&b"a"[..], true, false), ("世b".as_bytes(), false, true)]);
}

#[test]
fn a_message_is_sent_in_pieces_with_only_control_frames_between() {
    let mut end = End::server();
    let (connection, output) = (&mut end.connection, &mut end.output);
    connection.send_chunk("a", false, output).unwrap();
    connection.ping(b"", output).unwrap();
    assert_eq!(connection.send("other", output), Err(SendError::MidMessage));
    assert_eq!(connection.send_chunk(b"b", false, output), Err(SendError::MidMessage));
    connection.send_chunk("b", false, output).unwrap();
    connection.send_chunk("", true, output).unwrap();
    connection.send("c", output).unwrap();
    assert_eq!(end.written(), hex("01 01 61  89 00  00 01 62  80 00  81 01 63"));
}

#[test]
fn the_limit_counts_all_pieces_in_both_directions() {
    let config = Config::new().with_max_message(10);
    let mut end = End::open(Role::Server, &config);
    end.connection.send_chunk(&[0; 6], false, &mut end.output).unwrap();
    assert_eq!(end.connection.send_chunk(&[0; 5], true, &mut end.output), Err(SendError::TooBig));
    assert_eq!(end.feed(&[]).ending(), (1009, Cause::SentTooBig));

    let mut end = End::open(Role::Server, &config);
    end.connection.set_streaming(true);
    assert_eq!(end.feed(&masked(0x02, &[0; 6])).feed(&masked(0x80, &[0; 5])).ending().0, 1009);
}

#[test]
fn compressed_pieces_inflate_to_bounded_chunks() {
    for takeover in [false, true] {
        let config = Config::new()
            .with_compression(Some(Compression::new().with_context_takeover(takeover)));
        let mut pair = Pair::new(&config, &config);
        pair.server.connection.set_streaming(true);
        let piece = "é世🌍".repeat(100_000);
        for (data, last) in [("", false), (&piece, false), ("", false), (&piece, false), ("", true)]
        {
            pair.client.connection.send_chunk(data, last, &mut pair.client.output).unwrap();
        }
        assert!(pair.client.output.len() < 20_000);
        pair.exchange();
        let chunks = chunks(&pair.server);
        assert!(
            chunks.iter().all(|chunk| chunk.0.len() <= 64 << 10 && str::from_utf8(chunk.0).is_ok())
        );
        assert!(chunks.iter().flat_map(|chunk| chunk.0).eq(piece.repeat(2).as_bytes()));
        assert!(chunks[0].1 && chunks.last().unwrap().2);
    }
}
