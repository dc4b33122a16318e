use crate::commands::{Commands, code, received};
use crate::wire::{REQUEST, masked};
use keelws::app::{App, Route};
use keelws::handshake::{Origins, Response};
use keelws::hub::{Admission, Arrival, Audience, Handler, Peer, Result, Settings};
use keelws::testing::TestHost;
use keelws::{CloseCode, Config, Message};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Greets with what it has learnt from the request.
#[derive(Clone)]
struct Greeter;

impl Handler for Greeter {
    type State = String;

    fn admit(&mut self, arrival: &mut Arrival) -> Result<Admission<String>> {
        let (name, page) = (arrival.param::<String>("name")?, arrival.query::<u8>("page no")?);
        arrival.reply().add_header("Set-Cookie", "seen=1")?;
        Ok(Admission::Accept(format!(
            "{name} {page:?} {:?}",
            arrival.take::<Vec<u8>>().unwrap_or_default()
        )))
    }

    fn open(&mut self, peer: &mut Peer, greeting: &mut String) -> Result {
        Ok(peer.send(&*greeting)?)
    }

    fn message(&mut self, peer: &mut Peer, _: &mut String, message: Message) -> Result {
        Ok(peer.send(message)?)
    }
}

fn greeter() -> Route {
    Route::new("/{name}", Greeter)
}

fn serve(route: Route) -> TestHost {
    TestHost::new(App::new().with_route(route).unwrap(), Settings::new())
}

fn status(host: &TestHost, target: &str) -> u16 {
    host.connect(target).unwrap_err().response().unwrap().status()
}

#[test]
fn parameters_and_the_query_are_decoded_and_parsed() {
    let host = serve(greeter());
    let mut client = host.connect("/a%2Fb+%C3%A9?x&page+no=%37").unwrap();
    assert_eq!(received(&mut client), ["a/b+é Some(7) []"]);
    assert_eq!(client.response().unwrap().headers().get_str("set-cookie"), Some("seen=1"));
    assert_eq!(status(&host, "/a?page%20no=256"), 400);
}

#[test]
fn guards_run_once_each_in_order_even_across_a_deferral() {
    let note = |number: u8| {
        move |arrival: &mut Arrival| {
            let notes = [arrival.take::<Vec<u8>>().unwrap_or_default(), vec![number]].concat();
            if number == 2 {
                arrival.defer().resume(notes);
                return Ok(Admission::Defer);
            }
            arrival.insert(notes);
            Ok(Admission::Accept(()))
        }
    };
    let host = serve(greeter().with_guard(note(1)).with_guard(note(2)).with_guard(note(3)));
    assert_eq!(received(&mut host.connect("/a").unwrap()), ["a None [1, 2, 3]"]);
    let answer = host.exchange(&[REQUEST.as_bytes(), &masked(0x81, b"early")].concat());
    assert!(answer.ends_with(b"\x81\x05early"));
}

#[test]
fn a_guard_that_errs_panics_or_never_answers_refuses() {
    assert_eq!(status(&serve(greeter().with_guard(|_| Err("down".into()))), "/a"), 500);
    let dropping = greeter().with_guard(|arrival| Ok((arrival.defer(), Admission::Defer).1));
    assert_eq!(status(&serve(dropping), "/a"), 500);

    let host = serve(greeter().with_guard(|_| panic!("broken")));
    let failure = catch_unwind(AssertUnwindSafe(|| host.connect("/a"))).unwrap_err();
    assert!(failure.downcast_ref::<String>().unwrap().ends_with("panicked: broken"));

    let tickets = Arc::new(Mutex::new(Vec::new()));
    let kept = tickets.clone();
    let host = serve(greeter().with_guard(move |arrival| {
        kept.lock().unwrap().push(arrival.defer());
        Ok(Admission::Defer)
    }));
    let mut late = host.begin(&TestHost::request("/a"), &Config::new());
    host.advance(Duration::from_millis(9_999));
    assert!(late.response().is_none());
    host.advance(Duration::from_millis(1));
    assert_eq!(late.response().unwrap().status(), 503);

    // The first ticket is stale, and must not let the second request in.
    let mut next = host.begin(&TestHost::request("/a"), &Config::new());
    tickets.lock().unwrap().remove(0).resume(());
    assert!(next.response().is_none());
    tickets.lock().unwrap().remove(0).close(CloseCode::new(4401), "");
    assert_eq!((code(&mut next), host.handle().counters().opened), (Some(4401), 0));
}

#[test]
fn routes_are_listed_with_their_settings_and_conflicts_are_errors() {
    let config = Config::new()
        .with_origins(Origins::only(["https://a.example"]).unwrap())
        .with_max_message(9);
    let app = App::new().with_route(greeter().with_config(config)).unwrap();
    let app = app.with_route(Route::new("/fixed", Commands)).unwrap();
    let listed: Vec<_> =
        app.routes().map(|it| (it.pattern(), it.config().map(Config::max_message))).collect();
    assert_eq!(listed, [("/{name}", Some(9)), ("/fixed", None)]);
    assert!(app.clone().with_route(Route::new("/{other}", Commands)).is_err());
    assert!(app.clone().with_route(Route::new("bare", Commands)).is_err());

    let host = TestHost::new(app, Settings::new());
    let from_a = |path| TestHost::request(path).with_header("Origin", "https://a.example").unwrap();
    assert!(host.connect_with(&from_a("/a"), &Config::new()).is_ok());
    assert!(host.connect_with(&from_a("/fixed"), &Config::new()).is_err());
}

