use crate::pair::{End, Pair, each_way};
use crate::wire::*;
use keelws::{Cause, CloseCode, Config, SendError, Transport};

#[test]
fn a_closing_handshake_ends_with_the_server_hanging_up_first() {
    let mut pair = Pair::new(&Config::new(), &Config::new());
    pair.client.close(4000, "bye").unwrap();
    pair.exchange();
    assert_eq!(
        (pair.server.ending(), pair.client.ending()),
        ((4000, Cause::Peer), (4000, Cause::Local))
    );
    assert_eq!(pair.server.closed().reason(), "bye");
    assert_eq!(
        (pair.server.transport(), pair.client.transport()),
        (Transport::HalfClose, Transport::Keep)
    );
    for end in [&mut pair.client, &mut pair.server] {
        end.connection.receive_eof();
        assert_eq!(end.feed(&[]).transport(), Transport::Drop);
        assert!(end.closed().is_clean());
    }
}

#[test]
fn closing_twice_sends_one_close() {
    let mut end = End::server();
    assert_eq!([end.close(1000, ""), end.close(1001, "")], [Ok(()); 2]);
    end.connection.fail(CloseCode::INTERNAL_ERROR, "", &mut end.output).unwrap();
    assert_eq!(end.feed(&masked_hex("88 00")).written(), hex("88 02 03 e8"));
}

#[test]
fn after_our_close_sends_fail_data_is_delivered_and_a_ping_is_harmless() {
    let mut end = End::server();
    end.close(1000, "").unwrap();
    assert_eq!(end.send("late"), Err(SendError::NotOpen));
    assert_eq!(end.feed(&masked_hex("89 00 81 01 61 88 02 03 e8")).messages(), ["a".into()]);
    assert_eq!((end.ending(), end.frames().len()), ((1000, Cause::Local), 1));
}

#[test]
fn only_lawful_codes_are_sent_or_taken() {
    for code in [1000, 1003, 1007, 1012, 1013, 1014, 3000, 4999] {
        assert_eq!(End::server().close(code, ""), Ok(()));
        assert_eq!(
            End::server().feed(&masked(0x88, &code.to_be_bytes())).ending(),
            (code, Cause::Peer)
        );
    }
    for code in [0, 999, 1004, 1005, 1006, 1015, 2999, 5000] {
        let mut end = End::server();
        assert_eq!(end.close(code, ""), Err(SendError::InvalidCloseCode));
        assert!(end.connection.is_open() && end.output.is_empty());
        assert_eq!(end.feed(&masked(0x88, &code.to_be_bytes())).ending().0, 1002);
    }
}

#[test]
fn an_empty_close_is_reported_as_1005_and_answered_empty() {
    each_way(End::server, &masked_hex("88 00"), |end| {
        assert_eq!((end.ending(), end.written()), ((1005, Cause::Peer), hex("88 00")));
    });
}

#[test]
fn a_long_reason_is_cut_between_characters() {
    let mut end = End::server();
    end.close(1000, &"é".repeat(100)).unwrap();
    assert_eq!(end.frames()[0].1[2..], *"é".repeat(61).as_bytes());
}

#[test]
fn input_that_was_held_is_handled_before_the_end_of_the_stream() {
    let mut end = End::server();
    end.connection.hold(keelws::Input::new(&mut masked_hex("81 01 61 88 02 03 e8")));
    end.connection.receive_eof();
    assert_eq!(end.feed(&[]).messages(), ["a".into()]);
    assert_eq!((end.ending(), end.transport()), ((1000, Cause::Peer), Transport::Keep));
    assert_eq!((end.written(), end.transport()), (hex("88 02 03 e8"), Transport::Drop));
}

#[test]
fn a_lost_transport_is_1006_and_is_kept_until_that_is_delivered() {
    let mut end = End::server();
    end.feed(&masked_hex("01 01 61")).connection.abort("reset");
    assert_eq!(
        (end.transport(), end.connection.deadline()),
        (Transport::Keep, Some(keelws::Time::ZERO))
    );
    assert_eq!((end.feed(&[]).ending(), end.transport()), ((1006, Cause::Lost), Transport::Drop));
}
