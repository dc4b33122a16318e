//! A chat with its page on the same port: `cargo run --example chat --features json,deflate [ADDR]`.
//!
//! With the `handover` feature and a path after the address, a second run takes over from the first.

use keelws::app::{App, Json, JsonHandler, JsonPeer, Route};
use keelws::handshake::Response;
use keelws::hub::{Admission, Arrival, Audience, PostError, Result, Returning, Settings};
use keelws::server::Server;
use keelws::{CloseCode, Compression, Config};

#[derive(serde::Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Ask {
    Say {
        text: String,
    },
    Leave,
    #[serde(other)]
    Unknown,
}

#[derive(serde::Serialize)]
struct Line {
    name: String,
    text: String,
}

#[derive(Clone)]
struct Chat;

impl JsonHandler for Chat {
    /// The room, and the member's name.
    type State = (String, String);
    type In = Ask;
    type Out = Line;

    fn admit(&mut self, arrival: &mut Arrival) -> Result<Admission<Self::State>> {
        let name = arrival.query("name")?.unwrap_or_else(|| "guest".into());
        Ok(Admission::Accept((arrival.param("room")?, name)))
    }

    fn open(&mut self, peer: &mut JsonPeer<Line>, (room, _): &mut Self::State) -> Result {
        peer.join(room);
        Ok(())
    }

    fn message(
        &mut self,
        peer: &mut JsonPeer<Line>,
        (room, name): &mut Self::State,
        ask: Ask,
    ) -> Result {
        match ask {
            Ask::Say { text } => {
                match peer.broadcast(Audience::room(room), &Line { name: name.clone(), text }) {
                    Err(error) if error.downcast_ref() == Some(&PostError::TooBig) => {
                        peer.send(&Line { name: "server".into(), text: "that is too long".into() })
                    }
                    outcome => outcome,
                }
            }
            Ask::Leave => Ok(peer.close(CloseCode::new(4000), "goodbye")?),
            Ask::Unknown => Ok(()),
        }
    }

    fn save(&mut self, state: &Self::State) -> Result<Option<Vec<u8>>> {
        Ok(Some(serde_json::to_vec(state)?))
    }

    fn restore(&mut self, _: &mut Returning, saved: &[u8]) -> Result<Self::State> {
        Ok(serde_json::from_slice(saved)?)
    }
}

fn app() -> Result<App> {
    let config =
        Config::new().with_protocols(["chat.v1"])?.with_compression(Some(Compression::new()));
    let route =
        Route::new("/rooms/{room}", Json::new(Chat)).with_config(config.with_max_message(64 << 10));
    let page = Response::new(200).with_header("Content-Type", "text/html; charset=utf-8")?;
    let page = page.with_body(include_str!("index.html"));
    Ok(App::new()
        .with_route(route)?
        .with_http(move |request, _| Ok((request.path() == "/").then(|| page.clone()))))
}

fn main() -> Result {
    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:9001".into());
    let server = match std::env::args().nth(2) {
        #[cfg(all(unix, feature = "handover"))]
        Some(path) => {
            use keelws::server::{Handover, Listener};
            let listen = || Ok(vec![Listener::bind(address)?]);
            Server::with_handover(Handover::new(path), Settings::new(), listen)?
        }
        #[cfg(not(all(unix, feature = "handover")))]
        Some(_) => return Err("a restart needs Unix and the `handover` feature".into()),
        None => Server::bind(address, Settings::new())?,
    };
    println!("listening on http://{}/", server.local_addr());
    Ok(server.run(app()?)?)
}

#[test]
fn a_line_reaches_its_room_and_no_other() -> Result {
    use serde_json::{Value, json};

    let host = keelws::testing::TestHost::new(app()?, Settings::new());
    let mut ann = host.connect("/rooms/a?name=Ann+B")?;
    let (mut near, mut far) = (host.connect("/rooms/a")?, host.connect("/rooms/b")?);
    host.restart(app()?, Settings::new());
    ann.send_json(&json!({"type": "say", "text": "<b>hi</b>"}));
    assert_eq!(near.recv_json::<Value>(), Some(json!({"name": "Ann B", "text": "<b>hi</b>"})));
    assert_eq!(far.recv(), None);
    near.send_json(&json!({"type": "say", "text": "x".repeat(65_512)}));
    assert_eq!(near.recv_json::<Value>().unwrap()["text"], "that is too long");
    assert_eq!(ann.recv_json::<Value>().unwrap()["text"], "<b>hi</b>");
    assert!(ann.recv().is_none() && ann.closed().is_none());
    assert!(host.http("GET", "/", &[], b"").body().starts_with(b"<!doctype html>"));
    Ok(())
}
