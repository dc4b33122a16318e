//! Making listening sockets.
//!
//! A socket on `[::]` takes its port for IPv4 too, unless it is told otherwise before it is bound.
//! So that it can stand beside an IPv4 socket that is bound earlier or later, each socket from
//! [`Listener::bind`] is listed in [`WAITING`] until a server takes it. The list also lets the
//! second family of a name give way to a listener that asks for that address. A port that anyone
//! else holds, in either family, is still in use.

use socket2::{Domain, Socket, Type};
use std::fmt;
use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

/// How often to draw a port that turns out to be free in only one family.
const PORT_DRAWS: usize = 16;

/// The TCP sockets that no server has yet. An entry is upgraded only under this lock.
static WAITING: Mutex<Vec<Waiting>> = Mutex::new(Vec::new());

struct Waiting {
    address: SocketAddr,
    /// The socket serves the second family of a name.
    is_extra: bool,
    slot: Weak<Slot>,
}

/// A socket, which a later [`Listener::bind`] may replace or close.
type Slot = Mutex<Option<Socket>>;

/// A listening socket, TCP or Unix, or one for each family of a name. It displays as its first
/// address, or as `unix:PATH`.
#[derive(Debug)]
pub struct Listener(Vec<Arc<Slot>>);

impl Listener {
    /// Listens on the first of these addresses that works, and on the first of the other family
    /// with the same port. So `localhost:9001` serves IPv4 and IPv6, where the machine has both.
    /// With port 0, the system picks one for both.
    ///
    /// `[::]` serves IPv4 too if that is the system's default, as on Linux. It leaves IPv4 to
    /// another `Listener` on its port, such as one on `0.0.0.0`, if both are bound before either is
    /// given to a server. In the same way, a name leaves its second family to a `Listener` that
    /// asks for that address.
    pub fn bind(address: impl ToSocketAddrs) -> io::Result<Self> {
        let addresses: Vec<_> = address.to_socket_addrs()?.collect();
        let mut outcome = Err(io::Error::new(ErrorKind::InvalidInput, "no address to listen on"));
        for (at, &address) in addresses.iter().enumerate() {
            outcome = outcome.or_else(|_| Self::bind_families(address, &addresses[at..]));
        }
        outcome
    }

    /// Binds `first`, and the first that works of those `others` that differ from it in family.
    fn bind_families(first: SocketAddr, others: &[SocketAddr]) -> io::Result<Self> {
        let mut draws = if first.port() == 0 { PORT_DRAWS } else { 0 };
        'draw: loop {
            let (socket, port) = tcp(first, false)?;
            for mut twin in others.iter().copied().filter(|&it| are_twins(it, first)) {
                twin.set_port(port);
                match tcp(twin, true) {
                    Ok((second, _)) => return Ok(Self(vec![socket, second])),
                    // The machine may well lack the family, or the address.
                    Err(error) if error.kind() != ErrorKind::AddrInUse => log::debug!("{error}"),
                    Err(_) if is_waiting(twin) && first.port() != 0 => {}
                    Err(error) if draws == 0 => log::warn!("{error}"),
                    Err(_) => {
                        draws -= 1;
                        continue 'draw;
                    }
                }
            }
            return Ok(Self(vec![socket]));
        }
    }

    /// Listens on a Unix socket, whose clients all have the address 127.0.0.1 and port 0.
    ///
    /// A socket file on which nobody listens is replaced; a live one, or any other file, is an
    /// error. The file stays when the server ends.
    #[cfg(unix)]
    pub fn bind_unix(path: impl AsRef<std::path::Path>) -> io::Result<Self> {
        unix::bind(path.as_ref(), None).map(Self::new)
    }

    /// The first address, or `None` for a Unix socket.
    pub fn local_addr(&self) -> Option<SocketAddr> {
        address_of(lock(&self.0[0]).as_ref()?)
    }

    pub(super) fn new(socket: Socket) -> Self {
        Self(vec![Arc::new(Mutex::new(Some(socket)))])
    }

    /// The sockets, which no later [`bind`](Self::bind) can change.
    pub(super) fn into_sockets(self) -> Vec<Socket> {
        let _no_binding = lock(&WAITING);
        self.0.into_iter().filter_map(|slot| lock(&slot).take()).collect()
    }
}

/// A socket that shares its port with the [`WAITING`] ones, and that port.
fn tcp(address: SocketAddr, is_extra: bool) -> io::Result<(Arc<Slot>, u16)> {
    let mut waiting = lock(&WAITING);
    waiting.retain(|it| it.slot.strong_count() > 0);
    if !is_extra {
        let in_the_way = waiting.extract_if(.., |it| it.is_extra && overlap(it.address, address));
        in_the_way.filter_map(|it| it.slot.upgrade()).for_each(|slot| close(&mut lock(&slot)));
    }
    let mut twins = waiting.iter().filter(|it| are_twins(it.address, address));
    let outcome = if address.is_ipv6() {
        listen(address, address.ip().is_unspecified() && twins.next().is_some())
    } else if let Some(wildcard) = twins.find(|it| it.address.ip().is_unspecified())
        && let Some(slot) = wildcard.slot.upgrade()
    {
        listen_beside(address, &mut lock(&slot), wildcard.address)
    } else {
        listen(address, false)
    };
    let socket = outcome.map_err(|error| explain(error, address))?;
    let address = address_of(&socket).unwrap_or(address);
    let slot = Arc::new(Mutex::new(Some(socket)));
    waiting.push(Waiting { address, is_extra, slot: Arc::downgrade(&slot) });
    Ok((slot, address.port()))
}

