//! The servers that run on tokio. Each writes only when no more input is ready.

use crate::corked::{CORK, Corked};
use crate::workloads::Traffic;
use futures_util::{FutureExt, SinkExt, StreamExt};
use keelws::hub::Result;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{spawn, unconstrained};
use tungstenite::protocol::WebSocketConfig;

pub const PEERS: [&str; 4] = ["tungstenite", "fastwebsockets", "tokio-websockets", "sockudo-ws"];

trait Transport: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Transport for T {}

macro_rules! echo_in_batches {
    ($socket:expr) => {{
        let mut socket = $socket;
        loop {
            let message = match socket.next().now_or_never() {
                Some(ready) => ready,
                None => {
                    SinkExt::flush(&mut socket).await?;
                    socket.next().await
                }
            };
            let Some(message) = message.transpose()? else { return Result::Ok(()) };
            if message.is_text() || message.is_binary() {
                socket.feed(message).await?;
            }
        }
    }};
}

pub async fn serve(name: &str, listener: std::net::TcpListener, traffic: Traffic) -> Result {
    listener.set_nonblocking(true)?;
    let (listener, config) = (TcpListener::from_std(listener)?, keelws::Config::new());
    let corks = traffic.messages > 1;
    loop {
        let stream = listener.accept().await?.0;
        stream.set_nodelay(true)?;
        match name {
            "keelws-tokio" => spawn(keelws_tokio(stream, config.clone())),
            "tungstenite" => spawn(tungstenite(stream, traffic.len)),
            "tokio-websockets" if corks => spawn(tokio_websockets(Corked::new(stream))),
            "tokio-websockets" => spawn(tokio_websockets(stream)),
            "fastwebsockets" if corks => spawn(unconstrained(fastwebsockets(Corked::new(stream)))),
            "fastwebsockets" => spawn(unconstrained(fastwebsockets(stream))),
            "sockudo-ws" => spawn(sockudo(stream)),
            _ => panic!("no server is named {name}"),
        };
    }
}

async fn keelws_tokio(stream: TcpStream, config: keelws::Config) -> Result {
    let mut socket = Box::pin(keelws::adapter::tokio::accept(stream, &config)).await?;
    while let Some(message) = socket.recv().await? {
        socket.feed(message).await?;
    }
    Ok(())
}

/// It zeroes its buffer before each read, so that is no larger than it need be.
async fn tungstenite(stream: TcpStream, len: usize) -> Result {
    let config = WebSocketConfig::default().read_buffer_size((len + 1024).min(128 << 10));
    echo_in_batches!(
        Box::pin(tokio_tungstenite::accept_async_with_config(stream, Some(config))).await?
    )
}

async fn tokio_websockets(stream: impl Transport) -> Result {
    let config = tokio_websockets::Config::default().flush_threshold(CORK);
    echo_in_batches!(
        Box::pin(tokio_websockets::ServerBuilder::new().config(config).accept(stream)).await?.1
    )
}

async fn sockudo(stream: TcpStream) -> Result {
    let config = sockudo_ws::Config::builder().write_buffer_size(CORK).build();
    echo_in_batches!(sockudo_ws::WebSocketStream::server(upgraded(stream).await?, config))
}

async fn fastwebsockets(stream: impl Transport) -> Result {
    use fastwebsockets::{FragmentCollector, OpCode, Role, WebSocket};
    let mut socket =
        FragmentCollector::new(WebSocket::after_handshake(upgraded(stream).await?, Role::Server));
    while let frame = socket.read_frame().await?
        && frame.opcode != OpCode::Close
    {
        socket.write_frame(frame).await?;
    }
    Ok(())
}

/// The handshake, for the peers that leave it to an HTTP stack.
async fn upgraded<T: Transport>(mut stream: T) -> Result<T> {
    let mut head = Vec::with_capacity(512);
    while !head.ends_with(b"\r\n\r\n") && stream.read_buf(&mut head).await? > 0 {}
    let key = sockudo_ws::handshake::parse_request(&head)?.ok_or("no request")?.0.key;
    let accept = sockudo_ws::handshake::generate_accept_key(key);
    stream.write_all(&sockudo_ws::handshake::build_response(&accept, None, None)).await?;
    Ok(stream)
}
