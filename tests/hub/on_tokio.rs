//! What only the tokio host can show.

#[cfg(feature = "tls-aws-lc")]
#[path = "../support/certificates.rs"]
mod certificates;
#[cfg(feature = "redis")]
#[path = "../support/redis_server.rs"]
mod redis_server;

use crate::logged::logged;
use crate::running::*;
use crate::ways::{User, Way, listen, mount};
use crate::wire::*;
use axum::http::Extensions;
use keelws::adapter::tokio as ws;
use keelws::app::{App, Applicant, Route, Tasks};
use keelws::handshake::{ClientRequest, Response};
use keelws::hub::{Admission, Arrival, Backplane, Handler, Inlet, Peer, Result, Settings};
use keelws::server::tokio::Server;
use keelws::{CloseCode, Config, Message, Prepared};
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Shutdown, SocketAddr};
use std::rc::Rc;
use std::sync::mpsc;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufWriter};
use tokio::runtime::RuntimeFlavor;

const MOUNTED: [Way; 2] = [Way::Axum, Way::Http2];
const SOMEONE: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 7);

fn guarded(guard: impl Fn(&mut Arrival) -> Result<Admission<()>> + Send + Sync + 'static) -> App {
    App::new().with_route(Route::new("/chat", Echo).with_guard(guard)).unwrap()
}

async fn connect(address: SocketAddr) -> ws::WebSocket<ws::Socket> {
    let request = ClientRequest::new(&format!("ws://{address}/")).unwrap();
    ws::connect(&request, &Config::new()).await.unwrap()
}

#[test]
fn a_guard_sees_all_cookies_whichever_way_they_come() {
    let app = guarded(|arrival| {
        let cookies = arrival.request().headers().get("Cookie").ok_or("no cookies")?.to_vec();
        arrival.reply().add_header("seen", cookies)?;
        Ok(Admission::Accept(()))
    });
    for way in Way::ALL {
        let server = way.start(app.clone(), Settings::new());
        let (_, head) = ask(server.address, &request_with("Cookie: a=1\r\nCookie: b=2"));
        assert!(head.contains("seen: a=1; b=2\r\n"), "{way:?}: {head}");
    }
}

#[test]
fn the_answer_and_the_log_tell_what_nginx_needs() {
    let stripped = REQUEST.replace("Upgrade: websocket\r\n", "").replace(": Upgrade", ": close");
    // An app takes plain HTTP, so there the 426 is the handler's and not the engine's.
    let app = guarded(|_| Ok(Admission::Accept(())));
    for (way, has_app) in [(Way::Listener, false), (Way::Listener, true), (Way::Axum, false)] {
        for (version, named) in [("1.0", "proxy_http_version 1.1"), ("1.1", "proxy_set_header")] {
            let lines = logged(named, || {
                let server = match has_app {
                    true => way.start(app.clone(), Settings::new()),
                    false => way.start(Echo, Settings::new()),
                };
                let (mut socket, head) = ask(server.address, &stripped.replace("1.1", version));
                let mut body = Vec::new();
                while !body.ends_with(b"\n") {
                    body.push(0);
                    std::io::Read::read_exact(&mut socket, body.last_chunk_mut::<1>().unwrap())
                        .unwrap();
                }
                let body = String::from_utf8(body).unwrap();
                assert!(head.contains(" 426 ") && body.contains(named), "{way:?}: {head}{body}");
            });
            assert!(!lines.is_empty(), "{way:?} logged nothing for HTTP/{version}");
        }
    }
}

#[test]
fn admission_sees_the_extensions_and_the_address_and_middleware_sees_the_response() {
    let app = guarded(|arrival| {
        let User(name) = arrival.get::<Extensions>().and_then(Extensions::get).ok_or("no user")?;
        let seen = format!("{name} at {}", arrival.address());
        arrival.reply().add_header("seen", seen)?;
        Ok(Admission::Accept(()))
    });
    for way in MOUNTED {
        let server = way.start(app.clone(), Settings::new());
        let (mut socket, head) = ask(server.address, REQUEST);
        // Over HTTP/2 the client is the proxy.
        let port = if way == Way::Axum { socket.local_addr().unwrap().port() } else { 0 };
        let seen = format!("seen: ann at 127.0.0.1:{port}");
        assert!(
            head.contains(seen.trim_end_matches('0')) && head.contains("server: axum"),
            "{head}"
        );
        assert_echoes(&mut socket);
    }
}

