//! The clients. They use no WebSocket library.

use crate::process::Server;
use crate::wire;
use crate::workloads::Workload;
use mio::{Events, Interest, Poll, Token};
use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

const WARM_UP: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(10);

/// It ends with a reset, so that thousands leave no ports waiting.
pub fn connect(server: &Server) -> TcpStream {
    let mut socket = TcpStream::connect(server.address).unwrap();
    socket.set_nodelay(true).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket2::SockRef::from(&socket).set_linger(Some(Duration::ZERO)).unwrap();
    socket.write_all(wire::REQUEST.as_bytes()).unwrap();
    let mut head = [0; 512];
    let len = socket.read(&mut head).unwrap();
    assert!(head.starts_with(b"HTTP/1.1 101") && head[..len].ends_with(b"\r\n\r\n"));
    socket
}

struct Client {
    socket: mio::net::TcpStream,
    /// Bytes of the endless stream of requests, and of that of replies.
    sent: usize,
    allowed: usize,
    received: usize,
}

struct Load<'a> {
    workload: &'a Workload,
    /// The request twice, so that a write can run over its end.
    requests: Vec<u8>,
    reply: &'a [u8],
    clients: Vec<Client>,
    poll: Poll,
    events: Events,
    buffer: Vec<u8>,
}

impl<'a> Load<'a> {
    fn new(server: &Server, workload: &'a Workload) -> Self {
        let poll = Poll::new().unwrap();
        let client = |number| {
            let socket = connect(server);
            socket.set_nonblocking(true).unwrap();
            let mut socket = mio::net::TcpStream::from_std(socket);
            poll.registry()
                .register(&mut socket, Token(number), Interest::READABLE | Interest::WRITABLE)
                .unwrap();
            Client { socket, sent: 0, allowed: workload.overhang, received: 0 }
        };
        let clients = (0..workload.connections).map(client).collect();
        let reply = if server.name == "floor" { &workload.request } else { &workload.reply };
        let (events, buffer) = (Events::with_capacity(1024), vec![0; 256 << 10]);
        Self {
            workload,
            requests: workload.request.repeat(2),
            reply,
            clients,
            poll,
            events,
            buffer,
        }
    }

    fn request(&mut self, number: usize) {
        self.clients[number].allowed += self.workload.request.len();
        self.clients[number].write(&self.requests);
    }

    /// Adds to `done` the number of each client that has got a whole reply.
    fn turn(&mut self, wait: Duration, done: &mut Vec<usize>) {
        self.poll.poll(&mut self.events, Some(wait)).unwrap();
        assert!(wait.is_zero() || !self.events.is_empty(), "the server has stalled");
        for event in &self.events {
            let client = &mut self.clients[event.token().0];
            client.write(&self.requests);
            let mut more = event.is_readable();
            while more {
                let mut bytes = match client.socket.read(&mut self.buffer) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    len => &self.buffer[..len.unwrap()],
                };
                assert!(!bytes.is_empty(), "the server has hung up");
                more = bytes.len() == self.buffer.len();
                while !bytes.is_empty() {
                    let expected = &self.reply[client.received % self.reply.len()..];
                    let part = bytes.split_off(..expected.len().min(bytes.len())).unwrap();
                    assert!(expected.starts_with(part), "wrong bytes came back");
                    client.received += part.len();
                    done.extend((part.len() == expected.len()).then_some(event.token().0));
                }
            }
        }
    }
}

impl Client {
    fn write(&mut self, requests: &[u8]) {
        while self.sent < self.allowed {
            let rest = &requests[self.sent % (requests.len() / 2)..];
            match self.socket.write(&rest[..rest.len().min(self.allowed - self.sent)]) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                len => self.sent += len.unwrap(),
            }
        }
    }
}

/// Each client waits for its reply. Returns messages a second, and server CPU for each, in ns.
pub fn saturate(server: &Server, workload: &Workload) -> (f64, f64) {
    let (mut load, mut done, mut replies) = (Load::new(server, workload), Vec::new(), 0);
    (0..if workload.relay { 1 } else { workload.connections })
        .for_each(|number| load.request(number));
    let mut run_for = |time: Duration| {
        let (start, cpu, before) = (Instant::now(), server.cpu_nanos(), replies);
        // A relay is measured in whole rounds.
        while start.elapsed() < time
            || (workload.relay && replies % (workload.connections - 1) != 0)
        {
            load.turn(PATIENCE, &mut done);
            for number in done.drain(..) {
                replies += 1;
                if !workload.relay || replies % (workload.connections - 1) == 0 {
                    load.request(if workload.relay { 0 } else { number });
                }
            }
        }
        let messages = ((replies - before) * workload.messages) as f64;
        (messages / start.elapsed().as_secs_f64(), (server.cpu_nanos() - cpu) / messages)
    };
    run_for(WARM_UP);
    run_for(WARM_UP * 2)
}

/// Offers `rate` requests a second, whatever the server does. Returns each latency in µs, counted
/// from when the request was due.
pub fn latencies(server: &Server, workload: &Workload, rate: u32) -> Vec<f64> {
    let (mut load, mut done, mut latencies) = (Load::new(server, workload), Vec::new(), Vec::new());
    let mut waiting = vec![VecDeque::new(); workload.connections];
    let (start, count, mut sent) = (Instant::now(), rate * 3 / 10, 0);
    while latencies.len() < count as usize {
        let due = start + Duration::from_secs(1) * sent / rate;
        if sent < count && due <= Instant::now() {
            waiting[sent as usize % workload.connections].push_back(due);
            load.request(sent as usize % workload.connections);
            sent += 1;
        }
        load.turn(Duration::ZERO, &mut done);
        latencies.extend(
            done.drain(..)
                .map(|number| waiting[number].pop_front().unwrap().elapsed().as_secs_f64() * 1e6),
        );
        assert!(start.elapsed() < PATIENCE, "the server has stalled");
    }
    latencies.split_off(count as usize / 3)
}

/// Resident bytes for each connection that has echoed once and then rested for three seconds.
pub fn idle_bytes(server: &Server, workload: &Workload) -> f64 {
    std::thread::sleep(WARM_UP);
    let (before, mut reply) = (server.resident_bytes(), workload.reply.clone());
    let mut sockets: Vec<_> = (0..workload.connections).map(|_| connect(server)).collect();
    for socket in &mut sockets {
        socket.write_all(&workload.request).unwrap();
        socket.read_exact(&mut reply).unwrap();
        assert!(reply == workload.reply, "wrong bytes came back");
    }
    std::thread::sleep(Duration::from_secs(3));
    (server.resident_bytes() - before) / sockets.len() as f64
}
