use crate::commands::code;
use keelws::Payload;
use keelws::app::{InvalidMessage, Json, JsonHandler, JsonPeer, OnInvalid};
use keelws::hub::{Admission, Arrival, Result, Settings};
use keelws::testing::{TestClient, TestHost};
use serde_json::{Value, json};

#[derive(serde::Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Ask {
    Double {
        number: u8,
    },
    #[serde(other)]
    Other,
}

struct Doubler;

impl JsonHandler for Doubler {
    type State = ();
    type In = Ask;
    type Out = Option<u16>;

    fn admit(&mut self, _: &mut Arrival) -> Result<Admission<()>> {
        Ok(Admission::Accept(()))
    }

    fn message(&mut self, peer: &mut JsonPeer<Self::Out>, _: &mut (), ask: Ask) -> Result {
        peer.send(&if let Ask::Double { number } = ask {
            Some(u16::from(number) * 2)
        } else {
            None
        })
    }

    fn binary(&mut self, peer: &mut JsonPeer<Self::Out>, _: &mut (), payload: Payload) -> Result {
        peer.send_binary(&payload)
    }
}

fn connect(on_invalid: OnInvalid) -> TestClient {
    TestHost::new(Json::new(Doubler).with_on_invalid(on_invalid), Settings::new())
        .connect("/")
        .unwrap()
}

#[test]
fn messages_are_dispatched_by_tag_and_binary_passes_as_it_is() {
    let mut client = connect(OnInvalid::Close);
    client.send_json(&json!({"type": "double", "number": 200}));
    client.send_json(&json!({"type": "from the future"}));
    client.send(b"\xff{");
    assert_eq!([client.recv_json(), client.recv_json()], [Some(json!(400)), Some(Value::Null)]);
    assert_eq!(client.recv(), Some(b"\xff{".into()));
}

#[test]
fn an_invalid_message_gets_a_short_structured_error_or_a_close() {
    let wrong = json!({"type": "double", "number": "x".repeat(10_000)}).to_string();
    let mut client = connect(OnInvalid::Reply);
    for (text, expected) in [("{", "invalid_json"), (&wrong, "invalid_message")] {
        client.send(text);
        let reply: Value = client.recv_json().unwrap();
        assert_eq!((&reply["type"], &reply["code"]), (&json!("error"), &json!(expected)));
        assert!(reply["message"].as_str().unwrap().len() <= 256 && code(&mut client).is_none());

        let mut strict = connect(OnInvalid::Close);
        strict.send(text);
        assert_eq!(code(&mut strict), Some(1007));
    }
}

/// Names each hook that is called.
struct Hooks;

impl JsonHandler for Hooks {
    type State = ();
    type In = u8;
    type Out = String;

    fn admit(&mut self, _: &mut Arrival) -> Result<Admission<()>> {
        Ok(Admission::Accept(()))
    }

    fn message(&mut self, peer: &mut JsonPeer<String>, _: &mut (), _: u8) -> Result {
        peer.set_streaming(true);
        Ok(())
    }

    fn invalid(&mut self, peer: &mut JsonPeer<String>, _: &mut (), it: &InvalidMessage) -> Result {
        peer.send(&format!("{} {}", it.code(), it.text()))
    }

    fn ping(&mut self, peer: &mut JsonPeer<String>, _: &mut (), payload: &[u8]) -> Result {
        Ok(peer.ping(payload)?)
    }

    fn pong(&mut self, peer: &mut JsonPeer<String>, _: &mut (), _: &[u8]) -> Result {
        peer.send(&"pong".into())
    }

    fn chunk(&mut self, peer: &mut JsonPeer<String>, _: &mut (), _: keelws::Chunk) -> Result {
        peer.send(&"chunk".into())
    }
}

#[test]
fn the_hooks_are_called_and_the_error_frame_is_the_applications() {
    let mut client = TestHost::new(Json::new(Hooks), Settings::new()).connect("/").unwrap();
    client.send("256");
    client.ping(b"");
    client.send("1");
    client.send("{");
    let replies: Vec<String> = std::iter::from_fn(|| client.recv_json()).collect();
    assert_eq!(replies, ["invalid_message 256", "pong", "chunk"]);
}