#[test]
fn frames_right_behind_the_request_and_before_a_fin_are_answered() {
    for way in Way::ALL {
        let server = way.start(Echo, Settings::new());
        let mut socket = dial(server.address);
        socket.write_all(&[REQUEST.as_bytes(), &masked(0x81, b"early")].concat()).unwrap();
        assert!(read_head(&mut socket).starts_with("HTTP/1.1 101"));
        socket.write_all(&masked(0x81, b"last")).unwrap();
        socket.shutdown(Shutdown::Write).unwrap();
        assert_eq!(rest(&mut socket), [(0x81, b"early".to_vec()), (0x81, b"last".to_vec())]);
    }
}

#[test]
fn every_refusal_reaches_the_web_server_as_a_response() {
    let app = guarded(|arrival| {
        Ok(match arrival.query::<u16>("status")? {
            Some(0) => Admission::Defer,
            Some(1) => Admission::Close(CloseCode::new(4003), "no".into()),
            Some(status) => Admission::Refuse(Response::text(status, "no")),
            None => Admission::Accept(()),
        })
    });
    let config = Config::new().with_handshake_timeout(Duration::from_millis(50));
    for way in MOUNTED {
        let settings = Settings::new().with_config(config.clone()).with_max_connections(1);
        let server = way.start(app.clone(), settings.clone().with_max_connections(9));
        let asking = |status| REQUEST.replace("/chat", &format!("/chat?status={status}"));
        let ok = if way == Way::Http2 { "403" } else { "200" };
        for (asked, given) in [(0, "503"), (401, "401"), (101, "500"), (200, ok)] {
            assert_eq!(&ask(server.address, &asking(asked)).1[9..12], given);
        }
        let (mut socket, _) = ask(server.address, &asking(1));
        assert_eq!(close_code(&read_frame(&mut socket).unwrap()), 4003);
        drop((socket, server));

        let server = way.start(app.clone(), settings);
        let _seated = open(server.address, "/chat");
        assert_eq!(&ask(server.address, REQUEST).1[9..12], "503");
    }
}

#[test]
fn the_log_has_the_address_of_a_refused_client() {
    let app = guarded(|_| Ok(Admission::Refuse(Response::text(401, "who goes there"))));
    for way in Way::ALL {
        let server = way.start(app.clone(), Settings::new());
        let lines = logged("who goes there", || drop(ask(server.address, REQUEST)));
        assert!(matches!(&lines[..], [one] if one.contains(" from 127.0.0.1:")), "{lines:?}");
    }
}