/// Whether another [`Listener`] already listens on `address`.
fn is_waiting(address: SocketAddr) -> bool {
    lock(&WAITING).iter().any(|it| overlap(it.address, address))
}

/// Whether these have one port in two families.
fn are_twins(a: SocketAddr, b: SocketAddr) -> bool {
    a.port() == b.port() && a.is_ipv4() != b.is_ipv4()
}

/// Whether these have one port in one family, and an address in common.
fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    (a.port(), a.is_ipv4()) == (b.port(), b.is_ipv4())
        && (a.ip() == b.ip() || a.ip().is_unspecified() || b.ip().is_unspecified())
}

/// Listens on an IPv4 address, after taking IPv4 away from `socket`, which listens on `wildcard`.
fn listen_beside(
    address: SocketAddr,
    socket: &mut Option<Socket>,
    wildcard: SocketAddr,
) -> io::Result<Socket> {
    if socket.as_ref().map_or(Ok(true), Socket::only_v6)? {
        return listen(address, false);
    }
    let mut replace = |only_v6| {
        close(socket);
        listen(wildcard, only_v6).map(|new| *socket = Some(new))
    };
    replace(true).and_then(|()| listen(address, false)).or_else(|it| replace(false).and(Err(it)))
}

fn close(socket: &mut Option<Socket>) {
    if let Some(socket) = socket.take() {
        // Closing alone would not free the port while a child that is being started has a copy.
        let _ = socket.shutdown(Shutdown::Both);
    }
}

/// `SO_REUSEPORT` is not set, so that a second server on the port fails instead of sharing it.
fn listen(address: SocketAddr, only_v6: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // On Windows this option would let a second server share the port.
    socket.set_reuse_address(!cfg!(windows))?;
    if only_v6 {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(i32::MAX)?;
    Ok(socket)
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `None` for a Unix socket.
pub(super) fn address_of(socket: &Socket) -> Option<SocketAddr> {
    socket.local_addr().ok()?.as_socket()
}

/// The socket's address, or `unix:PATH`.
pub(super) fn name_of(socket: &Socket) -> String {
    #[cfg(unix)]
    if let Some(path) = socket.local_addr().ok().as_ref().and_then(|it| it.as_pathname()) {
        return format!("unix:{}", path.display());
    }
    address_of(socket).map_or_else(|| "a socket without a name".into(), |it| it.to_string())
}

fn explain(error: io::Error, place: impl fmt::Display) -> io::Error {
    io::Error::new(error.kind(), format!("cannot listen on {place}: {error}"))
}

impl From<TcpListener> for Listener {
    fn from(listener: TcpListener) -> Self {
        Self::new(listener.into())
    }
}

#[cfg(unix)]
impl From<std::os::unix::net::UnixListener> for Listener {
    fn from(listener: std::os::unix::net::UnixListener) -> Self {
        Self::new(std::os::fd::OwnedFd::from(listener).into())
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&lock(&self.0[0]).as_ref().map_or_else(|| "a closed socket".into(), name_of))
    }
}

#[cfg(unix)]
pub(super) mod unix {
    use super::explain;
    use socket2::{Domain, SockAddr, Socket, Type};
    use std::fs;
    use std::io::{self, ErrorKind};
    use std::os::unix::fs::{FileTypeExt, PermissionsExt};
    use std::path::Path;

    /// Nobody can connect before the file has its `mode`, as the socket listens only afterwards.
    pub fn bind(path: &Path, mode: Option<u32>) -> io::Result<Socket> {
        let attempt = || {
            let address = SockAddr::unix(path)?;
            if let Ok(found) = fs::symlink_metadata(path) {
                if !found.file_type().is_socket() {
                    return Err(io::Error::new(ErrorKind::AlreadyExists, "it is not a socket"));
                }
                let probe = Socket::new(Domain::UNIX, Type::STREAM, None)?;
                probe.set_nonblocking(true)?;
                if probe
                    .connect(&address)
                    .is_err_and(|it| it.kind() == ErrorKind::ConnectionRefused)
                {
                    fs::remove_file(path)?;
                }
            }
            let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            socket.bind(&address)?;
            if let Some(mode) = mode {
                fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
            }
            socket.listen(i32::MAX)?;
            Ok(socket)
        };
        attempt().map_err(|error| explain(error, path.display()))
    }
}
