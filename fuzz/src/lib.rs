//! What the fuzz targets share: a host that checks the engine's promises after every call.

#[path = "../../tests/support/wire.rs"]
pub mod wire;

use keelws::handshake::{Agreement, Reply, Response};
use keelws::{
    Cause, Compression, Config, Connection, Event, Input, Message, Role, Time, Transport, Violation,
};

pub const LIMIT: usize = 70_000;

pub fn config() -> Config {
    let compression = Compression::new().with_context_takeover(true).with_threshold(8);
    let config =
        Config::new().with_max_message(LIMIT).with_max_handshake(1024).with_max_headers(12);
    config.with_compression(Some(compression)).with_entropy(|bytes| bytes.fill(0))
}

pub struct Host {
    pub connection: Connection,
    pub output: Vec<u8>,
    /// Chunks are joined into messages.
    pub events: Vec<Event<'static>>,
    pub now: Time,
    chunks: Vec<u8>,
}

impl Host {
    pub fn new(connection: Connection) -> Self {
        Self {
            connection,
            output: Vec::new(),
            events: Vec::new(),
            now: Time::ZERO,
            chunks: Vec::new(),
        }
    }

    pub fn open(role: Role, extensions: Option<&str>) -> Self {
        let mut agreement = Agreement::new(role, &config()).unwrap();
        if let Some(extensions) = extensions {
            agreement = agreement.with_extensions(extensions).unwrap();
        }
        Self::new(Connection::open(agreement, Time::ZERO))
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        let mut bytes = bytes.to_vec();
        let mut input = Input::new(&mut bytes);
        while let Some(event) = self.connection.receive(&mut input, &mut self.output, self.now) {
            assert!(!self.has_ended(), "an event followed the last");
            self.keep(event);
            assert!(self.connection.buffered() <= 4 * LIMIT + 4 * input.remaining());
        }
        assert_eq!(input.remaining(), 0);
        assert!(self.has_ended() || self.connection.transport(&self.output) == Transport::Keep);
    }

    /// Feeds pieces whose sizes cycle through `cuts`. An odd size tries a direct read.
    pub fn feed_split(&mut self, mut bytes: &[u8], cuts: [u8; 3]) {
        for size in cuts.map(|cut| 1 + usize::from(cut)).into_iter().cycle() {
            let mut piece = bytes.split_off(..size.min(bytes.len())).unwrap();
            if piece.is_empty() {
                return;
            }
            if size % 2 == 1 {
                self.connection
                    .receive_with(self.now, |space| std::io::Read::read(&mut piece, space));
            }
            self.feed(piece);
        }
    }

    fn keep(&mut self, event: Event<'_>) {
        let (connection, output) = (&mut self.connection, &mut self.output);
        match &event {
            Event::Request(request) => {
                _ = connection.accept(request, &Reply::new(), output, self.now)
            }
            Event::Http(_) => connection.respond(&Response::text(200, "ok"), output),
            Event::Message(message) => check(message),
            Event::Chunk(chunk) => {
                check(&chunk.data);
                self.chunks.extend_from_slice(chunk.data.as_bytes());
                assert!(self.chunks.len() <= LIMIT);
                let whole = chunk.last.then(|| std::mem::take(&mut self.chunks));
                return self.events.extend(whole.map(|whole| match chunk.data {
                    Message::Text(_) => Event::Message(String::from_utf8(whole).unwrap().into()),
                    Message::Binary(_) => Event::Message(whole.into()),
                }));
            }
            _ => {}
        }
        self.events.push(event.into_owned());
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.events.last(), Some(Event::Closed(_)))
    }

    /// Checks that the end of the input always ends the connection.
    pub fn finish(&mut self) {
        self.connection.receive_eof();
        self.feed(&[]);
        assert!(self.has_ended());
        assert_eq!(self.connection.transport(&Vec::new()), Transport::Drop);
        assert_eq!(self.connection.buffered(), 0);
    }
}

fn check(message: &Message<'_>) {
    assert!(message.as_bytes().len() <= LIMIT);
    assert!(message.as_text().is_none() || str::from_utf8(message.as_bytes()).is_ok());
}

/// Checks that `bytes` are whole, lawful frames from an end in `role`, with nothing after a Close.
pub fn check_framing(mut bytes: &[u8], role: Role) {
    let mut continuing = false;
    while !bytes.is_empty() {
        assert_eq!(bytes[1] & 0x80 != 0, role == Role::Client);
        let (first, payload) = wire::read_frame(&mut bytes).unwrap();
        match first {
            0x88 => {
                assert!(bytes.is_empty(), "bytes followed our Close");
                if !payload.is_empty() {
                    let code = wire::close_code(&(first, payload.clone()));
                    assert!(matches!(code, 1000..=1003 | 1007..=1014 | 3000..=4999));
                    assert!(payload.len() <= 125 && str::from_utf8(&payload[2..]).is_ok());
                }
            }
            0x89 | 0x8a => assert!(payload.len() <= 125),
            _ => {
                assert!(if continuing { first & 0x7f == 0 } else { matches!(first & 0x3f, 1 | 2) });
                continuing = first & 0x80 == 0;
            }
        }
    }
}

/// Feeds `bytes` to one host whole and to another in pieces, and checks that they agree.
pub fn whole_and_split(
    make: impl Fn() -> Host,
    bytes: &[u8],
    cuts: [u8; 3],
    streaming: bool,
) -> Host {
    let (mut whole, mut split) = (make(), make());
    split.connection.set_streaming(streaming);
    whole.feed(bytes);
    split.feed_split(bytes, cuts);
    whole.finish();
    split.finish();
    // A block that ends with a read is not counted, so this limit depends on the cuts.
    let wasteful = Cause::Violation(Violation::TooManyBlocks);
    let refused = |host: &Host| matches!(host.events.last(), Some(Event::Closed(it)) if it.cause() == wasteful);
    if refused(&whole) || refused(&split) {
        return whole;
    }
    assert_eq!(whole.events, split.events);
    assert_eq!(whole.output, split.output);
    whole
}

pub fn role(flags: u8) -> Role {
    if flags & 1 == 0 { Role::Server } else { Role::Client }
}