#[test]
fn a_shutdown_flushes_the_backplane_last() {
    struct Calls(mpsc::Sender<&'static str>);

    impl Backplane for Calls {
        fn start(&self, _: Inlet) {}

        fn subscribe(&self, _: &str) {}

        fn unsubscribe(&self, _: &str) {
            self.0.send("unsubscribe").unwrap();
        }

        fn publish(&self, _: Option<&str>, _: &Prepared) {}

        fn flush(&self, _: Duration) {
            self.0.send("flush").unwrap();
        }
    }

    for way in Way::ALL {
        let (sender, calls) = mpsc::channel();
        let server = way.start(Lobby, Settings::new().with_backplane(Calls(sender)));
        let socket = server.raw();
        eventually(|| server.handle.member_count("r") == 1);
        server.handle.shutdown();
        drop((socket, server));
        assert_eq!(calls.try_iter().collect::<Vec<_>>(), ["unsubscribe", "flush"]);
    }
}

#[test]
fn an_async_handler_awaits_in_admission_and_is_cancelled_if_its_client_leaves_meanwhile() {
    let (runtime, (sender, vigils)) = (tokio::runtime::Runtime::new().unwrap(), mpsc::channel());
    let tasks = Tasks::new(runtime.handle().clone(), move |applicant: Applicant| {
        let (alive, vigil) = mpsc::channel::<()>();
        sender.send(vigil).unwrap();
        async move {
            let _alive = alive;
            tokio::time::sleep(Duration::from_millis(applicant.query("wait")?.unwrap_or(1))).await;
            let peer = applicant.accept();
            while let Some(message) = peer.recv().await {
                peer.send(message).await?;
            }
            Ok(())
        }
    });
    let settings = Settings::new().with_config(Config::new().with_handshake_timeout(2 * PATIENCE));
    for way in Way::ALL {
        let server = way.start(tasks.clone(), settings.clone());
        let mut socket = dial(server.address);
        socket.write_all(REQUEST.replace("/chat", "/?wait=100000").as_bytes()).unwrap();
        let vigil = vigils.recv_timeout(PATIENCE).unwrap();
        drop(socket);
        assert_eq!(vigil.recv_timeout(PATIENCE), Err(mpsc::RecvTimeoutError::Disconnected));
        assert_echoes(&mut server.raw());
        vigils.recv().unwrap();
    }
}

#[tokio::test]
async fn a_shutdown_sends_1001_refuses_the_rest_and_ends_with_the_last_close() {
    let ((own, own_address), (web, web_address)) = (listen().await, listen().await);
    let config = Config::new().with_close_timeout(PATIENCE).with_handshake_timeout(PATIENCE);
    let server =
        Server::new(Settings::new().with_config(config).with_threads(2)).with_listener(own);
    mount(&server, web);
    let (sender, mut tickets) = tokio::sync::mpsc::unbounded_channel();
    let app =
        guarded(move |arrival| Ok(sender.send(arrival.defer()).map(|()| Admission::Defer)?));
    let (stop, app) = (server.stopper(), app.with_route(Route::new("/", Echo)).unwrap());
    let running = tokio::spawn(server.run_pinned(app));
    let status = |request: &'static str| {
        tokio::task::spawn_blocking(move || ask(web_address, request).1[9..12].to_owned())
    };
    assert_eq!(status("GET / HTTP/1.1\r\nHost: h\r\n\r\n").await.unwrap(), "426");
    let (clients, waiting) =
        ([connect(own_address).await, connect(web_address).await], status(REQUEST));
    let _ticket = tickets.recv().await.unwrap();

    stop();
    assert_eq!(waiting.await.unwrap(), "503");
    for mut client in clients {
        assert!(!running.is_finished());
        assert_eq!(client.recv().await.unwrap(), None);
        assert_eq!(client.closed().unwrap().code(), CloseCode::GOING_AWAY);
    }
    running.await.unwrap().unwrap();
    assert_eq!(status(REQUEST).await.unwrap(), "503");
}

