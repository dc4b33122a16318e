//! The message for which a unit with `Type=notify` waits, as `sd_notify(3)` describes it.

use std::ffi::OsStr;
use std::io;
#[cfg(target_os = "linux")]
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// Does nothing unless a supervisor has asked for it.
pub fn report_ready() {
    if let Some(name) = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty())
        && let Err(error) = send(&name, b"READY=1\n")
    {
        log::warn!("cannot report readiness to NOTIFY_SOCKET {name:?}: {error}");
    }
}

fn send(name: &OsStr, message: &[u8]) -> io::Result<()> {
    let address = match name.as_encoded_bytes() {
        #[cfg(target_os = "linux")]
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(name)?,
    };
    let socket = UnixDatagram::unbound()?;
    // A supervisor that does not read must not keep the server from serving.
    socket.set_write_timeout(Some(std::time::Duration::from_secs(5)))?;
    socket.send_to_addr(message, &address).map(drop)
}
