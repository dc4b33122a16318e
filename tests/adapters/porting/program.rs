//! An axum program that uses every part of `ws`, whichever module has that name.

use super::ws::rejection::WebSocketUpgradeRejection as Rejection;
use super::ws::{
    CloseCode, CloseFrame, Message, Utf8Bytes, WebSocket, WebSocketUpgrade, close_code,
};
use axum::Router;
use axum::body::Bytes;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use futures_util::stream::FusedStream;
use futures_util::{SinkExt, StreamExt};
use std::sync::mpsc::Sender;

const GREETING: Utf8Bytes = Utf8Bytes::from_static("hello");

/// `log` gets a line for each item that `/log` receives.
pub fn app(log: Sender<String>) -> Router {
    Router::new()
        .route("/log", any(logging))
        .route("/forward", any(forward))
        .route("/protocol", any(protocol))
        .route("/small", any(small))
        .route("/why", any(why))
        .with_state(log)
}

async fn logging(upgrade: WebSocketUpgrade, State(log): State<Sender<String>>) -> Response {
    let upgrade = upgrade.on_failed_upgrade(|error: axum::Error| panic!("{error}"));
    upgrade.on_upgrade(|mut socket: WebSocket| async move {
        while let Some(item) = socket.recv().await {
            let line = match item {
                Ok(Message::Text(text)) => {
                    obey(&mut socket, &text).await.unwrap();
                    format!("text {text}")
                }
                Ok(Message::Binary(bytes)) => format!("binary {bytes:?}"),
                Ok(Message::Ping(bytes)) => format!("ping {bytes:?}"),
                Ok(Message::Pong(bytes)) => format!("pong {bytes:?}"),
                Ok(Message::Close(Some(it))) => format!("close {} {}", it.code, it.reason),
                Ok(Message::Close(None)) => "close".into(),
                Err(_) => "error".into(),
            };
            log.send(line).unwrap();
        }
        let late = socket.send("late".into()).await;
        _ = log.send(format!("end {} {}", socket.is_terminated(), late.is_err()));
    })
}

async fn obey(socket: &mut WebSocket, order: &Utf8Bytes) -> Result<(), axum::Error> {
    let code: CloseCode = close_code::POLICY;
    let answer = match order.as_str() {
        "ping" => Message::Ping(Bytes::new()),
        "pong" => Message::Pong("p".into()),
        "close" => Message::Close(Some(CloseFrame { code, reason: "rules".into() })),
        _ => Message::Text(GREETING),
    };
    socket.send(answer).await
}

async fn forward(upgrade: WebSocketUpgrade) -> impl IntoResponse {
    upgrade.on_upgrade(|socket| async {
        let (mut sink, mut stream) = socket.split();
        let (queue, mut queued) = tokio::sync::mpsc::unbounded_channel();
        tokio::spawn(async move {
            while let Some(Ok(message @ (Message::Text(_) | Message::Binary(_)))) =
                stream.next().await
            {
                queue.send(message).unwrap();
            }
        });
        while let Some(message) = queued.recv().await {
            sink.send(message).await.unwrap();
        }
        _ = sink.close().await;
    })
}

async fn protocol(upgrade: WebSocketUpgrade) -> Response {
    let mut upgrade = upgrade.protocols(["b", "a"]);
    let offers: Vec<_> = upgrade.requested_protocols().cloned().collect();
    if let (None, Some(first)) = (upgrade.selected_protocol(), offers.first()) {
        upgrade.set_selected_protocol(first.clone());
    }
    upgrade.on_upgrade(|mut socket| async move {
        let report = format!("{:?} of {offers:?}", socket.protocol());
        socket.send(Message::text(report)).await.unwrap();
    })
}

async fn small(upgrade: WebSocketUpgrade) -> Response {
    let upgrade = upgrade.read_buffer_size(1024).write_buffer_size(0).max_write_buffer_size(4096);
    let upgrade = upgrade.max_frame_size(10).max_message_size(10).accept_unmasked_frames(false);
    upgrade.on_upgrade(|mut socket| async move {
        while let Some(Ok(message)) = socket.next().await {
            socket.send(Message::binary(message.into_data().repeat(10))).await.unwrap();
        }
    })
}

async fn why(upgrade: Result<WebSocketUpgrade, Rejection>) -> Response {
    let rejection = upgrade.unwrap_err();
    assert!(rejection.status().is_client_error() && !rejection.body_text().is_empty());
    let name = match &rejection {
        Rejection::MethodNotGet(_) => "method",
        Rejection::InvalidConnectionHeader(_) => "connection",
        Rejection::InvalidUpgradeHeader(_) => "upgrade",
        Rejection::InvalidWebSocketVersionHeader(_) => "version",
        Rejection::WebSocketKeyHeaderMissing(_) => "key",
        _ => "other",
    };
    ([("why", name)], rejection).into_response()
}

#[test]
fn messages_convert() {
    let close = Message::Close(Some(CloseFrame { code: close_code::AWAY, reason: GREETING }));
    let hellos = [
        Message::from("hello"),
        Message::from(String::from("hello")),
        Message::Text((&String::from("hello")).into()),
        Message::from(&b"hello"[..]),
        Message::from(b"hello".to_vec()),
        Message::from(Bytes::from("hello")),
        Message::Ping("hello".into()),
        close,
    ];
    assert!(hellos[0] == hellos[2] && hellos[3] == hellos[5] && hellos[0] != hellos[3]);
    for message in hellos {
        assert_eq!(message.to_text().unwrap(), "hello");
        assert_eq!(message.clone().into_text().unwrap(), "hello");
        assert_eq!(message.clone().into_data(), Bytes::from(GREETING));
        assert_eq!(Vec::from(message), b"hello");
    }
    assert_eq!(Message::Close(None).into_text().unwrap(), Utf8Bytes::default());
    assert!(Message::binary(vec![0xff]).to_text().is_err());
    assert!(Utf8Bytes::try_from(vec![0xff]).is_err());
    assert_eq!(Utf8Bytes::try_from(Bytes::from("hello")).unwrap().len(), 5);

    use close_code::*;
    let codes = [NORMAL, AWAY, PROTOCOL, UNSUPPORTED, 1004, STATUS, ABNORMAL, INVALID, POLICY];
    assert!(codes.into_iter().chain([SIZE, EXTENSION, ERROR, RESTART, AGAIN]).eq(1000..=1013));
}
