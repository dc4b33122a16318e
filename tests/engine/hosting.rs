//! What the engine offers a host that wants to be fast: each shortcut against the plain way.

use crate::pair::End;
use crate::wire::*;
use keelws::bytes::Buf;
use keelws::{
    Buffer, Compression, Config, Event, Framing, Input, Message, Output, Prepared, QueuePolicy,
    Role, SendError, SendQueue, Time,
};

/// Servers that differ in all that decides which frame they take.
fn servers() -> Vec<End> {
    let deflating = |threshold, answer| {
        let compression = Compression::new().with_threshold(threshold);
        End::deflating(Role::Server, &Config::new().with_compression(Some(compression)), answer)
    };
    let stateless = "permessage-deflate; server_no_context_takeover";
    vec![
        End::server(),
        End::open(Role::Server, &Config::new().with_max_message(200)),
        deflating(128, stateless),
        deflating(128, stateless),
        deflating(1000, stateless),
        deflating(128, "permessage-deflate; server_no_context_takeover; server_max_window_bits=9"),
        deflating(128, "permessage-deflate"),
    ]
}

#[test]
fn what_a_framing_allows_is_what_each_of_its_connections_would_send() {
    let (count, mut compressed) = (servers().len(), 0);
    for (first, second) in (0..count * count).map(|pair| (pair / count, pair % count)) {
        for len in [0, 125, 126, 127, 128, 129, 200, 201, 999, 1000, 70_000] {
            let (mut ends, message) = (servers(), Message::from("a".repeat(len)));
            let [a, b] = [first, second].map(|at| ends[at].connection.framing(0));
            let (both, prepared) = (a.intersect(b), Prepared::new(&message));
            let mut plain = Vec::new();
            assert_eq!(both.append(&message, &mut plain), both.allows_plain(len));
            let Some(frame) = both.frame(&prepared) else { continue };
            assert!(plain.is_empty() || plain == **frame);
            compressed += usize::from(frame[0] & 0x40 != 0);
            for at in [first, second] {
                let End { connection, output, .. } = &mut ends[at];
                connection.send_prepared(&prepared, output).unwrap();
                assert!(ends[at].written() == **frame, "{first} and {second}, {len} bytes");
            }
        }
    }
    assert!(compressed > 0);
}

#[test]
fn a_framing_allows_nothing_that_a_send_would_refuse() {
    let mut end = End::open(Role::Server, &Config::new().with_max_send_queue(10));
    assert_eq!(end.connection.framing(4).queue_space(), 6);
    assert_eq!(end.connection.framing(11), Framing::default());
    end.connection.send_chunk("a", false, &mut end.output).unwrap();
    assert!(end.connection.is_sending_chunks() && !end.connection.framing(0).allows(0));
    end.close(1000, "").unwrap();
    assert!(!end.connection.is_sending_chunks() && !end.connection.framing(0).allows(0));
    assert!(!End::open(Role::Client, &Config::new()).connection.framing(0).allows(0));
}

#[test]
fn a_run_and_then_receive_give_what_receive_alone_gives() {
    let good =
        [masked(0x81, "é".as_bytes()), masked(0x82, &noise(300)), masked(0x81, b"")].concat();
    let bad_text = |len| masked(0x81, &[&vec![b'a'; len][..], b"\xc0"].concat());
    let lasts = [
        masked(0x89, b"p"),
        masked(0x01, b"a"),
        masked(0x82, &[0; 50_001]),
        bad_text(0),
        bad_text(40_000),
    ];
    for last in lasts {
        let open = || End::open(Role::Server, &Config::new().with_max_message(50_000));
        let (mut bytes, mut plain, mut quick) = ([&good[..], &last].concat(), open(), open());
        plain.feed(&bytes);

        assert!(quick.connection.begin_run(&Input::empty(), quick.now).is_none());
        let mut input = Input::new(&mut bytes);
        let run = quick.connection.begin_run(&input, quick.now).unwrap();
        let messages = std::iter::from_fn(|| run.next(&mut input));
        quick.events.extend(messages.map(|message| Event::Message(message.into_owned())));
        assert_eq!((quick.events.len(), input.remaining()), (3, last.len()));
        quick.feed(&bytes[good.len()..]);
        assert_eq!((quick.events, quick.output), (plain.events, plain.output));
    }
    let mut client = End::open(Role::Client, &Config::new());
    assert!(client.connection.begin_run(&Input::new(&mut [0x81]), Time::ZERO).is_none());
}

