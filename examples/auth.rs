//! A bearer token, checked on another thread: `TOKEN=secret cargo run --example auth`.
//!
//! A browser cannot set `Authorization`, so the token may also come as `?token=` or as the first
//! subprotocol. Nor can it see an HTTP status, so a bad token is refused by closing with 4401.

use keelws::app::{App, Route};
use keelws::hub::{Admission, Arrival, Handler, Peer, Result, Settings, Ticket};
use keelws::server::Server;
use keelws::{CloseCode, Message, handshake::Response};
use std::sync::mpsc::{SyncSender, sync_channel};

const UNAUTHORIZED: CloseCode = CloseCode::new(4401);

struct User(String);

fn token(arrival: &mut Arrival) -> Result<Option<String>> {
    let header =
        arrival.request().headers().get_str("Authorization").and_then(|it| it.split_once(' '));
    if let Some((_, token)) = header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Bearer")) {
        return Ok(Some(token.trim().into()));
    }
    if let Some(token) = arrival.query("token")? {
        return Ok(Some(token));
    }
    let offered = arrival.request().protocols().next().map(String::from);
    // A browser fails the handshake unless one of its offers comes back.
    Ok(offered.filter(|token| arrival.reply().set_protocol(token).is_ok()))
}

/// Stands where a database or an identity provider would: it may block, as the loop does not wait.
fn checker(
    look_up: impl Fn(&str) -> Option<User> + Send + 'static,
) -> SyncSender<(String, Ticket)> {
    let (sender, requests) = sync_channel::<(String, Ticket)>(1024);
    std::thread::spawn(move || {
        for (token, ticket) in requests {
            match look_up(&token) {
                Some(user) => ticket.resume(user),
                None => ticket.close(UNAUTHORIZED, "bad token"),
            }
        }
    });
    sender
}

#[derive(Clone)]
struct WhoAmI;

impl Handler for WhoAmI {
    type State = User;

    fn admit(&mut self, arrival: &mut Arrival) -> Result<Admission<User>> {
        Ok(Admission::Accept(arrival.take().ok_or("the guard leaves a user")?))
    }

    fn message(&mut self, peer: &mut Peer, user: &mut User, _: Message) -> Result {
        Ok(peer.send(&user.0)?)
    }
}

fn app(secret: String) -> Result<App> {
    let checker = checker(move |token| {
        // Every byte is compared, so that the time taken does not say where they differ.
        let difference = token.bytes().zip(secret.bytes()).fold(0, |sum, (a, b)| sum | (a ^ b));
        (difference == 0 && token.len() == secret.len()).then(|| User("admin".into()))
    });
    let guard = move |arrival: &mut Arrival| {
        Ok(match token(arrival)?.map(|token| checker.try_send((token, arrival.defer()))) {
            Some(Ok(())) => Admission::Defer,
            Some(Err(_)) => Admission::Refuse(Response::text(503, "too many logins at once\n")),
            None => Admission::Close(UNAUTHORIZED, "no token".into()),
        })
    };
    Ok(App::new().with_route(Route::new("/me", WhoAmI).with_guard(guard))?)
}

fn main() -> Result {
    let secret = std::env::var("TOKEN").ok().filter(|it| !it.is_empty()).ok_or("set TOKEN")?;
    let server = Server::bind("127.0.0.1:9001", Settings::new())?;
    println!("listening on ws://{}/me", server.local_addr());
    Ok(server.run(app(secret)?)?)
}

#[test]
fn a_token_is_taken_from_each_place_and_a_bad_one_closes_with_4401() -> Result {
    use keelws::{Config, testing::TestHost};

    let host = TestHost::new(app("secret".into())?, Settings::new());
    let attempts = |token: &str| -> Result<_> {
        let header =
            TestHost::request("/me").with_header("Authorization", format!("Bearer {token}"))?;
        Ok([
            host.connect_with(&header, &Config::new())?,
            host.connect(&format!("/me?token={token}"))?,
            host.connect_with(&TestHost::request("/me"), &Config::new().with_protocols([token])?)?,
        ])
    };
    for mut client in attempts("secret")? {
        client.send("who am I?");
        assert_eq!(client.recv(), Some("admin".into()));
    }
    for mut client in attempts("secre")?.into_iter().chain([host.connect("/me")?]) {
        assert_eq!(client.closed().map(|closed| closed.code()), Some(UNAUTHORIZED));
    }
    Ok(())
}
