//! Code around a handler that overrides some of its methods and passes the rest on.

use crate::handshake::{Request, Response};
use crate::hub::{Admission, Arrival, Error, Handle, Handler, Peer, Result, Returning};
use crate::{Chunk, Closed, Message};
use std::any::Any;

/// A handler with [`Middleware`] around it. It is a [`Handler`] too, so layers nest.
#[derive(Clone, Debug)]
pub struct Layered<M, H> {
    middleware: M,
    inner: H,
}

impl<M: Middleware<H>, H: Handler> Layered<M, H> {
    /// Puts `middleware` around `inner`.
    pub fn new(middleware: M, inner: H) -> Self {
        Self { middleware, inner }
    }
}

/// Makes the trait, and the handler that calls it, from one list of methods.
macro_rules! middleware {
    ($(fn $method:ident($($name:ident: $type:ty),*) -> $output:ty;)*) => {
        /// The methods of a [`Handler`], each with the handler that it wraps as `inner`. By default
        /// each calls the same method of that. Serve it with [`Layered`].
        ///
        /// ```
        /// use keelws::app::{App, Layered, Middleware};
        /// use keelws::hub::{Handler, Peer, Result};
        /// use keelws::{CloseCode, Message};
        ///
        /// #[derive(Clone)]
        /// struct TextOnly;
        ///
        /// impl<H: Handler> Middleware<H> for TextOnly {
        ///     fn message(
        ///         &mut self,
        ///         inner: &mut H,
        ///         peer: &mut Peer,
        ///         state: &mut H::State,
        ///         message: Message,
        ///     ) -> Result {
        ///         match message {
        ///             Message::Text(_) => inner.message(peer, state, message),
        ///             Message::Binary(_) => Ok(peer.close(CloseCode::new(1003), "text only")?),
        ///         }
        ///     }
        /// }
        ///
        /// let handler = Layered::new(TextOnly, App::new());
        /// ```
        pub trait Middleware<H: Handler> {
            $(
                #[doc = concat!("See [`Handler::", stringify!($method), "`].")]
                fn $method(&mut self, inner: &mut H, $($name: $type),*) -> $output {
                    inner.$method($($name),*)
                }
            )*

            /// See [`Handler::max_http_body`].
            fn max_http_body(&self, inner: &H) -> Option<usize> {
                inner.max_http_body()
            }
        }

        impl<M: Middleware<H>, H: Handler> Handler for Layered<M, H> {
            type State = H::State;

            $(
                #[inline]
                fn $method(&mut self, $($name: $type),*) -> $output {
                    self.middleware.$method(&mut self.inner, $($name),*)
                }
            )*

            fn max_http_body(&self) -> Option<usize> {
                self.middleware.max_http_body(&self.inner)
            }
        }
    };
}

middleware! {
    fn route(arrival: &mut Arrival) -> Result<(), Response>;
    fn admit(arrival: &mut Arrival) -> Result<Admission<H::State>>;
    fn open(peer: &mut Peer, state: &mut H::State) -> Result;
    fn message(peer: &mut Peer, state: &mut H::State, message: Message) -> Result;
    fn chunk(peer: &mut Peer, state: &mut H::State, chunk: Chunk) -> Result;
    fn ping(peer: &mut Peer, state: &mut H::State, payload: &[u8]) -> Result;
    fn pong(peer: &mut Peer, state: &mut H::State, payload: &[u8]) -> Result;
    fn drained(peer: &mut Peer, state: &mut H::State) -> Result;
    fn timer(peer: &mut Peer, state: &mut H::State, token: u64) -> Result;
    fn notified(peer: &mut Peer, state: &mut H::State, value: Box<dyn Any + Send>) -> Result;
    fn error(peer: &mut Peer, state: &mut H::State, error: Error) -> Result;
    fn closed(peer: &mut Peer, state: H::State, closed: &Closed) -> Result;
    fn save(state: &H::State) -> Result<Option<Vec<u8>>>;
    fn restore(returning: &mut Returning, saved: &[u8]) -> Result<H::State>;
    fn http(request: &Request, handle: &Handle) -> Result<Response>;
}
