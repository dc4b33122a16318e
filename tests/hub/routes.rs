//! What a route carries besides its handler, and reaching its clients.

use crate::commands::{Commands, code, received};
use crate::logged::logged;
use keelws::app::{App, Route};
use keelws::handshake::Response;
use keelws::hub::{Admission, Arrival, Audience, Result, Settings};
use keelws::testing::TestHost;
use keelws::{CloseCode, Config};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, channel};

const PASS: Result<Admission<()>> = Ok(Admission::Accept(()));

#[derive(Debug, PartialEq)]
struct Needs(&'static str);

fn app(routes: impl IntoIterator<Item = Route>) -> App {
    routes.into_iter().try_fold(App::new(), App::with_route).unwrap()
}

/// A host, and what its observer hears, behind the name of the route.
fn observed(app: App) -> (TestHost, Receiver<String>) {
    let (tell, heard) = channel();
    let settings = Settings::new().with_observer(move |fault| {
        let name = fault.route().and_then(|it| it.name()).unwrap_or("none");
        tell.send(format!("{name}: {}", fault.error())).unwrap();
    });
    (TestHost::new(app, settings), heard)
}

fn status(host: &TestHost, target: &str) -> u16 {
    host.connect(target).map_or_else(|closed| closed.response().unwrap().status(), |_| 101)
}

#[test]
fn the_apps_guards_run_first_and_once_even_across_deferrals() {
    let (tell, order) = channel();
    let guard = |number: u8| {
        let tell = tell.clone();
        move |arrival: &mut Arrival| {
            tell.send(number)?;
            arrival.defer().resume(());
            Ok(Admission::Defer)
        }
    };
    let app = app([Route::new("/", Commands).with_guard(guard(3))]);
    let (host, _) = observed(app.with_guard(guard(1)).with_guard(guard(2)));
    assert_eq!([status(&host, "/"), status(&host, "/none")], [101, 404]);
    assert_eq!(order.try_iter().collect::<Vec<_>>(), [1, 2, 3]);
}

#[test]
fn guards_listings_and_the_observer_read_names_and_metadata() {
    let inner = app([Route::new("/admin/logs", Commands)]);
    let admin = Route::new("/admin/{*rest}", inner).with_name("admin");
    let app = app([
        admin.with_metadata(Needs("nothing")).with_metadata(Needs("root")).with_metadata(7),
        Route::new("/open", Commands),
    ]);
    let listed: Vec<_> = app.routes().map(|it| (it.info().name(), it.info().metadata())).collect();
    assert_eq!(listed, [(Some("admin"), Some(&Needs("root"))), (None, None)]);

    let (host, heard) = observed(app.with_guard(|arrival| {
        let Some(Needs(role)) = arrival.route_info().unwrap().metadata() else { return PASS };
        let given: String = arrival.query("role")?.ok_or("no role")?;
        if given == *role { PASS } else { Ok(Admission::Refuse(Response::new(403))) }
    }));
    let statuses = ["/open", "/admin/logs?role=guest", "/admin/logs"].map(|it| status(&host, it));
    assert_eq!(statuses, [101, 403, 500]);
    host.connect("/admin/logs?role=root").unwrap().send("nonsense");
    assert_eq!(heard.try_iter().collect::<Vec<_>>(), ["admin: no role", "admin: nonsense"]);
}

#[test]
fn the_clients_of_one_route_are_counted_listed_reached_and_closed() {
    let named = |pattern| Route::new(pattern, Commands).with_name("chat");
    let (host, _) = observed(app([named("/a/{room}"), named("/b"), Route::new("/c", Commands)]));
    let mut clients = ["/a/1", "/b", "/c"].map(|path| host.connect(path).unwrap());
    let handle = host.handle();
    let counts = || ["chat", "/a/{room}", "/c", "/a/1"].map(|key| handle.route_count(key));
    assert_eq!(counts(), [2, 1, 1, 0]);
    assert_eq!(handle.route_clients("chat")[1].route(), Some("/b"));
    assert!(handle.rooms().is_empty());

    // A room of the same name is another audience, also within a run of broadcasts.
    clients[2].send("join chat");
    for _ in 0..2 {
        handle.broadcast(Audience::route("chat"), "route").unwrap();
        handle.broadcast(Audience::room("chat"), "room").unwrap();
    }
    clients[2].send("route /b last");
    assert_eq!(received(&mut clients[0]), ["route", "route"]);
    assert_eq!(received(&mut clients[2]), ["true", "room", "room"]);
    assert!(received(&mut clients[1]).contains(&"last".into()));

    handle.close_many(Audience::route("chat"), CloseCode::new(4000), "").unwrap();
    assert_eq!(clients.each_mut().map(code), [Some(4000), Some(4000), None]);
    assert_eq!(counts(), [0, 0, 1, 0]);
    let mut next = host.connect("/c").unwrap();
    handle.broadcast(Audience::route("chat"), "nobody").unwrap();
    assert_eq!(next.recv(), None);
}

#[test]
fn the_list_has_the_query_headers_and_a_value_only_on_request() {
    let detailed = Route::new("/more", Commands).with_guard(|arrival| {
        arrival.list_query();
        ["X-Team", "x-team", "absent"].into_iter().for_each(|name| arrival.list_header(name));
        arrival.publish(arrival.query_all::<u8>("n")?);
        PASS
    });
    let (host, _) = observed(app([detailed, Route::new("/less", Commands)]));
    let [mut client, _other] = ["/more?n=1&x=9&%6E=2", "/less?n=1"].map(|target| {
        let request = TestHost::request(target).with_header("X-Team", "red").unwrap();
        host.connect_with(&request.with_header("Cookie", "c").unwrap(), &Config::new()).unwrap()
    });
    let [more, less] = &host.handle().clients()[..] else { panic!() };
    assert_eq!((more.query(), more.published()), (Some("n=1&x=9&%6E=2"), Some(&vec![1u8, 2])));
    assert_eq!(more.headers().collect::<Vec<_>>(), [("x-team", &b"red"[..])]);
    assert_eq!(
        (less.query(), less.headers().count(), less.published::<Vec<u8>>()),
        (None, 0, None)
    );
    assert_eq!(status(&host, "/more?n=1&n=256"), 400);

    client.send("publish away");
    let now = &host.handle().route_clients("/more")[0];
    assert_eq!((now.published(), now.query()), (Some(&"away".to_owned()), more.query()));
}

#[test]
fn a_route_changes_one_setting_and_inherits_the_rest() {
    let runs = Arc::new(AtomicUsize::new(0));
    let counted = runs.clone();
    let route = Route::new("/", Commands).with_config_change(move |config| {
        counted.fetch_add(1, Relaxed);
        config.with_max_message(4)
    });
    let config = Config::new().with_protocols(["v1"]).unwrap();
    let host = TestHost::new(app([route]), Settings::new().with_config(config.clone()));
    for _ in 0..2 {
        let mut client = host.connect_with(&TestHost::request("/"), &config).unwrap();
        assert_eq!(client.protocol().as_deref(), Some("v1"));
        client.send(b"12345");
        assert_eq!(code(&mut client), Some(1009));
    }
    assert_eq!(runs.load(Relaxed), 1);
}

#[test]
fn the_observer_hears_of_a_parameter_that_the_route_lacks() {
    let asking = |pattern| {
        Route::new(pattern, Commands).with_guard(|it| {
            it.param::<u8>("n")?;
            PASS
        })
    };
    let (host, heard) = observed(app([asking("/right/{n}"), asking("/wrong/{m}")]));
    assert_eq!([status(&host, "/right/x"), status(&host, "/wrong/1")], [400, 400]);
    let expected = "none: the route `/wrong/{m}` has no parameter `n`";
    assert_eq!(heard.try_iter().collect::<Vec<_>>(), [expected]);
}

#[test]
fn a_pattern_in_another_routers_spelling_logs_ours() {
    let warnings = logged("/old/", || {
        app(["/old/:room/*rest", "/old/a:b/é/{room}"].map(|it| Route::new(it, Commands)));
    });
    assert!(
        matches!(&warnings[..], [one] if one.ends_with("`/old/{room}/{*rest}`")),
        "{warnings:?}"
    );
}
