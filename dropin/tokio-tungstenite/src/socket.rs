use crate::bridge::{Bridge, Half};
use futures_util::sink::Sink;
use futures_util::stream::{FusedStream, Stream};
use std::future::poll_fn;
use std::io::ErrorKind;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use tokio::io::{AsyncRead, AsyncWrite};
use tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tungstenite::{Error, Message, WebSocket};

/// An open connection: a `Stream` of the peer's messages and a `Sink` for ours.
///
/// The stream ends after the closing handshake, or after its first error. Dropping a future that
/// waits for the next message loses nothing.
#[derive(Debug)]
pub struct WebSocketStream<S> {
    /// It is boxed, because an async function keeps a place for each move of a value.
    socket: Box<WebSocket<Bridge<S>>>,
    has_ended: bool,
    /// The stream would have blocked on the last message, so the next must wait for a flush.
    is_backed_up: bool,
}

impl<S> WebSocketStream<S> {
    pub(crate) fn new(socket: WebSocket<Bridge<S>>) -> Self {
        Self { socket: Box::new(socket), has_ended: false, is_backed_up: false }
    }

    /// A connection on a stream whose handshake is done.
    ///
    /// # Panics
    /// If `max_write_buffer_size` is not above `write_buffer_size`.
    pub async fn from_raw_socket(stream: S, role: Role, config: Option<WebSocketConfig>) -> Self
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        Self::new(WebSocket::from_raw_socket(Bridge::new(stream), role, config))
    }

    /// Like [`from_raw_socket`](Self::from_raw_socket), with the bytes that were read past the
    /// handshake.
    pub async fn from_partially_read(
        stream: S,
        part: Vec<u8>,
        role: Role,
        config: Option<WebSocketConfig>,
    ) -> Self
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        Self::new(WebSocket::from_partially_read(Bridge::new(stream), part, role, config))
    }

    /// See [`WebSocket::with_extensions`].
    #[cfg(feature = "deflate")]
    pub fn with_extensions(self, header: &str) -> Result<Self, Error> {
        Ok(Self { socket: Box::new(self.socket.with_extensions(header)?), ..self })
    }

    /// The stream. What waits in the connection's buffers is dropped.
    pub fn into_inner(self) -> S {
        self.socket.into_inner().stream
    }

    /// The stream, borrowed.
    pub fn get_ref(&self) -> &S
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        &self.socket.get_ref().stream
    }

    /// The stream, borrowed mutably.
    pub fn get_mut(&mut self) -> &mut S
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        &mut self.socket.get_mut().stream
    }

    /// The settings.
    pub fn get_config(&self) -> &WebSocketConfig {
        self.socket.get_config()
    }

    /// Sends a Close as any other message is sent. Then take messages until the stream ends.
    pub async fn close(&mut self, msg: Option<CloseFrame>) -> Result<(), Error>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let mut sink = Pin::new(self);
        poll_fn(|context| sink.as_mut().poll_ready(context)).await?;
        sink.as_mut().start_send(Message::Close(msg))?;
        poll_fn(|context| sink.as_mut().poll_flush(context)).await
    }

    #[inline]
    fn enter(&mut self, half: Half, context: Option<&Context<'_>>) -> &mut WebSocket<Bridge<S>> {
        self.socket.get_mut().enter(half, context);
        &mut self.socket
    }

    /// It is not inlined, so that a message is not taken apart along the fields of an error.
    #[inline(never)]
    fn stop_reading(&mut self, error: Error) -> Poll<Option<Result<Message, Error>>> {
        let outcome = ready!(or_pending(Err(error)));
        self.has_ended = true;
        let is_normal = matches!(outcome, Err(Error::ConnectionClosed | Error::AlreadyClosed));
        Poll::Ready((!is_normal).then_some(outcome))
    }
}

#[inline]
fn or_pending<T>(outcome: Result<T, Error>) -> Poll<Result<T, Error>> {
    match outcome {
        Err(Error::Io(error)) if error.kind() == ErrorKind::WouldBlock => Poll::Pending,
        other => Poll::Ready(other),
    }
}

/// For a flush or a close, the end of the closing handshake is a success.
fn or_done(outcome: Result<(), Error>) -> Poll<Result<(), Error>> {
    match outcome {
        Err(Error::ConnectionClosed) => Poll::Ready(Ok(())),
        other => or_pending(other),
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> Stream for WebSocketStream<T> {
    type Item = Result<Message, Error>;

    #[inline]
    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.has_ended {
            return Poll::Ready(None);
        }
        match self.enter(Half::Stream, Some(context)).read() {
            Ok(message) => Poll::Ready(Some(Ok(message))),
            Err(error) => self.stop_reading(error),
        }
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> FusedStream for WebSocketStream<T> {
    fn is_terminated(&self) -> bool {
        self.has_ended
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> Sink<Message> for WebSocketStream<T> {
    type Error = Error;

    #[inline]
    fn poll_ready(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<(), Error>> {
        if !self.is_backed_up {
            return Poll::Ready(Ok(()));
        }
        let outcome = or_pending(self.enter(Half::Sink, Some(context)).flush());
        self.is_backed_up = outcome.is_pending();
        outcome
    }

    #[inline]
    fn start_send(mut self: Pin<&mut Self>, message: Message) -> Result<(), Error> {
        let outcome = or_pending(self.enter(Half::Sink, None).write(message));
        self.is_backed_up = outcome.is_pending();
        match outcome {
            Poll::Ready(result) => result,
            Poll::Pending => Ok(()),
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let result = ready!(or_done(self.enter(Half::Sink, Some(context)).flush()));
        self.is_backed_up = false;
        Poll::Ready(result)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.is_backed_up = false;
        or_done(self.enter(Half::Sink, Some(context)).close(None))
    }
}
