//! What stays on the heap with a connection that rests, by a count of the allocator's calls.

use crate::allocator;
use crate::link::Link;
use keelws_tokio_tungstenite::tungstenite::{Error, Message, WebSocket, protocol::Role};
use std::mem::take;

type Socket = WebSocket<Link>;

/// Sends a message across in steps, at each of which both streams block. The links keep no heap.
fn pass(from: &mut Socket, to: &mut Socket, message: &Message) {
    from.get_ref().state().credit = 0;
    assert!(matches!(from.send(message.clone()), Err(Error::Io(_))));
    loop {
        from.get_ref().state().credit = 300_000;
        let is_sent = from.flush().is_ok();
        to.get_ref().state().input = take(&mut from.get_ref().state().written).into();
        assert!(to.read().ok().as_ref() == is_sent.then_some(message));
        if is_sent {
            return to.get_ref().state().input.shrink_to_fit();
        }
    }
}

/// The heap that two further pairs of a client and a server add, once each has echoed `message`.
fn kept_by_two_pairs(open: fn(Role) -> Socket, message: &Message) -> isize {
    let pair = || {
        let [mut client, mut server] = [Role::Client, Role::Server].map(open);
        pass(&mut client, &mut server, message);
        pass(&mut server, &mut client, message);
        (client, server)
    };
    // The first pair sets up what belongs to the thread.
    let _first = pair();
    let before = allocator::held();
    let _further = [pair(), pair()];
    allocator::held() - before
}

fn plain(role: Role) -> Socket {
    WebSocket::from_raw_socket(Link::new(&[]), role, None)
}

#[test]
fn a_message_of_any_size_leaves_nothing_with_its_connection() {
    let socket = plain(Role::Server);
    let unused = -allocator::measure(|| drop(socket)).live;
    for len in [64, 1 << 20] {
        for message in [Message::binary(vec![7; len]), Message::text("é".repeat(len / 2))] {
            assert_eq!(kept_by_two_pairs(plain, &message), 4 * unused, "{len}");
        }
    }
}

#[test]
#[cfg(feature = "deflate")]
fn a_large_compressed_message_leaves_only_the_window_with_its_connection() {
    let open = |role| plain(role).with_extensions("permessage-deflate").unwrap();
    let each = kept_by_two_pairs(open, &Message::binary(vec![7; 1 << 20])) / 4;
    assert!((32 << 10..33 << 10).contains(&each), "{each}");
}
