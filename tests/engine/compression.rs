use crate::pair::{End, Pair, each_way};
use crate::wire::*;
use keelws::handshake::{ClientRequest, HandshakeError, Reply, Request, Response};
use keelws::{Cause, Compression, Config, Message, Prepared, QueuePolicy, Role, Violation};

const PLAIN: &str = "permessage-deflate";

fn with(compression: Compression) -> Config {
    Config::new().with_compression(Some(compression))
}

fn takeover() -> Config {
    with(Compression::new().with_context_takeover(true).with_threshold(0))
}

fn server() -> End {
    End::deflating(Role::Server, &Config::new(), PLAIN)
}

fn answer(config: &Config, offer: &str) -> Option<String> {
    let text = request_with(&format!("Sec-WebSocket-Extensions: {}", offer.replace('@', PLAIN)));
    let request =
        Request::new("GET", "/", text.lines().filter_map(|line| line.split_once(':'))).unwrap();
    let response = request.accept(config, &Reply::new()).unwrap().0;
    response.headers().get_str("Sec-WebSocket-Extensions").map(|answer| answer.replace(PLAIN, "@"))
}

#[test]
fn the_first_acceptable_offer_is_answered() {
    for (offer, expected) in [
        ("@", Some("@")),
        ("@; client_max_window_bits", Some("@")),
        ("@; unknown, @; server_max_window_bits=\"10\"", Some("@; server_max_window_bits=10")),
        (
            "@; server_max_window_bits=8, @; server_no_context_takeover",
            Some("@; server_no_context_takeover"),
        ),
        (
            "@; client_no_context_takeover; client_max_window_bits=8",
            Some("@; client_no_context_takeover; client_max_window_bits=8"),
        ),
        ("@; server_max_window_bits=8", None),
        ("@; server_max_window_bits", None),
        ("@; server_max_window_bits=09", None),
        ("@; client_max_window_bits=16", None),
        ("@; server_no_context_takeover; server_no_context_takeover", None),
    ] {
        assert_eq!(answer(&takeover(), offer).as_deref(), expected, "{offer}");
    }
}

#[test]
fn by_default_the_compressor_is_shared_and_nothing_is_asked_of_the_client() {
    assert_eq!(answer(&Config::new(), "@"), None);
    assert_eq!(answer(&with(Compression::new()), "@").unwrap(), "@; server_no_context_takeover");
    let frugal =
        with(Compression::new().with_peer_context_takeover(false).with_peer_window_bits(10));
    assert_eq!(
        answer(&frugal, "@").unwrap(),
        "@; server_no_context_takeover; client_no_context_takeover"
    );
    assert!(
        answer(&frugal, "@; client_max_window_bits")
            .unwrap()
            .ends_with("client_max_window_bits=10")
    );
}

#[test]
fn a_client_refuses_an_answer_that_does_not_honour_its_offer() {
    let config = with(Compression::new().with_peer_window_bits(10));
    for (extensions, accepted) in [
        ("@; server_max_window_bits=8; client_max_window_bits=8", true),
        ("@; server_max_window_bits=11", false),
        ("@; server_max_window_bits=10; client_max_window_bits", false),
        ("@; server_max_window_bits=10, @", false),
    ] {
        let offer = ClientRequest::new("ws://h").unwrap().offer(&config).unwrap();
        let request = Request::new("GET", "/", offer.headers().iter()).unwrap();
        let response: Response = request.accept(&Config::new(), &Reply::new()).unwrap().0;
        let response =
            response.with_header("Sec-WebSocket-Extensions", extensions.replace('@', PLAIN));
        let error = offer.verify(&response.unwrap()).err();
        assert_eq!(error, (!accepted).then_some(HandshakeError::Extension), "{extensions}");
    }
}

