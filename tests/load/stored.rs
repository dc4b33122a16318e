//! A saved connection of version 1 keeps opening. The fixture was written from the format's docs.

use crate::script::*;
use keelws::ResumeError;
use keelws::hub::host::RestoreError;
use keelws::hub::{ConnectionId, Settings};

const STORED: &[u8] = include_bytes!("../fixtures/hub-connection-v1.bin");

#[test]
fn it_opens_whole() {
    let script = Script::default();
    script.log.ids.lock().unwrap().push(ConnectionId::from_u64(0));
    let mut stage = Stage::new(script, Settings::new());
    let client = stage.restore(STORED).unwrap();
    let [entry] = &stage.handle.clients()[..] else { panic!() };
    assert_eq!(entry.address().to_string(), "192.0.2.7:4321");
    assert_eq!((entry.route(), entry.protocol()), (Some("/rooms/{room}"), Some("chat.v1")));
    assert_eq!((entry.params().next(), entry.query()), (Some(("room", "a")), Some("x=1")));
    assert_eq!(entry.headers().next(), Some(("user-agent", &b"test"[..])));
    assert_eq!(stage.handle.rooms(), ["a", "é"]);
    client.send(&[END, 0]);
    stage.settle();
    assert_eq!(client.messages(), [&b"old"[..], b"ab", b"news"]);
    assert_eq!((client.close_code(), stage.handle.count()), (Some(4000), 0));
}

#[test]
fn any_damage_is_refused() {
    let mut stage = Stage::new(Script::default(), Settings::new());
    for at in 0..STORED.len() {
        let mut changed = STORED.to_vec();
        changed[at] ^= 1;
        for bytes in [&changed, &STORED[..at]] {
            assert!(matches!(stage.restore(bytes), Err(RestoreError::Data(ResumeError::Damaged))));
        }
    }
    assert_eq!(stage.handle.count(), 0);
}
