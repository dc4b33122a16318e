//! One thread of each server. Peers that can gather writes flush only when no input is ready.

use futures_util::{FutureExt, SinkExt, StreamExt};
use keelws::hub::{Admission, Arrival, Audience, Handler, Peer, Result, Settings};
use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::fd::AsRawFd;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub const PEERS: [&str; 4] = ["tungstenite", "fastwebsockets", "tokio-websockets", "sockudo-ws"];

/// `manner` is `relay`, or the length of one round of an echo's input.
pub fn serve(name: &str, manner: &str) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    socket2::SockRef::from(&listener).listen(4096).unwrap();
    println!("{}", listener.local_addr().unwrap());
    match name {
        "floor" => floor(&listener, manner.parse().ok()),
        "keelws" => {
            let server = keelws::server::Server::from_listener(listener, Settings::new()).unwrap();
            if manner == "relay" { server.run(Relay) } else { server.run(Echo) }.unwrap();
        }
        _ => {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.unwrap().block_on(on_tokio(name, listener)).unwrap();
        }
    }
}

#[derive(Clone)]
struct Echo;

impl Handler for Echo {
    type State = ();

    fn admit(&mut self, _: &mut Arrival) -> Result<Admission<()>> {
        Ok(Admission::Accept(()))
    }

    #[inline(always)]
    fn message(&mut self, peer: &mut Peer, _: &mut (), message: keelws::Message) -> Result {
        Ok(peer.send(message)?)
    }
}

#[derive(Clone)]
struct Relay;

impl Handler for Relay {
    type State = ();

    fn admit(&mut self, _: &mut Arrival) -> Result<Admission<()>> {
        Ok(Admission::Accept(()))
    }

    fn open(&mut self, peer: &mut Peer, _: &mut ()) -> Result {
        peer.join("room");
        Ok(())
    }

    fn message(&mut self, peer: &mut Peer, _: &mut (), message: keelws::Message) -> Result {
        Ok(peer.broadcast(Audience::room("room").except(peer.id()), message)?)
    }
}

/// A level-triggered epoll loop that copies bytes and does no WebSocket work. It waits for all of
/// a large input, which is the cheapest way to echo it.
#[allow(unsafe_code)]
fn floor(listener: &TcpListener, echo_len: Option<usize>) {
    // SAFETY: the call takes no pointer.
    let epoll = unsafe { libc::epoll_create1(0) };
    let watch = |descriptor: i32| {
        let mut event = libc::epoll_event { events: libc::EPOLLIN as u32, u64: descriptor as u64 };
        // SAFETY: the call reads one event.
        assert_eq!(unsafe { libc::epoll_ctl(epoll, libc::EPOLL_CTL_ADD, descriptor, &mut event) }, 0);
    };
    watch(listener.as_raw_fd());
    let (mut events, mut buffer) = ([libc::epoll_event { events: 0, u64: 0 }; 1024], vec![0; 2 << 20]);
    let mut sockets: Vec<Option<std::net::TcpStream>> = (0..20_000).map(|_| None).collect();
    let mut end = 0;
    loop {
        // SAFETY: the call writes at most as many events as the array holds.
        let count = unsafe { libc::epoll_wait(epoll, events.as_mut_ptr(), 1024, -1) };
        for from in events[..count.max(0) as usize].iter().map(|event| event.u64 as usize) {
            let Some(mut socket) = sockets[from].as_ref() else {
                let mut socket = listener.accept().unwrap().0;
                socket.set_nodelay(true).unwrap();
                assert!(socket.read(&mut buffer).unwrap() > 0);
                socket.write_all(b"HTTP/1.1 101 Switching Protocols\r\n\r\n").unwrap();
                let descriptor = socket.as_raw_fd();
                watch(descriptor);
                (sockets[descriptor as usize], end) = (Some(socket), end.max(descriptor as usize + 1));
                continue;
            };
            let len = match echo_len.filter(|&len| len > 1 << 19) {
                // SAFETY: the buffer is longer than any workload's input.
                Some(len) => unsafe { libc::recv(from as i32, buffer.as_mut_ptr().cast(), len, libc::MSG_WAITALL).max(0) as usize },
                None => socket.read(&mut buffer).unwrap_or(0),
            };
            if len == 0 {
                sockets[from] = None;
            } else if echo_len.is_some() {
                let _ = socket.write_all(&buffer[..len]);
            } else {
                for mut other in sockets[..end].iter().flatten().filter(|it| it.as_raw_fd() as usize != from) {
                    let _ = other.write_all(&buffer[..len]);
                }
            }
        }
    }
}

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

async fn on_tokio(name: &str, listener: TcpListener) -> Result {
    listener.set_nonblocking(true)?;
    let (listener, config) = (tokio::net::TcpListener::from_std(listener)?, keelws::Config::new());
    loop {
        let stream = listener.accept().await?.0;
        stream.set_nodelay(true)?;
        match name {
            "keelws-tokio" => tokio::spawn(keelws_tokio(stream, config.clone())),
            "tungstenite" => tokio::spawn(async { echo_in_batches!(Box::pin(tokio_tungstenite::accept_async(stream)).await?) }),
            "tokio-websockets" => tokio::spawn(async {
                echo_in_batches!(Box::pin(tokio_websockets::ServerBuilder::new().accept(stream)).await?.1)
            }),
            "sockudo-ws" => tokio::spawn(async {
                echo_in_batches!(sockudo_ws::WebSocketStream::server(upgraded(stream).await?, Default::default()))
            }),
            _ => tokio::spawn(tokio::task::unconstrained(fastwebsockets(stream))),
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

async fn fastwebsockets(stream: TcpStream) -> Result {
    use fastwebsockets::{FragmentCollector, OpCode, Role, WebSocket};
    let mut socket = FragmentCollector::new(WebSocket::after_handshake(upgraded(stream).await?, Role::Server));
    while let frame = socket.read_frame().await?
        && frame.opcode != OpCode::Close
    {
        socket.write_frame(frame).await?;
    }
    Ok(())
}

/// The handshake, for the peers that leave it to an HTTP stack.
async fn upgraded(mut stream: TcpStream) -> Result<TcpStream> {
    let mut head = Vec::with_capacity(512);
    while !head.ends_with(b"\r\n\r\n") && stream.read_buf(&mut head).await? > 0 {}
    let key = sockudo_ws::handshake::parse_request(&head)?.ok_or("no request")?.0.key;
    let accept = sockudo_ws::handshake::generate_accept_key(key);
    stream.write_all(&sockudo_ws::handshake::build_response(&accept, None, None)).await?;
    Ok(stream)
}
