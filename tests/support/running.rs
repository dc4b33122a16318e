//! A server on a loopback port, and a client that speaks raw bytes to it.
#![allow(dead_code)]

use crate::wire;
use keelws::Message;
use keelws::handshake::ClientRequest;
use keelws::hub::{Admission, Arrival, Audience, Handle, Handler, Peer, Result, Settings};
use keelws::server::Server;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// No test should come near this; it only stops a broken one.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Echo;

impl Handler for Echo {
    type State = ();

    fn admit(&mut self, _: &mut Arrival) -> Result<Admission<()>> {
        Ok(Admission::Accept(()))
    }

    fn message(&mut self, peer: &mut Peer, _: &mut (), message: Message) -> Result {
        Ok(peer.send(message)?)
    }
}

/// Sends each message to all others, who are all in the room `r`.
#[derive(Clone)]
pub struct Lobby;

impl Handler for Lobby {
    type State = ();

    fn admit(&mut self, _: &mut Arrival) -> Result<Admission<()>> {
        Ok(Admission::Accept(()))
    }

    fn open(&mut self, peer: &mut Peer, _: &mut ()) -> Result {
        peer.join("r");
        Ok(())
    }

    fn message(&mut self, peer: &mut Peer, _: &mut (), message: Message) -> Result {
        Ok(peer.broadcast(Audience::room("r").except(peer.id()), message)?)
    }
}

/// Shuts the server down when dropped.
pub struct Running {
    pub address: SocketAddr,
    pub handle: Handle,
    thread: Option<JoinHandle<std::io::Result<()>>>,
}

impl Running {
    pub fn start(handler: impl Handler + Clone + Send + 'static, settings: Settings) -> Self {
        Self::run(Server::bind("127.0.0.1:0", settings).unwrap(), handler)
    }

    pub fn run(server: Server, handler: impl Handler + Clone + Send + 'static) -> Self {
        Self::on_thread(server.local_addr(), server.handle(), || server.run(handler))
    }

    pub fn on_thread(
        address: SocketAddr,
        handle: Handle,
        run: impl FnOnce() -> std::io::Result<()> + Send + 'static,
    ) -> Self {
        Self { address, handle, thread: Some(std::thread::spawn(run)) }
    }

    pub fn request(&self, path: &str) -> ClientRequest {
        ClientRequest::new(&format!("ws://{}{path}", self.address)).unwrap()
    }

    pub fn raw(&self) -> TcpStream {
        open(self.address, "/")
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.handle.shutdown();
        let outcome = self.thread.take().unwrap().join();
        assert!(std::thread::panicking() || matches!(outcome, Ok(Ok(()))));
    }
}

pub fn dial(address: SocketAddr) -> TcpStream {
    let socket = TcpStream::connect(address).unwrap();
    socket.set_nodelay(true).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.set_write_timeout(Some(PATIENCE)).unwrap();
    socket
}

pub fn read_head(socket: &mut impl Read) -> String {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        let mut byte = [0];
        socket.read_exact(&mut byte).unwrap();
        head.push(byte[0]);
    }
    String::from_utf8(head).unwrap()
}

/// Sends a request, and returns the socket with the head of the answer.
pub fn ask(address: SocketAddr, request: &str) -> (TcpStream, String) {
    let mut socket = dial(address);
    socket.write_all(request.as_bytes()).unwrap();
    let head = read_head(&mut socket);
    (socket, head)
}

pub fn open(address: SocketAddr, path: &str) -> TcpStream {
    let (socket, head) = ask(address, &wire::REQUEST.replace("/chat", path));
    assert!(head.starts_with("HTTP/1.1 101"), "{head}");
    socket
}

/// All frames up to the end of the stream, which must not be a reset.
pub fn rest(socket: &mut TcpStream) -> Vec<(u8, Vec<u8>)> {
    let mut bytes = Vec::new();
    socket.read_to_end(&mut bytes).unwrap();
    wire::frames(&bytes)
}

#[track_caller]
pub fn assert_echoes(socket: &mut TcpStream) {
    socket.write_all(&wire::masked(0x81, b"alive")).unwrap();
    assert_eq!(wire::read_frame(socket).unwrap(), (0x81, b"alive".to_vec()));
}

#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "the condition never held");
        std::thread::sleep(Duration::from_millis(2));
    }
}