#[tokio::test]
async fn a_peer_that_never_pauses_lets_other_tasks_run_after_each_turn() {
    let server = Server::new(Settings::new());
    // Eight of these bytes are a masked frame.
    let flood = REQUEST.as_bytes().chain(tokio::io::repeat(0x82));
    server.service().add_stream(tokio::io::join(flood, tokio::io::sink()), SOMEONE);
    let handle = server.handle();
    tokio::spawn(server.run(Echo));
    let (listener, address) = listen().await;
    let client = std::net::TcpStream::connect(address).unwrap();
    let (mut socket, _) = listener.accept().await.unwrap();
    while handle.counters().messages_received == 0 {
        tokio::task::yield_now().await;
    }
    for _ in 0..3 {
        let before = handle.counters().bytes_received;
        let (read, ()) = tokio::join!(biased; socket.read_u8(), async {
            (&client).write_all(&[1]).unwrap();
        });
        // A task that only woke itself would get 61 turns before the runtime looked at a socket.
        assert!(read.unwrap() == 1 && handle.counters().bytes_received - before <= 8 * (256 << 10));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_pinned_worker_keeps_states_that_are_not_send_and_spawns_on_the_callers_runtime() {
    #[derive(Clone)]
    struct Spawner;

    impl Handler for Spawner {
        type State = Rc<str>;

        fn admit(&mut self, _: &mut Arrival) -> Result<Admission<Rc<str>>> {
            Ok(Admission::Accept("on".into()))
        }

        fn message(&mut self, peer: &mut Peer, word: &mut Rc<str>, _: Message) -> Result {
            let (handle, id, word) = (peer.handle().clone(), peer.id(), word.to_string());
            tokio::spawn(async move {
                let flavor = tokio::runtime::Handle::current().runtime_flavor();
                handle.send(id, format!("{word} {flavor:?}"))
            });
            Ok(())
        }
    }

    let (listener, address) = listen().await;
    let running =
        tokio::spawn(Server::new(Settings::new()).with_listener(listener).run_pinned(Spawner));
    let mut client = connect(address).await;
    client.send("where?").await.unwrap();
    let expected = format!("on {:?}", RuntimeFlavor::MultiThread);
    assert_eq!(client.recv().await.unwrap(), Some(expected.into()));
    running.abort();
    assert_eq!(client.recv().await.unwrap(), None);
    assert_eq!(client.closed().unwrap().code(), CloseCode::GOING_AWAY);
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_buffers_is_flushed_before_it_is_dropped_and_timers_follow_the_runtime() {
    let server = Server::new(Settings::new());
    let service = server.service();
    tokio::spawn(server.run(Echo));
    for says_goodbye in [true, false] {
        let (mut near, far) = tokio::io::duplex(64);
        service.add_stream(BufWriter::new(far), SOMEONE);
        let payload = noise(3000);
        near.write_all(&[REQUEST.as_bytes(), &masked(0x82, &payload)].concat()).await.unwrap();
        if says_goodbye {
            near.shutdown().await.unwrap();
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
        let mut answer = Vec::new();
        near.read_to_end(&mut answer).await.unwrap();
        let mut answer = &answer[..];
        assert!(read_head(&mut answer).starts_with("HTTP/1.1 101"));
        let frames = frames(answer);
        let firsts: Vec<_> = frames.iter().map(|frame| frame.0).collect();
        assert_eq!(firsts, if says_goodbye { &[0x82][..] } else { &[0x82, 0x89, 0x88] });
        assert!(frames[0].1 == payload);
    }
}

#[cfg(feature = "tls-aws-lc")]
#[tokio::test]
async fn its_own_listener_serves_tls_to_a_peer_that_reads_late() {
    use keelws::tls;
    use std::io::Read;

    let (files, (listener, address)) = (certificates::Certificates::new(), listen().await);
    let config = tls::server_config(files.path("chain.pem"), files.path("key.pem"), None).unwrap();
    let trust = tls::client_config(Some(&files.path("ca.pem")), None).unwrap();
    let settings = Settings::new().with_threads(2).with_config(Config::new().with_heartbeat(None));
    tokio::spawn(Server::new(settings).with_listener(listener).with_tls(config).run(Echo));
    let converse = move |_| {
        let tls = rustls::ClientConnection::new(trust.clone(), "127.0.0.1".try_into().unwrap());
        let mut client = rustls::StreamOwned::new(tls.unwrap(), dial(address));
        client.write_all(REQUEST.as_bytes()).unwrap();
        assert!(read_head(&mut client).starts_with("HTTP/1.1 101"));
        for payload in [5, 20_000, 12 << 20].map(noise) {
            client.write_all(&masked(0x82, &payload)).unwrap();
            client.sock.peek(&mut [0]).unwrap();
            std::thread::sleep(Duration::from_millis(30));
            assert!(read_frame(&mut client).unwrap().1 == payload);
        }
        client.write_all(&masked_hex("88 02 03 e8")).unwrap();
        assert_eq!(close_code(&read_frame(&mut client).unwrap()), 1000);
        assert_eq!(client.read(&mut [0]).unwrap(), 0);
    };
    tokio::task::spawn_blocking(|| (0..2).for_each(converse)).await.unwrap();
}

#[cfg(feature = "redis")]
#[test]
#[ignore = "needs redis-server"]
fn a_room_on_axum_and_one_on_mio_are_joined_by_redis() {
    use keelws::app::{Redis, RedisOptions};

    let redis = redis_server::RedisServer::start();
    let node = || {
        Settings::new().with_backplane(
            Redis::connect(&redis.url(), RedisOptions::new().with_prefix("t:")).unwrap(),
        )
    };
    let servers = [Way::Axum.start(Lobby, node()), Running::start(Lobby, node())];
    let mut sockets = servers.each_ref().map(Running::raw);
    eventually(|| redis.subscribers("t:room:r") == 2);
    for _ in 0..2 {
        sockets[0].write_all(&masked(0x81, b"across")).unwrap();
        assert_eq!(read_frame(&mut sockets[1]).unwrap(), (0x81, b"across".to_vec()));
        sockets.reverse();
    }
}