#[test]
fn the_hook_answers_plain_http_and_can_broadcast() {
    let app = App::new().with_route(Route::new("/ws", Commands)).unwrap().with_max_http_body(10);
    let app = app.with_http(|request, handle| match (request.method(), request.path()) {
        (_, "/health") => Ok(Some(Response::text(200, "ok"))),
        ("POST", "/hook") => {
            handle.broadcast(Audience::everyone(), str::from_utf8(request.body())?)?;
            Ok(Some(Response::new(204)))
        }
        _ => Ok(None),
    });
    let host = TestHost::new(app, Settings::new());
    let mut client = host.connect("/ws").unwrap();
    assert_eq!(host.http("GET", "/health", &[], b"").body(), b"ok");
    assert_eq!(host.http("HEAD", "/health", &[], b"").body(), b"");
    for (method, path, body, status) in [
        ("POST", "/hook", &b"news"[..], 204),
        ("POST", "/hook", b"far too long", 413),
        ("POST", "/hook", b"\xff", 500),
        ("GET", "/ws", b"", 426),
        ("GET", "/else", b"", 404),
    ] {
        assert_eq!(host.http(method, path, &[], body).status(), status);
    }
    assert_eq!(host.http("POST", "/hook", &[("Transfer-Encoding", "chunked")], b"x").status(), 400);
    assert_eq!(received(&mut client), ["news"]);
    let twice = host.exchange(&b"GET /health HTTP/1.1\r\nHost: a\r\n\r\n".repeat(2));
    assert_eq!(String::from_utf8(twice).unwrap().matches("HTTP/1.1").count(), 1);
}

#[test]
fn an_earlier_guards_ticket_cannot_answer_for_a_later_guard() {
    let sloppy = greeter().with_guard(|arrival| {
        arrival.defer().resume(());
        Ok(Admission::Accept(()))
    });
    let host = serve(sloppy.with_guard(|arrival| {
        arrival.defer().refuse(Response::new(401));
        Ok(Admission::Defer)
    }));
    assert_eq!(status(&host, "/a"), 401);
}

#[test]
fn an_app_inside_a_route_keeps_its_own_routes_and_guards() {
    let closed = Route::new("/in/closed", Commands)
        .with_guard(|_| Ok(Admission::Refuse(Response::new(401))));
    let inner =
        App::new().with_route(closed).unwrap().with_route(Route::new("/in/open/{name}", Greeter));
    let host =
        serve(Route::new("/in/{*rest}", inner.unwrap()).with_guard(|_| Ok(Admission::Accept(()))));
    assert_eq!(received(&mut host.connect("/in/open/a").unwrap()), ["a None []"]);
    assert_eq!([status(&host, "/in/closed"), status(&host, "/in/other")], [401, 404]);
}

#[test]
fn a_route_matches_however_it_and_the_path_are_encoded() {
    let patterns = ["/café", "/th%c3%a9", "/a b", "/a/b", "/x%2Fy", "/100%", "/%7Bb%7D", "/{name}"];
    let app = patterns.iter().zip(460..).fold(App::new(), |app, (pattern, status)| {
        let refuse = move |_: &mut Arrival| Ok(Admission::Refuse(Response::new(status)));
        app.with_route(Route::new(pattern, Commands).with_guard(refuse)).unwrap()
    });
    let host = TestHost::new(app, Settings::new());
    for (path, pattern) in [
        ("/caf%C3%A9", "/café"),
        ("/%63af%c3%a9", "/café"),
        ("/th%C3%A9", "/th%c3%a9"),
        ("/a%20b", "/a b"),
        ("/%61/b", "/a/b"),
        ("/a%2Fb", "/{name}"),
        ("/x%2fy", "/x%2Fy"),
        ("/x%252Fy", "/{name}"),
        ("/100%25", "/100%"),
        ("/100%", "/100%"),
        ("/%7bb%7D", "/%7Bb%7D"),
        ("/caf%25C3%25A9", "/{name}"),
    ] {
        assert_eq!(patterns[usize::from(status(&host, path) - 460)], pattern, "{path}");
    }
    assert_eq!([status(&host, "/x/y"), status(&host, "/caf%E9")], [404, 400]);
    assert_eq!(host.http("GET", "/%61/b", &[], b"").status(), 426);
}

#[test]
fn a_parameter_is_decoded_only_once() {
    let host = serve(greeter());
    assert_eq!(received(&mut host.connect("/%2541%252F%zz").unwrap()), ["%41%2F%zz None []"]);
}

#[test]
fn of_two_spellings_of_a_pattern_the_encoded_one_serves() {
    let plain = Route::new("/é/{name}", Commands);
    let encoded = Route::new("/%C3%A9/{name}", Greeter);
    for [first, second] in [[plain.clone(), encoded.clone()], [encoded, plain]] {
        let app = App::new().with_route(first).unwrap().with_route(second.clone()).unwrap();
        assert!(app.clone().with_route(second).is_err());
        let host = TestHost::new(app, Settings::new());
        assert_eq!(received(&mut host.connect("/%C3%A9/a").unwrap()), ["a None []"]);
    }
}
