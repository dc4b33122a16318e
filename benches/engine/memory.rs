//! The transport of every library. A read copies, as a socket's does, and a write is free.

use std::cell::RefCell;
use std::io::{self, IoSlice, Read, Write};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// What is written, for as long as it is `Some`.
pub type Record = Rc<RefCell<Option<Vec<u8>>>>;

/// Gives the same bytes again and again. No read goes past their end.
pub struct Memory {
    bytes: Rc<[u8]>,
    at: usize,
    record: Record,
}

impl Memory {
    pub fn new(bytes: &Rc<[u8]>, record: &Record) -> Self {
        Self { bytes: bytes.clone(), at: 0, record: record.clone() }
    }

    pub fn next(&mut self, most: usize) -> &[u8] {
        let (start, end) = (self.at, self.bytes.len().min(self.at.saturating_add(most)));
        self.at = if end == self.bytes.len() { 0 } else { end };
        &self.bytes[start..end]
    }

    pub fn put(&mut self, bytes: &[u8]) -> usize {
        if let Some(record) = &mut *self.record.borrow_mut() {
            record.extend_from_slice(bytes);
        }
        std::hint::black_box(bytes).len()
    }
}

impl Read for Memory {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.next(buffer.len()).read(buffer)
    }
}

impl Write for Memory {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(self.put(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl AsyncRead for Memory {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        buffer.put_slice(self.next(buffer.remaining()));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Memory {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Poll::Ready(Ok(self.put(bytes)))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        _: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        Poll::Ready(Ok(slices.iter().map(|slice| self.put(slice)).sum()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
