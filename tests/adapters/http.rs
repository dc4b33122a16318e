//! Refusals, as each adapter sends and receives them.

use crate::running::{dial, read_head};
use crate::wire::{REQUEST, request_with};
use keelws::Config;
use keelws::adapter::{Error, blocking, tokio as ws};
use keelws::handshake::{ClientRequest, Reply, Response};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(future)
}

fn unspoken_protocol() -> Reply {
    let mut reply = Reply::new();
    reply.set_protocol("unspoken").unwrap();
    reply
}

fn refuse_blocking(stream: TcpStream, config: &Config) {
    match blocking::incoming(stream, config) {
        Ok(it) if it.request().path() == "/chat" => it.refuse(&Response::new(401)),
        Ok(it) => assert!(it.accept(&unspoken_protocol()).is_err()),
        Err(_) => {}
    }
}

fn refuse_on_tokio(stream: TcpStream, config: &Config) {
    stream.set_nonblocking(true).unwrap();
    block_on(async {
        match ws::incoming(tokio::net::TcpStream::from_std(stream).unwrap(), config).await {
            Ok(it) if it.request().path() == "/chat" => it.refuse(&Response::new(401)).await,
            Ok(it) => assert!(it.accept(&unspoken_protocol()).await.is_err()),
            Err(_) => {}
        }
    });
}

#[test]
fn every_refusal_of_a_server_has_a_date_and_says_why() {
    for refuse in [refuse_blocking, refuse_on_tokio] {
        for (request, expected) in [
            (REQUEST.into(), " 401 "),
            (REQUEST.replace("/chat", "/other"), "Sec-WebSocket-Protocol"),
            (REQUEST.replace(": 13", ": 8"), " 426 "),
            (request_with("Origin: http://a"), r#"Origin "http://a", Host "example.com""#),
            (String::new(), " 408 "),
        ] {
            let patience = Duration::from_millis(if request.is_empty() { 10 } else { 60_000 });
            let config = Config::new().with_handshake_timeout(patience);
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let (mut client, mut answer) = (dial(listener.local_addr().unwrap()), String::new());
            let server = std::thread::spawn(move || refuse(listener.accept().unwrap().0, &config));
            client.write_all(request.as_bytes()).unwrap();
            client.read_to_string(&mut answer).unwrap();
            assert!(answer.contains(expected) && answer.contains("\r\nDate: "), "{answer}");
            drop(client);
            server.join().unwrap();
        }
    }
}

#[test]
fn a_client_has_the_body_of_a_refusal_whether_a_hang_up_or_a_reset_ends_it() {
    let clients: [fn(&ClientRequest) -> Option<Error>; 2] = [
        |request| blocking::connect(request, &Config::new()).err(),
        |request| block_on(ws::connect(request, &Config::new())).err(),
    ];
    for (connect, reset) in clients.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let request = ClientRequest::new(&format!("ws://{}", listener.local_addr().unwrap()));
        let server = std::thread::spawn(move || {
            let mut stream = listener.accept().unwrap().0;
            read_head(&mut stream);
            stream.write_all(b"HTTP/1.1 401 \r\n\r\n{\"error\":1}").unwrap();
            socket2::SockRef::from(&stream).set_linger(reset.then_some(Duration::ZERO)).unwrap();
        });
        match connect(&request.unwrap()) {
            Some(Error::Closed(it)) => assert_eq!(it.response().unwrap().body(), b"{\"error\":1}"),
            other => panic!("{other:?}"),
        }
        server.join().unwrap();
    }
}

#[cfg(feature = "hyper")]
#[test]
fn a_request_of_the_http_crate_gives_its_url_and_its_own_headers() {
    use keelws::handshake::InvalidInput;
    let get = || hyper::Request::get("wss://example.com:8443/feed?a=1");
    let convert = |it: hyper::http::request::Builder| ClientRequest::try_from(it.body(()).unwrap());
    let complete = get().header("Upgrade", "websocket").header("Sec-WebSocket-Key", "stale");
    let request = convert(complete.header("Cookie", "a").header("Cookie", "b")).unwrap();
    assert_eq!((request.host(), request.port(), request.is_secure()), ("example.com", 8443, true));
    let offer = request.offer(&Config::new()).unwrap();
    assert_eq!(offer.target(), "/feed?a=1");
    assert!(offer.headers().get_all("Cookie").eq([b"a", b"b"]));
    assert!(offer.headers().get_all("Sec-WebSocket-Key").map(<[u8]>::len).eq([24]));

    let protocol = convert(get().header("Sec-WebSocket-Protocol", "chat"));
    assert_eq!(protocol.unwrap_err(), InvalidInput::ReservedHeader);
    assert!(InvalidInput::ReservedHeader.to_string().contains("Config::with_protocols"));
    assert!(convert(get().method("POST")).is_err() && convert(get().uri("/feed")).is_err());
}

#[cfg(feature = "axum")]
#[test]
fn hyper_and_the_extractors_after_ours_see_the_cookies_of_http_2_in_one_field() {
    use axum::extract::FromRequestParts;
    use keelws::adapter::{axum::ws::WebSocketUpgrade, hyper::Upgrade};
    let request = || {
        let request = hyper::Request::connect("https://a/").version(hyper::Version::HTTP_2);
        let request = request.extension(hyper::ext::Protocol::from_static("websocket"));
        let request = request.extension(hyper::upgrade::on(hyper::Request::new(())));
        let request = request.header("sec-websocket-version", "13");
        request.header("cookie", "a=1").header("cookie", "b=2").body(()).unwrap()
    };
    let (mut whole, (mut parts, ())) = (request(), request().into_parts());
    let upgrade = Upgrade::new(&mut whole).unwrap();
    assert_eq!(upgrade.request().headers().get_str("Cookie"), Some("a=1; b=2"));
    drop(block_on(WebSocketUpgrade::from_request_parts(&mut parts, &())).unwrap());
    for headers in [whole.headers(), &parts.headers] {
        assert!(headers.get_all("cookie").iter().eq(["a=1; b=2"]));
    }
}
