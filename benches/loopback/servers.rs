//! One thread of each server.

use crate::workloads::Traffic;
use keelws::hub::{Admission, Arrival, Audience, Handler, Peer, Result, Settings};
use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::fd::AsRawFd;

pub fn serve(name: &str, traffic: Traffic) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    socket2::SockRef::from(&listener).listen(4096).unwrap();
    println!("{}", listener.local_addr().unwrap());
    match name {
        "floor" => floor(&listener, (!traffic.relay).then_some(traffic.len)),
        "keelws" => {
            let server = keelws::server::Server::from_listener(listener, Settings::new()).unwrap();
            if traffic.relay { server.run(Relay) } else { server.run(Echo) }.unwrap();
        }
        _ => {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.unwrap().block_on(crate::on_tokio::serve(name, listener, traffic)).unwrap();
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
        let outcome =
            unsafe { libc::epoll_ctl(epoll, libc::EPOLL_CTL_ADD, descriptor, &mut event) };
        assert_eq!(outcome, 0);
    };
    watch(listener.as_raw_fd());
    let (mut events, mut buffer) =
        ([libc::epoll_event { events: 0, u64: 0 }; 1024], vec![0; 2 << 20]);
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
                (sockets[descriptor as usize], end) =
                    (Some(socket), end.max(descriptor as usize + 1));
                continue;
            };
            let len = match echo_len.filter(|&len| len > 1 << 19) {
                // SAFETY: the buffer is longer than any workload's input.
                Some(len) => unsafe {
                    libc::recv(from as i32, buffer.as_mut_ptr().cast(), len, libc::MSG_WAITALL)
                        .max(0) as usize
                },
                None => socket.read(&mut buffer).unwrap_or(0),
            };
            if len == 0 {
                sockets[from] = None;
            } else if echo_len.is_some() {
                let _ = socket.write_all(&buffer[..len]);
            } else {
                for mut other in
                    sockets[..end].iter().flatten().filter(|it| it.as_raw_fd() as usize != from)
                {
                    let _ = other.write_all(&buffer[..len]);
                }
            }
        }
    }
}
