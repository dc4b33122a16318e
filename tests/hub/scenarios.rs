//! One set of scenarios, on the test host, on mio with one thread and with three, and on tokio.

use crate::commands::{Commands, describe};
use crate::running::{PATIENCE, Running, eventually};
use keelws::adapter::{Error, blocking};
use keelws::app::{App, Route};
use keelws::handshake::{ClientRequest, Response};
use keelws::hub::{Admission, Handle, Settings};
use keelws::testing::{TestClient, TestHost};
use keelws::{CloseCode, Closed, Compression, Config, Message};

enum Host {
    Memory(TestHost),
    Sockets(Running),
}

enum Client {
    Memory(TestClient),
    Socket(blocking::WebSocket<blocking::Socket>),
}

impl Host {
    fn request(&self, path: &str) -> ClientRequest {
        match self {
            Self::Memory(_) => TestHost::request(path),
            Self::Sockets(server) => server.request(path),
        }
    }

    /// The error is the status.
    fn connect_with(&self, request: &ClientRequest, config: &Config) -> Result<Client, u16> {
        let status = |closed: Closed| closed.response().unwrap().status();
        match self {
            Self::Memory(host) => {
                host.connect_with(request, config).map(Client::Memory).map_err(status)
            }
            Self::Sockets(_) => match blocking::connect(request, config) {
                Err(Error::Closed(closed)) => Err(status(closed)),
                socket => Ok(Client::Socket(socket.unwrap())),
            },
        }
    }

    fn connect(&self) -> Client {
        self.connect_with(&self.request("/open/x"), &Config::new()).unwrap()
    }

    fn member(&self, room: &str) -> Client {
        let mut client = self.connect();
        assert_eq!(client.ask(&format!("join {room}")), "true");
        client
    }

    fn handle(&self) -> Handle {
        match self {
            Self::Memory(host) => host.handle(),
            Self::Sockets(server) => server.handle.clone(),
        }
    }
}

impl Client {
    fn send<'m>(&mut self, message: impl Into<Message<'m>>) {
        match self {
            Self::Memory(client) => client.send(message),
            Self::Socket(socket) => socket.send(message).unwrap(),
        }
    }

    /// The next message, or how the connection ended.
    fn next(&mut self) -> String {
        match self {
            Self::Memory(client) => client
                .recv()
                .map_or_else(|| client.closed().unwrap().to_string(), |it| describe(&it)),
            Self::Socket(socket) => {
                let message = socket.recv_timeout(PATIENCE).unwrap();
                message.map_or_else(|| socket.closed().unwrap().to_string(), |it| describe(&it))
            }
        }
    }

    fn ask(&mut self, command: &str) -> String {
        self.send(command);
        self.next()
    }

    /// On a socket, not reading is all that it takes.
    fn set_stalled(&mut self, stalled: bool) {
        if let Self::Memory(client) = self {
            client.set_stalled(stalled);
        }
    }
}

fn everywhere(scenario: fn(&Host)) {
    let strict = Config::new().with_protocols(["v2"]).unwrap().with_protocol_required(true);
    let guarded = Route::new("/guarded", Commands)
        .with_config(strict.with_max_message(100))
        .with_guard(|arrival| {
            let (ticket, known) =
                (arrival.defer(), arrival.request().headers().get("Key").is_some());
            std::thread::spawn(move || {
                if known { ticket.resume(()) } else { ticket.refuse(Response::new(401)) }
            });
            Ok(Admission::Defer)
        });
    let app = App::new()
        .with_route(Route::new("/open/{name}", Commands))
        .unwrap()
        .with_route(guarded)
        .unwrap();
    let config = Config::new().with_max_send_queue(1 << 20).with_close_timeout(PATIENCE);
    let settings = Settings::new().with_config(config.with_compression(Some(Compression::new())));
    scenario(&Host::Memory(TestHost::new(app.clone(), settings.clone())));
    for threads in [1, 3] {
        scenario(&Host::Sockets(Running::start(
            app.clone(),
            settings.clone().with_threads(threads),
        )));
    }
    #[cfg(feature = "axum")]
    for way in crate::ways::Way::ALL {
        println!("{way:?}");
        scenario(&Host::Sockets(way.start(app.clone(), settings.clone())));
    }
}

#[test]
fn a_message_reaches_both_members_and_after_one_leaves_only_the_other() {
    everywhere(|host| {
        let (mut ann, mut bob) = (host.member("r"), host.member("r"));
        assert_eq!([ann.ask("join r"), ann.ask("say r one"), bob.next()], ["false", "one", "one"]);
        assert_eq!([bob.ask("leave r"), bob.ask("leave r")], ["true", "false"]);
        assert_eq!(ann.ask("say r two"), "two");
        let id = bob.ask("id");
        ann.send(format!("to {id} marker"));
        assert_eq!((bob.next().as_str(), host.handle().member_count("r")), ("marker", 1));
    });
}

