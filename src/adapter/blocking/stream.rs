use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

/// A blocking stream, and what it can do besides reading and writing. Each method's default says
/// that it cannot.
#[allow(unused_variables)]
pub trait Stream: Read + Write {
    /// Makes a read that waits this long fail with `WouldBlock` or `TimedOut`.
    fn limit_read(&mut self, timeout: Duration) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    /// The same for a write. Without it, dropping a connection sends no Close, as that might block.
    fn limit_write(&mut self, timeout: Duration) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    /// Ends the sending side.
    fn half_close(&mut self) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    /// A second handle, through which one thread can write while another reads.
    fn duplicate(&self) -> io::Result<Self>
    where
        Self: Sized,
    {
        Err(ErrorKind::Unsupported.into())
    }
}

macro_rules! socket_stream {
    ($type:ty) => {
        impl Stream for $type {
            fn limit_read(&mut self, timeout: Duration) -> io::Result<()> {
                self.set_read_timeout(Some(timeout))
            }

            fn limit_write(&mut self, timeout: Duration) -> io::Result<()> {
                self.set_write_timeout(Some(timeout))
            }

            fn half_close(&mut self) -> io::Result<()> {
                self.shutdown(Shutdown::Write)
            }

            fn duplicate(&self) -> io::Result<Self> {
                self.try_clone()
            }
        }
    };
}

socket_stream!(TcpStream);
#[cfg(unix)]
socket_stream!(std::os::unix::net::UnixStream);

/// Makes a [`Stream`] of any `Read + Write`.
///
/// If the stream times out or would block by settings of its own, the call returns that error and
/// can be made again; a message that was being sent stays queued.
#[derive(Debug)]
pub struct Untimed<S>(pub S);

impl<S: Read + Write> Stream for Untimed<S> {}

impl<S: Read> Read for Untimed<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl<S: Write> Write for Untimed<S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

pub(super) fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut)
}
