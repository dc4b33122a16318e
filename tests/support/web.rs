//! The checks that the hyper and axum examples share.

use hyper::{Method, Request, ext::Protocol};
use hyper_util::rt::{TokioExecutor, TokioIo};
use keelws::adapter::{Error, Result, tokio as ws};
use keelws::handshake::{Agreement, ClientRequest, Response};
use keelws::{CloseCode, Config, Role};
use tokio::net::{TcpListener, TcpStream};

/// Returns the 101.
pub async fn check_echo_route<F>(serve: impl FnOnce(TcpListener) -> F) -> Response
where
    F: Future<Output = Result> + Send + 'static,
{
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(serve(listener));
    let config = Config::new();

    let request = ClientRequest::new(&format!("ws://{address}/echo")).unwrap();
    let socket = ws::connect(&request, &config).await.unwrap();
    let accepted = socket.response().unwrap().clone();
    converse(socket).await;
    let foreign = request.with_header("Origin", "https://elsewhere.example").unwrap();
    let Err(Error::Closed(refused)) = ws::connect(&foreign, &config).await else {
        panic!("let in")
    };
    assert_eq!(refused.response().unwrap().status(), 403);
    let body = String::from_utf8_lossy(refused.response().unwrap().body());
    assert!(body.contains("elsewhere.example") && body.contains(&address.to_string()), "{body}");

    let stream = TokioIo::new(TcpStream::connect(address).await.unwrap());
    let (mut http1, connection) = hyper::client::conn::http1::handshake(stream).await.unwrap();
    tokio::spawn(connection);
    let plain = Request::get("/echo").header("host", "a").body(String::new()).unwrap();
    let answer = http1.send_request(plain).await.unwrap();
    assert!(answer.status() == 426 && answer.headers().contains_key("date"));
    assert_eq!(["upgrade", "connection"].map(|it| &answer.headers()[it]), ["websocket", "Upgrade"]);

    let stream = TokioIo::new(TcpStream::connect(address).await.unwrap());
    let (mut http2, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), stream).await.unwrap();
    tokio::spawn(connection);
    for (path, status) in [("/", 200), ("/echo", 426)] {
        let plain = Request::get(format!("http://{address}{path}")).body(String::new()).unwrap();
        assert_eq!(http2.send_request(plain).await.unwrap().status(), status);
    }
    for (origin, status) in
        [(format!("http://{address}"), 200), ("http://elsewhere.example".into(), 403)]
    {
        let tunnel = Request::builder()
            .method(Method::CONNECT)
            .uri(format!("http://{address}/echo"))
            .extension(Protocol::from_static("websocket"))
            .header("sec-websocket-version", "13")
            .header("origin", origin);
        let response = http2.send_request(tunnel.body(String::new()).unwrap()).await.unwrap();
        assert_eq!(response.status(), status);
        if status == 200 {
            let stream = TokioIo::new(hyper::upgrade::on(response).await.unwrap());
            converse(ws::WebSocket::open(
                stream,
                Agreement::new(Role::Client, &config).unwrap(),
                &[],
            ))
            .await;
        }
    }
    accepted
}

async fn converse(mut socket: ws::WebSocket<impl ws::Stream>) {
    for message in ["hello".into(), "long".repeat(500_000)] {
        socket.send(&message).await.unwrap();
        assert!(socket.recv().await.unwrap() == Some(message.into()));
    }
    socket.close(CloseCode::new(4000), "").await.unwrap();
    assert_eq!(socket.recv().await.unwrap(), None);
    assert_eq!(socket.closed().unwrap().code(), CloseCode::new(4000));
}
