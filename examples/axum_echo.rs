//! An echo route beside a plain one, under middleware, over HTTP/1.1 and HTTP/2:
//! `cargo run --example axum_echo --features axum [ADDR]`.

use axum::extract::State;
use axum::response::Response;
use axum::routing::{any, get};
use axum::serve::ListenerExt;
use axum::{Router, middleware};
use keelws::Config;
use keelws::adapter::{Result, axum::Upgrade};
use tokio::net::TcpListener;

async fn echo(State(config): State<Config>, upgrade: Upgrade) -> Response {
    upgrade.on_upgrade(&config, |mut socket| async move {
        while let Ok(Some(message)) = socket.recv().await {
            _ = socket.feed(message).await;
        }
    })
}

async fn sign(mut response: Response) -> Response {
    response.headers_mut().insert("server", axum::http::HeaderValue::from_static("axum"));
    response
}

async fn serve(listener: TcpListener) -> Result {
    let app = Router::new()
        .route("/", get("connect to /echo\n"))
        .route("/echo", any(echo))
        .layer(middleware::map_response(sign))
        .with_state(Config::new());
    Ok(axum::serve(listener.tap_io(|stream| _ = stream.set_nodelay(true)), app).await?)
}

#[tokio::main]
async fn main() -> Result {
    let listener =
        TcpListener::bind(std::env::args().nth(1).unwrap_or("127.0.0.1:9001".into())).await?;
    println!("listening on ws://{}/echo", listener.local_addr()?);
    serve(listener).await
}

#[cfg(test)]
#[path = "../tests/support/web.rs"]
mod web;

#[tokio::test]
async fn it_echoes_over_both_versions_of_http_and_under_the_middleware() {
    let accepted = web::check_echo_route(serve).await;
    assert_eq!(accepted.headers().get_str("server"), Some("axum"));
}
