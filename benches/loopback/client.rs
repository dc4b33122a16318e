//! One client's socket, with or without TLS. It uses no WebSocket library.

use crate::process::Server;
use crate::workloads::{Layer, Workload};
use crate::{deflate, wire};
use rustls::ClientConnection;
use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

pub const PATIENCE: Duration = Duration::from_secs(10);

/// It ends with a reset, so that thousands leave no ports waiting.
pub struct Client {
    pub socket: TcpStream,
    tls: Option<Box<ClientConnection>>,
}

impl Client {
    /// Opens a blocking connection that is echoed, or with `room` is a member of that room.
    pub fn connect(server: &Server, room: Option<usize>) -> Self {
        let socket = TcpStream::connect(server.address).unwrap();
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket2::SockRef::from(&socket).set_linger(Some(Duration::ZERO)).unwrap();
        let tls = server.trust.clone().map(|trust| {
            Box::new(ClientConnection::new(trust, server.address.ip().into()).unwrap())
        });
        let mut client = Self { socket, tls };

        let request = match server.layer {
            Layer::Deflate => wire::request_with(deflate::OFFER),
            Layer::Plain | Layer::Tls => wire::REQUEST.into(),
        };
        let path = room.map_or("/echo".into(), |room| format!("/{room}"));
        client.send_all(request.replace("/chat", &path).as_bytes());
        let mut head = [0; 512];
        let len = client.read(&mut head).unwrap();
        assert!(head.starts_with(b"HTTP/1.1 101") && head[..len].ends_with(b"\r\n\r\n"));
        client
    }

    /// Has one request echoed and checks the messages. Returns the frames that came back, which
    /// differ from one compressor to another.
    pub fn exchange(&mut self, server: &Server, workload: &Workload) -> Vec<u8> {
        self.send_all(&workload.request);
        if server.is_floor() {
            let mut reply = vec![0; workload.request.len()];
            self.read_exact(&mut reply).unwrap();
            assert!(reply == workload.request, "wrong bytes came back");
            return reply;
        }
        let frames = workload.messages.iter().map(|message| {
            let frame = wire::read_frame(self).unwrap();
            match server.layer {
                Layer::Deflate => deflate::check(&frame, message),
                Layer::Plain | Layer::Tls => {
                    assert!(frame == *message, "a wrong frame came back: {:#x}", frame.0)
                }
            }
            wire::plain(frame.0, &frame.1)
        });
        frames.collect::<Vec<_>>().concat()
    }

    fn send_all(&mut self, bytes: &[u8]) {
        match &mut self.tls {
            Some(tls) => rustls::Stream::new(&mut **tls, &mut self.socket).write_all(bytes),
            None => self.socket.write_all(bytes),
        }
        .unwrap();
    }

    /// Without blocking, sends what it can of `bytes`, after the ciphertext that is left over.
    /// Returns how much it has taken.
    pub fn send(&mut self, bytes: &[u8]) -> usize {
        let mut taken = 0;
        loop {
            let rest = &bytes[taken..];
            let outcome = match &mut self.tls {
                Some(tls) if tls.wants_write() => tls.write_tls(&mut self.socket).map(|_| 0),
                _ if rest.is_empty() => return taken,
                Some(tls) => tls.writer().write(rest),
                None => self.socket.write(rest),
            };
            match outcome {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return taken,
                len => taken += len.unwrap(),
            }
        }
    }

    /// Without blocking, passes on all that has arrived. Returns its length on the wire.
    pub fn receive(&mut self, buffer: &mut [u8], mut take: impl FnMut(&[u8])) -> usize {
        let mut total = 0;
        loop {
            let len = match self.socket.read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return total,
                len => len.unwrap(),
            };
            assert!(len > 0, "the server has hung up");
            match &mut self.tls {
                Some(tls) => decrypt(tls, &buffer[..len], &mut take),
                None => take(&buffer[..len]),
            }
            total += len;
            if len < buffer.len() {
                return total;
            }
        }
    }
}

fn decrypt(tls: &mut ClientConnection, mut wire: &[u8], mut take: impl FnMut(&[u8])) {
    use std::io::BufRead;
    while !wire.is_empty() {
        assert!(tls.read_tls(&mut wire).unwrap() > 0, "the server has closed the session");
        tls.process_new_packets().unwrap();
        let mut reader = tls.reader();
        while let Ok(plaintext @ [_, ..]) = reader.fill_buf() {
            let len = plaintext.len();
            take(plaintext);
            reader.consume(len);
        }
    }
}

/// For a socket that blocks.
impl Read for Client {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => rustls::Stream::new(&mut **tls, &mut self.socket).read(buffer),
            None => self.socket.read(buffer),
        }
    }
}
