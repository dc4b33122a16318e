//! Input that costs much and yields little, and the honest input that is nearest to it.

use crate::pair::{End, Pair};
use crate::wire::*;
use keelws::{Compression, Config, Input, Message, Output, Role, Time};

const EMPTY_FINAL: &str = "03 00";
const ONE_BYTE_FINAL: &str = "4b 04 00";
const EMPTY_STORED: &str = "00 00 00 ff ff";
const FOUR_EMPTY_FIXED: &str = "02 08 20 80 00";
/// A block that brings its own codes and uses none, and a stored one that ends on a byte.
const EMPTY_DYNAMIC: &str = "04 c0 81 08 00 00 00 00 20 7f eb 03 00 00 ff ff";

fn server() -> End {
    End::deflating(Role::Server, &Config::new(), "permessage-deflate")
}

fn message_of(block: &str, count: usize) -> Vec<u8> {
    masked(0xc2, &[hex(block).repeat(count), vec![0]].concat())
}

#[test]
fn blocks_that_yield_next_to_nothing_are_refused_in_bulk() {
    for block in [EMPTY_FINAL, ONE_BYTE_FINAL, EMPTY_STORED, FOUR_EMPTY_FIXED, EMPTY_DYNAMIC] {
        assert_eq!(server().feed(&message_of(block, 100)).messages().len(), 1, "{block}");
        assert_eq!(server().feed(&message_of(block, 5000)).ending().0, 1008, "{block}");
        let spread = message_of(block, 20).repeat(500);
        assert_eq!(server().feed(&spread).ending().0, 1008, "{block} in many messages");
    }
}

#[test]
fn final_blocks_are_refused_in_a_frame_each_too() {
    let frames = [masked(0x42, b""), masked(0x00, &hex(EMPTY_FINAL)).repeat(1000)].concat();
    assert_eq!(server().feed(&frames).ending().0, 1008);
}

#[test]
fn a_final_block_in_every_message_is_fine() {
    for block in [EMPTY_FINAL, ONE_BYTE_FINAL] {
        assert_eq!(server().feed(&message_of(block, 1).repeat(10_000)).messages().len(), 10_000);
    }
}

#[test]
fn a_flush_for_every_byte_is_fine() {
    for takeover in [false, true] {
        let compression = Compression::new().with_context_takeover(takeover);
        let config = Config::new().with_compression(Some(compression));
        let mut pair = Pair::new(&config, &config);
        for left in (0..10_000).rev() {
            pair.client.connection.send_chunk("a", left == 0, &mut pair.client.output).unwrap();
        }
        pair.exchange();
        assert!(pair.server.messages() == [Message::from("a".repeat(10_000))]);
    }
}

/// An output whose socket takes nothing.
struct Stuck {
    bytes: Vec<u8>,
    attempts: usize,
}

impl Output for Stuck {
    fn buffer(&mut self, _: usize) -> &mut Vec<u8> {
        &mut self.bytes
    }

    fn unsent(&self) -> usize {
        self.bytes.len()
    }

    fn make_room(&mut self) {
        self.attempts += 1;
    }
}

#[test]
fn pings_behind_a_backlog_do_not_each_try_the_socket() {
    let mut output = Stuck { bytes: vec![0; 100_000], attempts: 0 };
    let (mut connection, mut pings) = (End::server().connection, masked(0x89, b"").repeat(1000));
    let mut input = Input::new(&mut pings);
    while connection.receive(&mut input, &mut output, Time::ZERO).is_some() {}
    assert_eq!(output.attempts, 1);
    output.bytes.clear();
    connection.wrote(100_000, &mut output, Time::ZERO);
    assert_eq!(output.bytes, [0x8a, 0]);
}