#[test]
fn refusals_have_their_status() {
    everywhere(|host| {
        let (plain, v2) = (Config::new(), Config::new().with_protocols(["v1", "v2"]).unwrap());
        let keyed = host.request("/guarded").with_header("Key", "k").unwrap();
        for (request, config, status) in [
            (host.request("/nowhere"), &plain, 404),
            (host.request("/open/%ff"), &plain, 400),
            (
                host.request("/open/x").with_header("Origin", "https://elsewhere.example").unwrap(),
                &plain,
                403,
            ),
            (keyed.clone(), &plain, 400),
            (host.request("/guarded"), &v2, 401),
        ] {
            assert_eq!(host.connect_with(&request, config).err(), Some(status));
        }
        let mut client = host.connect_with(&keyed, &v2).unwrap();
        assert!(client.ask(&"x".repeat(101)).starts_with("closed with 1009"));
    });
}

#[test]
fn broadcasts_and_direct_sends_keep_their_senders_order() {
    everywhere(|host| {
        let mut members = [host.member("r"), host.member("r"), host.member("r")];
        let (ids, mut sender) =
            (members.each_mut().map(|member| member.ask("id")), host.member("r"));
        for number in 0..200 {
            sender.send(format!("tell r {number}"));
            sender.send(format!("to {} direct", ids[number % 3]));
        }
        sender.send(format!("kick {}", ids[0]));
        for (at, member) in members.iter_mut().enumerate() {
            for number in 0..200 {
                assert_eq!(member.next(), number.to_string());
                assert!(number % 3 != at || member.next() == "direct");
            }
        }
        assert_eq!(members[0].next(), "closed with 4001: kicked");
        assert_eq!(sender.ask("count r last"), "reached 2");
    });
}

#[test]
fn a_broadcast_suits_plain_and_compressing_members_and_obeys_a_filter() {
    everywhere(|host| {
        let compressing = Config::new().with_compression(Some(Compression::new()));
        let mut clients =
            [host.connect(), host.connect_with(&host.request("/open/x"), &compressing).unwrap()];
        let (mut other, text) = (host.connect(), "long ".repeat(10_000));
        clients.iter_mut().for_each(|client| assert_eq!(client.ask("tag red"), "tagged"));
        other.send(format!("only red {text}"));
        clients.iter_mut().for_each(|client| assert!(client.next() == text));
        assert_eq!(other.ask("mild"), "forgiven");
    });
}

#[test]
fn a_stalled_member_meets_its_policy_between_frames_and_the_others_lose_nothing() {
    everywhere(|host| {
        let (mut stalled, mut reader) = (host.member("r"), host.member("r"));
        stalled.set_stalled(true);
        let mut random = fastrand::Rng::with_seed(3);
        let texts: Vec<String> =
            (0..1500).map(|number| format!("{number:>0$}", random.usize(..30_000))).collect();
        texts.iter().for_each(|text| assert!(reader.ask(&format!("say r {text}")) == *text));
        stalled.set_stalled(false);
        let mut arrivals = texts.iter().map(|text| (text, stalled.next()));
        let (_, ending) = arrivals.find(|(text, arrived)| *text != arrived).unwrap();
        assert_eq!(ending, "closed with 1013: the send queue is full");
    });
}

#[test]
fn an_error_closes_one_connection_and_the_others_hear_why() {
    everywhere(|host| {
        let (mut mourner, mut doomed) = (host.member("mourners"), host.member("r"));
        assert_eq!([doomed.ask("grave"), mourner.next()], ["closed with 1011: internal error"; 2]);
        eventually(|| host.handle().rooms() == ["mourners"]);
    });
}

#[test]
fn a_stale_id_never_reaches_the_next_owner_of_its_slot() {
    everywhere(|host| {
        let mut old = [host.connect(), host.connect(), host.connect()];
        let ids = old.each_mut().map(|client| {
            client.send("timer 1 50");
            client.ask("id").parse().map(keelws::hub::ConnectionId::from_u64).unwrap()
        });
        drop(old);
        eventually(|| host.handle().count() == 0);
        let mut new = [host.connect(), host.connect(), host.connect()];
        for id in ids {
            host.handle().send(id, "stale").unwrap();
            host.handle().close(id, CloseCode::NORMAL, "").unwrap();
        }
        host.handle().shutdown();
        new.iter_mut().for_each(|client| assert!(client.next().starts_with("closed with 1001")));
    });
}
