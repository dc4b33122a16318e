//! Echoes one message of 1 GiB, and prints the most heap that client and server held together:
//! `cargo run --release --example streaming --features blocking`.

#[path = "../tests/support/allocator.rs"]
mod allocator;

use keelws::adapter::blocking;
use keelws::handshake::ClientRequest;
use keelws::hub::{Admission, Arrival, Handler, Peer, Result, Settings};
use keelws::server::Server;
use keelws::{Chunk, Config, Event, Message};

const PIECE: usize = 64 << 10;
const TOTAL: usize = 1 << 30;

#[derive(Clone)]
struct StreamingEcho;

impl Handler for StreamingEcho {
    type State = ();

    fn admit(&mut self, _: &mut Arrival) -> Result<Admission<()>> {
        Ok(Admission::Accept(()))
    }

    fn open(&mut self, peer: &mut Peer, _: &mut ()) -> Result {
        peer.set_streaming(true);
        Ok(())
    }

    /// While the replies are backed up, the server does not read, so no queue grows.
    fn chunk(&mut self, peer: &mut Peer, _: &mut (), chunk: Chunk) -> Result {
        Ok(peer.send_chunk(chunk.data, chunk.last)?)
    }

    fn message(&mut self, _: &mut Peer, _: &mut (), _: Message) -> Result {
        Err("a streaming connection has no whole messages".into())
    }
}

/// Returns how many bytes came back.
fn echo_one_message() -> Result<usize> {
    let config = Config::new().with_max_message(TOTAL);
    let server = Server::bind("127.0.0.1:0", Settings::new().with_config(config.clone()))?;
    let request = ClientRequest::new(&format!("ws://{}", server.local_addr()))?;
    let stop = server.stopper();
    let serving = std::thread::spawn(move || server.run(StreamingEcho));

    let mut socket = blocking::connect(&request, &config)?;
    socket.set_streaming(true);
    let mut sender = socket.sender()?;
    let pattern: Vec<u8> = (0..2 * PIECE).map(|at| (at % PIECE % 251) as u8).collect();
    let piece = pattern[..PIECE].to_vec();
    let sending = std::thread::spawn(move || {
        (1..=TOTAL / PIECE)
            .try_for_each(|number| sender.send_chunk(&piece, number * PIECE == TOTAL))
    });

    let mut received = 0;
    loop {
        match socket.recv_event()? {
            Some(Event::Chunk(Chunk { data, last, .. })) => {
                for part in data.as_bytes().chunks(PIECE) {
                    assert!(
                        pattern[received % PIECE..].starts_with(part),
                        "wrong bytes at {received}"
                    );
                    received += part.len();
                }
                if last {
                    break;
                }
            }
            Some(Event::Closed(closed)) => return Err(closed.into()),
            _ => {}
        }
    }
    sending.join().expect("the sender does not panic")?;
    drop(socket);
    stop();
    serving.join().expect("the server does not panic")?;
    Ok(received)
}

fn main() -> Result {
    let received = echo_one_message()?;
    println!("echoed {received} bytes with at most {} KiB of heap", allocator::peak() >> 10);
    Ok(())
}

#[test]
fn a_gibibyte_passes_in_under_four_mebibytes() -> Result {
    assert_eq!(echo_one_message()?, TOTAL);
    assert!(allocator::peak() < 4 << 20, "{} bytes", allocator::peak());
    Ok(())
}
