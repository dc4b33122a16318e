//! The kernel's send queue, for hosts of the engine. Only Linux is asked; on other systems these
//! functions do nothing, and the engine goes by [`Config::min_read_rate`](crate::Config::min_read_rate).
#![cfg_attr(target_os = "linux", allow(unsafe_code))]
#![cfg_attr(not(target_os = "linux"), allow(unused_variables))]

#[cfg(unix)]
use std::os::fd::AsFd as AsSocket;
#[cfg(target_os = "linux")]
use std::os::fd::AsRawFd;
#[cfg(windows)]
use std::os::windows::io::AsSocket;

/// How many written bytes the peer has not acknowledged yet, or 0 if that is unknown. It is the
/// answer that [`Connection::tick_with`](crate::Connection::tick_with) asks for.
#[must_use]
pub fn in_flight(socket: &impl AsSocket) -> usize {
    cfg_select! {
        target_os = "linux" => {
            let mut bytes: libc::c_int = 0;
            // SAFETY: the request writes one `int`, and is given the address of one.
            unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
            bytes.try_into().unwrap_or(0)
        }
        _ => 0,
    }
}

/// Applies [`Config::max_socket_unsent`](crate::Config::max_socket_unsent) to a TCP socket. Any
/// other socket is left as it is.
pub fn limit_unsent(socket: &impl AsSocket, bytes: usize) {
    #[cfg(target_os = "linux")]
    {
        // To the kernel, zero means the system's default.
        let bytes = libc::c_int::try_from(bytes.max(1)).unwrap_or(libc::c_int::MAX);
        let (fd, size) = (socket.as_fd().as_raw_fd(), size_of_val(&bytes) as libc::socklen_t);
        let value = (&raw const bytes).cast();
        // SAFETY: the option takes an `int`, and `value` points to one.
        unsafe { libc::setsockopt(fd, libc::IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT, value, size) };
    }
}