#[test]
fn the_forms_of_rfc_7692_all_inflate() {
    for (frames, expected) in [
        ("c2 02 03 80", vec![Message::from(b"")]),
        ("c1 08 f3 48 cd c9 c9 07 00 00  c1 05 f2 00 11 00 00", vec!["Hello".into(); 2]),
        ("c1 07 f3 48 cd c9 c9 07 00  c1 05 f2 00 11 00 00", vec!["Hello".into(); 2]),
        (
            "c1 07 f2 48 cd c9 c9 07 00  c1 01 00  c1 05 f2 00 11 00 00",
            ["Hello", "", "Hello"].map(Into::into).into(),
        ),
        (
            "c1 07 f2 48 cd c9 c9 07 00  c1 00  c1 05 f2 00 11 00 00",
            ["Hello", "", "Hello"].map(Into::into).into(),
        ),
        ("41 03 f2 48 cd  89 00  80 04 c9 c9 07 00", vec!["Hello".into()]),
        ("c1 0b 00 05 00 fa ff 48 65 6c 6c 6f 01  c1 05 f2 00 11 00 00", vec!["Hello".into(); 2]),
        ("c1 0b 00 05 00 fa ff 48 65 6c 6c 6f 00", vec!["Hello".into()]),
        ("c1 0d f2 48 05 00 00 00 ff ff ca c9 c9 07 00", vec!["Hello".into()]),
    ] {
        each_way(server, &masked_hex(frames), |end| {
            assert_eq!(end.messages(), expected, "{frames}: {:?}", end.events);
            assert!(end.connection.is_open());
        });
    }
}

#[test]
fn bad_compressed_input_closes_with_its_cause() {
    for (frames, violation) in [
        ("c9 00", Violation::ReservedBit),
        ("41 01 f2  c0 00", Violation::ReservedBit),
        ("c2 02 ff ff", Violation::InvalidCompression),
        ("c2 03 f2 48 cd", Violation::InvalidCompression),
        ("c2 07 00 05 00 fa ff 48 65", Violation::InvalidCompression),
        ("c1 05 f2 00 11 00 00", Violation::InvalidCompression),
        ("c1 07 00 01 00 fe ff ff 00", Violation::InvalidUtf8),
    ] {
        each_way(server, &masked_hex(frames), |end| {
            assert_eq!(end.closed().cause(), Cause::Violation(violation), "{frames}");
        });
    }
}

#[test]
fn a_shared_inflater_shows_nothing_of_another_connection() {
    let answers = [PLAIN, "permessage-deflate; client_no_context_takeover"];
    let make = |answer| End::deflating(Role::Server, &Config::new(), answer);
    for (first, second) in answers.into_iter().flat_map(|first| answers.map(|it| (first, it))) {
        let hello = masked_hex("c1 07 f2 48 cd c9 c9 07 00");
        assert_eq!(make(first).feed(&hello).messages(), ["Hello".into()]);
        assert_eq!(make(second).feed(&masked_hex("c1 05 f2 00 11 00 00")).ending().0, 1007);
    }
}

#[test]
fn connections_that_share_inflaters_keep_their_histories_on_any_thread() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut pairs: Vec<_> = (0..3).map(|_| Pair::new(&takeover(), &takeover())).collect();
    let mut unread = vec![Vec::new(); 3];
    let (source, mut expected) = (noise(50_000), vec![Vec::new(); 3]);
    for _ in 0..400 {
        let at = random.usize(..3);
        let payload = &source[random.usize(..45_000)..][..random.usize(..5000)];
        pairs[at].client.send(payload).unwrap();
        expected[at].push(Message::from(payload));
        unread[at].extend(pairs[at].client.written());
        // Now and then a message stays unfinished while others come.
        let len = unread[at].len() - usize::from(random.u8(..4) == 0);
        let (piece, server): (Vec<u8>, _) =
            (unread[at].drain(..len).collect(), &mut pairs[at].server);
        match random.u8(..4) {
            0 => std::thread::scope(|scope| _ = scope.spawn(|| _ = server.feed(&piece))),
            _ => _ = server.feed(&piece),
        }
    }
    for ((pair, unread), expected) in pairs.iter_mut().zip(unread).zip(expected) {
        assert!(pair.server.feed(&unread).messages() == expected);
    }
}

