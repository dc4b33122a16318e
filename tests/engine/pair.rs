//! One end with its output, and two ends that talk to each other.

use keelws::handshake::{Agreement, ClientRequest, Reply};
use keelws::{Cause, Closed, Config, Connection, Event, Input, Message, Role, Time, Transport};

pub struct End {
    pub connection: Connection,
    pub output: Vec<u8>,
    pub events: Vec<Event<'static>>,
    pub now: Time,
}

impl End {
    pub fn new(connection: Connection) -> Self {
        Self { connection, output: Vec::new(), events: Vec::new(), now: Time::ZERO }
    }

    pub fn open(role: Role, config: &Config) -> Self {
        Self::new(Connection::open(Agreement::new(role, config).unwrap(), Time::ZERO))
    }

    pub fn server() -> Self {
        Self::open(Role::Server, &Config::new())
    }

    pub fn deflating(role: Role, config: &Config, extensions: &str) -> Self {
        let agreement = Agreement::new(role, config).unwrap().with_extensions(extensions).unwrap();
        Self::new(Connection::open(agreement, Time::ZERO))
    }

    /// Accepts any request, and keeps every event.
    pub fn feed(&mut self, bytes: &[u8]) -> &mut Self {
        let mut bytes = bytes.to_vec();
        let mut input = Input::new(&mut bytes);
        while let Some(event) = self.connection.receive(&mut input, &mut self.output, self.now) {
            if let Event::Request(request) = &event {
                let _ = self.connection.accept(request, &Reply::new(), &mut self.output, self.now);
            }
            self.events.push(event.into_owned());
        }
        assert_eq!(input.remaining(), 0);
        self
    }

    pub fn tick(&mut self, millis: u64) -> &mut Self {
        self.now = Time::from_millis(millis);
        self.connection.tick(&mut self.output, self.now);
        self.feed(&[])
    }

    pub fn send<'m>(&mut self, message: impl Into<Message<'m>>) -> Result<(), keelws::SendError> {
        self.connection.send(message, &mut self.output)
    }

    pub fn close(&mut self, code: u16, reason: &str) -> Result<(), keelws::SendError> {
        self.connection.close(keelws::CloseCode::new(code), reason, &mut self.output, self.now)
    }

    pub fn written(&mut self) -> Vec<u8> {
        let bytes = std::mem::take(&mut self.output);
        self.connection.wrote(bytes.len(), &mut self.output, self.now);
        bytes
    }

    pub fn frames(&mut self) -> Vec<(u8, Vec<u8>)> {
        crate::wire::frames(&self.written())
    }

    pub fn messages(&self) -> Vec<Message<'static>> {
        let message = |event: &Event<'static>| match event {
            Event::Message(message) => Some(message.clone()),
            _ => None,
        };
        self.events.iter().filter_map(message).collect()
    }

    /// Checks that it is the last event, and the only one of its kind.
    #[track_caller]
    pub fn closed(&self) -> &Closed {
        assert_eq!(self.events.iter().filter(|it| matches!(it, Event::Closed(_))).count(), 1);
        let Some(Event::Closed(closed)) = self.events.last() else { panic!("{:?}", self.events) };
        closed
    }

    #[track_caller]
    pub fn ending(&self) -> (u16, Cause) {
        (self.closed().code().as_u16(), self.closed().cause())
    }

    pub fn transport(&self) -> Transport {
        self.connection.transport(&self.output)
    }
}

/// Runs `check` on ends that were fed `bytes` whole, a byte at a time, and in two halves.
pub fn each_way(make: impl Fn() -> End, bytes: &[u8], check: impl Fn(&mut End)) {
    for size in [bytes.len(), 1, bytes.len().div_ceil(2)] {
        let mut end = make();
        bytes.chunks(size).for_each(|piece| _ = end.feed(piece));
        check(&mut end);
    }
}

pub struct Pair {
    pub client: End,
    pub server: End,
}

impl Pair {
    pub fn new(client: &Config, server: &Config) -> Self {
        let (request, mut output) = (ClientRequest::new("ws://example.com/").unwrap(), Vec::new());
        let client = Connection::client(&request, client, &mut output, Time::ZERO).unwrap();
        let server = End::new(Connection::server(server, Time::ZERO));
        let mut pair = Self { client: End { output, ..End::new(client) }, server };
        pair.exchange();
        pair
    }

    pub fn exchange(&mut self) {
        while !self.client.output.is_empty() || !self.server.output.is_empty() {
            self.server.feed(&self.client.written());
            self.client.feed(&self.server.written());
        }
    }

    /// Jumps from deadline to deadline.
    pub fn run_until(&mut self, millis: u64) {
        loop {
            let deadlines = [&self.client, &self.server].map(|end| end.connection.deadline());
            let next = deadlines.into_iter().flatten().min().map_or(millis, Time::as_millis);
            self.client.tick(next.min(millis));
            self.server.tick(next.min(millis));
            self.exchange();
            if next >= millis {
                return;
            }
        }
    }
}
