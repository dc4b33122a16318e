//! The ways to run the hub on tokio, each behind a loopback port that speaks HTTP/1.1.

use crate::running::Running;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use axum::serve::ListenerExt;
use axum::{Extension, Router, http::StatusCode, middleware};
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use keelws::hub::{Handler, Settings};
use keelws::server::tokio::Server;
use std::net::SocketAddr;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Builder;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    /// One worker, in the future of a current-thread runtime.
    Listener,
    /// Three pinned workers, from a task of a multi-thread runtime.
    PinnedListener,
    /// One worker in the future and one pinned, on a multi-thread runtime.
    Axum,
    /// The same on a current-thread runtime, behind a proxy that speaks HTTP/2 to it.
    Http2,
}

/// What a middleware leaves in each request.
#[derive(Clone)]
pub struct User(pub &'static str);

impl Way {
    pub const ALL: [Self; 4] = [Self::Listener, Self::PinnedListener, Self::Axum, Self::Http2];

    pub fn start(
        self,
        handler: impl Handler + Clone + Send + 'static,
        settings: Settings,
    ) -> Running {
        let (mut builder, workers) = match self {
            Self::Listener => (Builder::new_current_thread(), 1),
            Self::PinnedListener => (Builder::new_multi_thread(), 3),
            Self::Axum => (Builder::new_multi_thread(), 2),
            Self::Http2 => (Builder::new_current_thread(), 2),
        };
        let runtime = builder.worker_threads(2).enable_all().build().unwrap();
        let (listener, address) = runtime.block_on(listen());
        let server = Server::new(settings.with_threads(workers));
        let handle = server.handle();
        let run = async move || match self {
            Self::Listener => server.with_listener(listener).run(handler).await,
            Self::PinnedListener => {
                tokio::spawn(server.with_listener(listener).run_pinned(handler)).await?
            }
            Self::Axum => {
                mount(&server, listener);
                server.run(handler).await
            }
            Self::Http2 => {
                let (inner, address) = listen().await;
                mount(&server, inner);
                let proxy = Router::new().fallback(forward).with_state(address);
                let listener = listener.tap_io(|it| it.set_nodelay(true).unwrap());
                tokio::spawn(axum::serve(listener, proxy).into_future());
                server.run(handler).await
            }
        };
        Running::on_thread(address, handle, move || runtime.block_on(run()))
    }
}

pub async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

pub fn mount(server: &Server, listener: TcpListener) {
    let sign = async |mut response: Response| {
        response.headers_mut().insert("server", "axum".parse().unwrap());
        response
    };
    let router = Router::new()
        .fallback_service(server.service())
        .layer(Extension(User("ann")))
        .layer(middleware::map_response(sign))
        .into_make_service_with_connect_info::<SocketAddr>();
    let listener = listener.tap_io(|it| it.set_nodelay(true).unwrap());
    tokio::spawn(axum::serve(listener, router).into_future());
}

/// Turns an upgrade into the `CONNECT` of RFC 8441.
async fn forward(State(server): State<SocketAddr>, mut request: Request) -> Response {
    let socket = TcpStream::connect(server).await.unwrap();
    socket.set_nodelay(true).unwrap();
    let (mut sender, connection) =
        http2::handshake(TokioExecutor::new(), TokioIo::new(socket)).await.unwrap();
    tokio::spawn(connection);
    let mut headers = request.headers().clone();
    let [host, key, ..] = ["host", "sec-websocket-key", "upgrade", "connection"]
        .map(|it| headers.remove(it).unwrap());
    let mut tunnel =
        Request::connect(format!("http://{}{}", host.to_str().unwrap(), request.uri()))
            .extension(hyper::ext::Protocol::from_static("websocket"))
            .body(String::new())
            .unwrap();
    *tunnel.headers_mut() = headers;
    let mut response = sender.send_request(tunnel).await.unwrap();
    if !response.status().is_success() {
        return response.into_response();
    }
    let (near, far) = (hyper::upgrade::on(&mut request), hyper::upgrade::on(&mut response));
    tokio::spawn(async move {
        let [mut near, mut far] = [near.await.ok()?, far.await.ok()?].map(TokioIo::new);
        tokio::io::copy_bidirectional(&mut near, &mut far).await.ok()
    });
    let accept = tungstenite::handshake::derive_accept_key(key.as_bytes());
    let own =
        [("upgrade", "websocket"), ("connection", "upgrade"), ("sec-websocket-accept", &accept)];
    (StatusCode::SWITCHING_PROTOCOLS, response.headers().clone(), own).into_response()
}