#[test]
fn the_limit_applies_to_the_inflated_size_and_is_inclusive() {
    for (payload, fits) in [
        (vec![0; 50_000], true),
        (noise(50_000), true),
        (vec![0; 50_001], false),
        (vec![0; 8 << 20], false),
    ] {
        let mut pair = Pair::new(&takeover(), &takeover().with_max_message(50_000));
        pair.client.send(&payload).unwrap();
        pair.exchange();
        assert_eq!(pair.server.messages().len(), usize::from(fits));
        assert!(fits || pair.client.ending().0 == 1009);
    }
}

#[test]
fn only_what_is_large_enough_compressible_and_not_secret_is_compressed() {
    let mut end =
        End::deflating(Role::Server, &with(Compression::new().with_threshold(100)), PLAIN);
    for payload in [vec![0; 99], vec![0; 100], noise(1000)] {
        end.send(payload).unwrap();
    }
    end.connection.send_uncompressed(&[0; 1000], &mut end.output).unwrap();
    assert_eq!(
        end.frames().iter().map(|frame| frame.0).collect::<Vec<_>>(),
        [0x82, 0xc2, 0x82, 0x82]
    );
}

#[test]
fn the_level_the_window_and_takeover_each_change_the_size() {
    let size = |compression: Compression, messages: &[&[u8]]| {
        let mut end = End::deflating(Role::Server, &with(compression), PLAIN);
        messages.iter().for_each(|&message| end.send(message).unwrap());
        end.output.len()
    };
    let text: String = (0..5000).map(|number| format!("{} ", number * number % 977)).collect();
    let (default, block) = (Compression::new(), noise(2000));
    assert!(
        size(default.with_level(9), &[text.as_bytes()])
            < size(default.with_level(1), &[text.as_bytes()])
    );
    assert!(
        size(default, &[&block.repeat(2)]) < 2200
            && size(default.with_window_bits(9), &[&block.repeat(2)]) > 4000
    );
    assert!(size(default.with_context_takeover(true), &[&block, &block]) < 2200);
}

#[test]
fn histories_stay_in_step_whatever_is_sent_or_refused() {
    let config = takeover().with_max_send_queue(0).with_queue_policy(QueuePolicy::Error);
    let (mut pair, mut random, mut expected) =
        (Pair::new(&takeover(), &config), fastrand::Rng::with_seed(1), Vec::new());
    let payloads =
        [vec![], b"a line that comes again and again".repeat(9), noise(300), b"another".repeat(50)];
    for _ in 0..500 {
        let payload = random.choice(&payloads).unwrap();
        let End { connection, output, .. } = &mut pair.server;
        let sent = match random.u8(..3) {
            0 => connection.send(payload, output),
            1 => connection.send_prepared(&Prepared::new(payload), output),
            _ => connection.send_uncompressed(payload, output),
        };
        expected.extend(sent.map(|()| Message::from(payload)));
        if random.bool() {
            pair.exchange();
        }
    }
    pair.exchange();
    assert!((200..300).contains(&expected.len()) && pair.client.messages() == expected);
}

#[test]
fn the_idle_heap_follows_the_kept_contexts_and_is_gone_at_the_end() {
    for server in [Config::new().with_compression(Some(Compression::new())), takeover()] {
        let mut pair = Pair::new(&takeover(), &server);
        assert_eq!(pair.server.connection.idle_heap_size(), 0);
        let sizes = [100, 900, 3000, 100_000].map(|len| {
            pair.client.send(vec![7; len]).unwrap();
            pair.exchange();
            pair.server.connection.idle_heap_size()
        });
        assert_eq!(sizes.map(|size| size - sizes[0] + 128), [128, 1024, 4096, 32 * 1024]);

        pair.server.send(vec![7; 1000]).unwrap();
        let connection = &pair.server.connection;
        assert_eq!(connection.idle_heap_size(), connection.max_idle_heap_size());

        pair.client.close(1000, "").unwrap();
        pair.exchange();
        assert_eq!(pair.server.connection.idle_heap_size(), 0);
    }
}
