//! Each library as a function that receives a batch of messages, and perhaps echoes them.
//!
//! All unmask, reassemble, validate text and enforce a size limit. Those that can gather writes
//! flush once for each batch.

use crate::memory::Memory;
use futures_util::{FutureExt, SinkExt, StreamExt};
use keelws::handshake::Agreement;
use keelws::{Config, Connection, Event, Input, Output, Role, Time};
use std::hint::black_box;
use std::io::Read;

#[derive(Clone, Copy)]
pub struct Job {
    pub client: bool,
    pub echo: bool,
    pub count: usize,
    /// The length of a batch on the wire.
    pub bytes: usize,
}

/// Returns the bytes of payload that it has received.
pub type Batch = Box<dyn FnMut() -> usize>;
pub type Library = fn(Memory, Job) -> Batch;

pub const ALL: [(&str, Library); 6] = [
    ("keelws", keelws),
    ("tungstenite", tungstenite),
    ("fastwebsockets", fastwebsockets),
    ("tokio-websockets", tokio_websockets),
    ("sockudo-ws", sockudo),
    ("sockudo-ws-stream", sockudo_stream),
];

const READ: usize = 64 << 10;

/// Gathers small frames, and writes large payloads from where they lie.
struct Writer(Vec<u8>, Memory);

impl Writer {
    fn flush(&mut self) {
        self.1.put(&self.0);
        self.0.clear();
    }
}

impl Output for Writer {
    #[inline]
    fn buffer(&mut self, _: usize) -> &mut Vec<u8> {
        &mut self.0
    }

    #[inline]
    fn unsent(&self) -> usize {
        self.0.len()
    }

    fn lend(&mut self, header: &[u8], payload: &[u8]) {
        self.0.extend_from_slice(header);
        self.flush();
        self.1.put(payload);
    }
}

fn keelws(memory: Memory, job: Job) -> Batch {
    let role = if job.client { Role::Client } else { Role::Server };
    let mut connection =
        Connection::open(Agreement::new(role, &Config::new()).unwrap(), Time::ZERO);
    let (mut buffer, mut output) = (vec![0; READ], Writer(Vec::new(), memory));
    Box::new(move || {
        let (mut count, mut total, now) = (0, 0, black_box(Time::ZERO));
        while count < job.count {
            let len = if connection.missing() >= READ / 2 {
                connection.receive_with(now, |space| output.1.read(space));
                0
            } else {
                output.1.read(&mut buffer).unwrap()
            };
            let mut input = Input::new(&mut buffer[..len]);
            while let Some(event) = connection.receive(&mut input, &mut output, now) {
                let Event::Message(message) = event else { panic!("not a message") };
                (count, total) = (count + 1, total + black_box(message.as_bytes()).len());
                if job.echo {
                    connection.send(message, &mut output).unwrap();
                }
            }
            output.flush();
        }
        total
    })
}

fn tungstenite(memory: Memory, job: Job) -> Batch {
    use tungstenite::protocol::{Role, WebSocket, WebSocketConfig};
    let role = if job.client { Role::Client } else { Role::Server };
    // It zeroes its buffer before each read, so that is no larger than it need be.
    let config = WebSocketConfig::default().read_buffer_size(job.bytes.min(128 << 10));
    let mut socket = WebSocket::from_raw_socket(memory, role, Some(config));
    Box::new(move || {
        let mut total = 0;
        for _ in 0..job.count {
            let message = socket.read().unwrap();
            total += black_box(message.len());
            if job.echo {
                socket.write(message).unwrap();
            }
        }
        socket.flush().unwrap();
        total
    })
}

fn fastwebsockets(memory: Memory, job: Job) -> Batch {
    use fastwebsockets::{FragmentCollector, Role, WebSocket};
    let role = if job.client { Role::Client } else { Role::Server };
    let mut socket = FragmentCollector::new(WebSocket::after_handshake(memory, role));
    Box::new(move || {
        let batch = async {
            let mut total = 0;
            for _ in 0..job.count {
                let frame = socket.read_frame().await.unwrap();
                total += black_box(&frame.payload[..]).len();
                if job.echo {
                    socket.write_frame(frame).await.unwrap();
                }
            }
            total
        };
        batch.now_or_never().unwrap()
    })
}

macro_rules! stream_and_sink {
    ($socket:expr, $job:ident, |$message:ident| $bytes:expr) => {{
        let mut socket = $socket;
        Box::new(move || {
            let mut batch = std::pin::pin!(async {
                let mut total = 0;
                for _ in 0..$job.count {
                    let $message = socket.next().await.unwrap().unwrap();
                    total += black_box($bytes).len();
                    if $job.echo {
                        socket.feed($message).await.unwrap();
                    }
                }
                SinkExt::flush(&mut socket).await.unwrap();
                total
            });
            // A library may yield for fairness.
            std::iter::repeat_with(|| batch.as_mut().now_or_never()).flatten().next().unwrap()
        })
    }};
}

fn tokio_websockets(memory: Memory, job: Job) -> Batch {
    use tokio_websockets::{ClientBuilder, ServerBuilder};
    let socket = if job.client {
        ClientBuilder::new().take_over(memory)
    } else {
        ServerBuilder::new().serve(memory)
    };
    stream_and_sink!(socket, job, |message| &message.as_payload()[..])
}

fn sockudo_stream(memory: Memory, job: Job) -> Batch {
    use sockudo_ws::{Config, WebSocketStream};
    let open = if job.client { WebSocketStream::client } else { WebSocketStream::server };
    stream_and_sink!(open(memory, Config::default()), job, |message| message.as_bytes())
}

fn sockudo(mut memory: Memory, job: Job) -> Batch {
    use sockudo_ws::protocol::{Protocol, Role};
    let mut protocol =
        Protocol::new(if job.client { Role::Client } else { Role::Server }, 16 << 20, 16 << 20);
    let (mut input, mut output, mut messages) =
        (bytes::BytesMut::new(), bytes::BytesMut::new(), Vec::new());
    Box::new(move || {
        let mut total = 0;
        input.extend_from_slice(memory.next(usize::MAX));
        protocol.process_into(&mut input, &mut messages).unwrap();
        for message in messages.drain(..) {
            total += black_box(message.as_bytes()).len();
            if job.echo {
                protocol.encode_message(&message, &mut output).unwrap();
            }
        }
        memory.put(&output);
        output.clear();
        total
    })
}
