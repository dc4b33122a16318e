//! A connection to Redis: the `redis` crate's commands and parser on a socket of our own.
//!
//! The crate's connection takes an interrupted read for a timeout, and then skips the next reply.
//! A signal, or a process that is stopped and continued, would cost a message or the subscription.

use super::options::RedisOptions;
use redis::{Cmd, ConnectionAddr, ConnectionInfo, Parser, RedisResult, Value};
use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

pub(super) struct Connection {
    socket: BufWriter<Box<dyn Stream>>,
    parser: Parser,
    /// What the server last said of itself.
    role: Role,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Primary,
    /// What is published on a replica reaches neither its primary nor the other replicas.
    Replica,
    /// What is published on any member of a cluster, even a replica, reaches all members.
    ClusterMember,
    /// The server does not know `HELLO`, which came with Redis 6.
    Unknown,
}

impl Connection {
    /// Connects and logs in. Of a name's addresses it takes a replica only if no other answers.
    pub fn open(info: &ConnectionInfo, options: &RedisOptions) -> RedisResult<Self> {
        let mut fallback = Err(io::Error::other("the name has no address").into());
        for socket in dial(info.addr(), options.timeout)? {
            match socket.map(|socket| Self::log_in(socket, info, options)) {
                Ok(Ok(connection)) if connection.role != Role::Replica => return Ok(connection),
                Ok(Ok(replica)) => fallback = fallback.or(Ok(replica)),
                Ok(Err(refusal)) => return fallback.or(Err(refusal)),
                Err(unreachable) => fallback = fallback.or(Err(unreachable.into())),
            }
        }
        fallback
    }

    /// Channels belong to no database, so none is selected.
    fn log_in(
        stream: Box<dyn Stream>,
        info: &ConnectionInfo,
        options: &RedisOptions,
    ) -> RedisResult<Self> {
        let socket: Box<dyn Stream> = Box::new(Patient { stream, timeout: options.timeout });
        #[cfg(feature = "tls")]
        let socket = match (&options.tls, info.addr()) {
            (Some(config), ConnectionAddr::Tcp(host, _)) => {
                let name = host.clone().try_into().map_err(io::Error::other)?;
                let session = rustls::ClientConnection::new(config.clone(), name);
                Box::new(rustls::StreamOwned::new(session.map_err(io::Error::other)?, socket))
            }
            _ => socket,
        };
        let (socket, parser) = (BufWriter::new(socket), Parser::new());
        let mut connection = Self { socket, parser, role: Role::Primary };
        if let Some(password) = info.redis_settings().password() {
            let user = info.redis_settings().username();
            let mut reply = connection.ask(redis::cmd("AUTH").arg(user).arg(password))?;
            // Redis 5 has no users.
            if matches!(&reply, Value::ServerError(it) if it.code() == "ERR" && user.is_some()) {
                reply = connection.ask(redis::cmd("AUTH").arg(password))?;
            }
            reply.extract_error()?;
        } else if let Some(password) = password(info) {
            // The word may also be a user's name, for a Redis that has no password and says `ERR`.
            match connection.ask(redis::cmd("AUTH").arg(password))? {
                Value::ServerError(error) if error.code() == "ERR" => {}
                reply => drop(reply.extract_error()?),
            }
        }
        connection.ask_role()?;
        Ok(connection)
    }

    pub fn role(&self) -> Role {
        self.role
    }

    /// Asks with `HELLO`, which unlike `ROLE` and `INFO` needs no right in an ACL.
    pub fn ask_role(&mut self) -> RedisResult<Role> {
        if self.role != Role::Unknown {
            let reply = self.ask(redis::cmd("HELLO").arg(2))?;
            let says = |key: &str, value: &str| {
                let pair = [key, value].map(|word| Value::BulkString(word.into()));
                reply.as_sequence().is_some_and(|all| all.chunks(2).any(|it| it == pair))
            };
            self.role = match &reply {
                Value::ServerError(error) if error.code() == "ERR" => Role::Unknown,
                // Any other error, such as that of a busy server, says nothing about the role.
                Value::ServerError(_) => self.role,
                _ if says("mode", "cluster") => Role::ClusterMember,
                _ if says("role", "replica") => Role::Replica,
                _ => Role::Primary,
            };
        }
        Ok(self.role)
    }

    /// Queues a command. It is written, at the latest, by the next [`receive`](Self::receive).
    pub fn send(&mut self, command: &Cmd) -> io::Result<()> {
        self.socket.write_all(&command.get_packed_command())
    }

    /// The next reply or message. An error that Redis answers with is a value.
    pub fn receive(&mut self) -> RedisResult<Value> {
        self.socket.flush()?;
        self.parser.parse_value(self.socket.get_mut())
    }

    pub fn ask(&mut self, command: &Cmd) -> RedisResult<Value> {
        self.send(command)?;
        self.receive()
    }
}

/// As for redis-cli, a single word before the `@` of a URL is the password.
pub(super) fn password(info: &ConnectionInfo) -> Option<&str> {
    info.redis_settings().password().or(info.redis_settings().username())
}

trait Stream: Read + Write + Send {}

impl<S: Read + Write + Send> Stream for S {}

type Attempts = Box<dyn Iterator<Item = io::Result<Box<dyn Stream>>>>;

/// Connects to one address after another, as the caller asks for them.
fn dial(address: &ConnectionAddr, timeout: Duration) -> io::Result<Attempts> {
    match address {
        ConnectionAddr::Tcp(host, port) => {
            let addresses = (host.as_str(), *port).to_socket_addrs()?;
            Ok(Box::new(addresses.map(move |address| {
                let stream = TcpStream::connect_timeout(&address, timeout)?;
                stream.set_nodelay(true)?;
                stream.set_read_timeout(Some(timeout))?;
                stream.set_write_timeout(Some(timeout))?;
                Ok(Box::new(stream) as _)
            })))
        }
        #[cfg(unix)]
        ConnectionAddr::Unix(path) => {
            let stream = std::os::unix::net::UnixStream::connect(path)?;
            stream.set_read_timeout(Some(timeout))?;
            stream.set_write_timeout(Some(timeout))?;
            Ok(Box::new(std::iter::once(Ok(Box::new(stream) as _))))
        }
        _ => Err(io::Error::new(ErrorKind::Unsupported, "only TCP and Unix sockets are supported")),
    }
}

/// A stream whose interrupted calls are made again.
struct Patient {
    stream: Box<dyn Stream>,
    timeout: Duration,
}

impl Patient {
    /// The time counts from the first interruption: if we were stopped, Redis is not to blame for
    /// the silence, but a steady signal must not hide a Redis that is gone.
    fn retry(
        &mut self,
        mut call: impl FnMut(&mut dyn Stream) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let mut first = None;
        loop {
            match call(&mut *self.stream) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {
                    if first.get_or_insert_with(Instant::now).elapsed() > self.timeout {
                        return Err(ErrorKind::TimedOut.into());
                    }
                }
                outcome => return outcome,
            }
        }
    }
}

impl Read for Patient {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.retry(|stream| stream.read(buffer))
    }
}

impl Write for Patient {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.retry(|stream| stream.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}