#[test]
fn bytes_that_a_host_holds_back_meet_the_policy_of_the_queue() {
    for (policy, stays) in [(QueuePolicy::Error, true), (QueuePolicy::Close, false)] {
        let config = Config::new().with_max_send_queue(10).with_queue_policy(policy);
        let End { mut connection, mut output, .. } = End::open(Role::Server, &config);
        assert_eq!(connection.check_queue(10, &mut output), Ok(()));
        assert_eq!(connection.check_queue(11, &mut output), Err(SendError::QueueFull));
        assert_eq!([connection.has_ended(), connection.has_last_event()], [!stays; 2]);
        assert!(!connection.has_given_up());
        let expected = if stays { Ok(()) } else { Err(SendError::NotOpen) };
        assert_eq!(connection.check_queue(0, &mut output), expected);
    }
}

#[test]
fn a_queue_gives_the_bytes_of_a_vector_and_cuts_only_between_frames() {
    for seed in 0..50 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut end, mut queue, mut taken) = (End::server(), SendQueue::new(), Vec::new());
        for fill in 0..20 {
            let most = 1 << random.usize(..21);
            let bytes = vec![fill; random.usize(..most)];
            end.send(&bytes).unwrap();
            let (mut other, appends) = (SendQueue::new(), random.bool());
            let output = if appends { &mut other } else { &mut queue };
            match random.u8(..3) {
                0 => end.connection.send(&bytes, output).unwrap(),
                1 => end.connection.send(bytes, output).unwrap(),
                _ => end.connection.send_prepared(&Prepared::new(&bytes), output).unwrap(),
            }
            queue.append(other);
            assert!(queue.heap_size() + queue.shared_size() >= queue.unsent());
            let some = random.usize(..=queue.unsent()) * random.usize(..2);
            taken.extend(queue.copy_to_bytes(some));
        }
        let waiting: Vec<_> = queue.segments().map(|segment| segment.bytes()).collect();
        assert!([&taken[..], &waiting.concat()].concat() == end.output);

        queue.discard_backlog();
        taken.extend(queue.copy_to_bytes(queue.unsent()));
        assert!(frames(&end.output).starts_with(&frames(&taken)));
        assert_eq!((queue.heap_size(), queue.shared_size()), (0, 0));
    }
}

#[test]
fn most_of_a_large_owned_payload_is_queued_without_a_copy() {
    let (payload, mut queue) = (vec![7; 1_000_000], SendQueue::new());
    let place = payload.as_ptr_range();
    End::server().connection.send(payload, &mut queue).unwrap();
    let kept = queue.segments().last().unwrap().bytes();
    assert!(kept.as_ptr_range().end == place.end && kept.len() > 900_000);
}

/// A host that writes one chunk at a time would otherwise wait for a delayed acknowledgement.
#[test]
fn a_header_is_never_a_segment_by_itself() {
    for len in [16_384, 100_000, 131_072, 1_000_000] {
        let mut queue = SendQueue::new();
        End::server().connection.send(vec![7; len], &mut queue).unwrap();
        assert!(queue.segments().all(|segment| segment.bytes().len() >= 16_384), "{len}");
    }
}

#[test]
fn safe_code_sees_nothing_that_was_left_in_the_pool() {
    for len in [100, 100_000] {
        Buffer::new().extend(&vec![7; len]);
        let is_clear =
            |space: &mut [u8]| space.iter().all(|&byte| byte == 0).then_some(1).ok_or(());
        assert_eq!(Buffer::new().append_with(len, is_clear), Ok(1));
        Buffer::new().extend(&vec![7; len]);
        assert!(!SendQueue::new().buffer(len).contains(&7));
    }
}
