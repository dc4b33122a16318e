//! Typed messages, as JSON in text frames.

use crate::hub::{Admission, Arrival, Audience, ConnectionId, Error, Handler, Peer, Result};
use crate::{CloseCode, Closed, Message, Payload};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

/// A [`Handler`] whose text messages have types. Wrap it in [`Json`] to serve it.
///
/// An enum with serde's `tag` dispatches on a field, and its `other` variant catches the rest:
///
/// ```
/// use keelws::app::{Json, JsonHandler, JsonPeer};
/// use keelws::hub::{Admission, Arrival, Result, Settings};
/// use keelws::testing::TestHost;
///
/// #[derive(serde::Deserialize)]
/// #[serde(tag = "type", rename_all = "snake_case")]
/// enum Ask {
///     Add { amount: u8 },
///     #[serde(other)]
///     Unknown,
/// }
///
/// struct Counter;
///
/// impl JsonHandler for Counter {
///     type State = u64;
///     type In = Ask;
///     type Out = u64;
///
///     fn admit(&mut self, _: &mut Arrival) -> Result<Admission<u64>> {
///         Ok(Admission::Accept(0))
///     }
///
///     fn message(&mut self, peer: &mut JsonPeer<u64>, total: &mut u64, ask: Ask) -> Result {
///         if let Ask::Add { amount } = ask {
///             *total += u64::from(amount);
///         }
///         peer.send(total)
///     }
/// }
///
/// let mut client = TestHost::new(Json::new(Counter), Settings::new()).connect("/")?;
/// client.send(r#"{"type": "add", "amount": 2}"#);
/// assert_eq!(client.recv_json::<u64>(), Some(2));
/// # Ok::<(), keelws::Closed>(())
/// ```
#[allow(unused_variables)]
pub trait JsonHandler {
    /// What the handler keeps for each connection.
    type State;
    /// What clients send.
    type In: DeserializeOwned;
    /// What they are sent.
    type Out: Serialize;

    /// See [`Handler::admit`].
    fn admit(&mut self, arrival: &mut Arrival) -> Result<Admission<Self::State>>;

    /// A text message came, and was valid.
    fn message(
        &mut self,
        peer: &mut JsonPeer<Self::Out>,
        state: &mut Self::State,
        message: Self::In,
    ) -> Result;

    /// A binary message came. It is passed as it is; by default it is ignored.
    fn binary(
        &mut self,
        peer: &mut JsonPeer<Self::Out>,
        state: &mut Self::State,
        payload: Payload,
    ) -> Result {
        Ok(())
    }

    /// See [`Handler::open`].
    fn open(&mut self, peer: &mut JsonPeer<Self::Out>, state: &mut Self::State) -> Result {
        Ok(())
    }

    /// See [`Handler::drained`].
    fn drained(&mut self, peer: &mut JsonPeer<Self::Out>, state: &mut Self::State) -> Result {
        Ok(())
    }

    /// See [`Handler::timer`].
    fn timer(
        &mut self,
        peer: &mut JsonPeer<Self::Out>,
        state: &mut Self::State,
        token: u64,
    ) -> Result {
        Ok(())
    }

    /// See [`Handler::error`].
    fn error(
        &mut self,
        peer: &mut JsonPeer<Self::Out>,
        state: &mut Self::State,
        error: Error,
    ) -> Result {
        Err(error)
    }

    /// See [`Handler::closed`].
    fn closed(
        &mut self,
        peer: &mut JsonPeer<Self::Out>,
        state: Self::State,
        closed: &Closed,
    ) -> Result {
        Ok(())
    }
}

/// What a [`Json`] handler does with text that is not a valid inbound message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnInvalid {
    /// It replies `{"type":"error","code":…,"message":…}` and goes on. The code is `invalid_json`
    /// or, for JSON of the wrong shape, `invalid_message`.
    #[default]
    Reply,
    /// It closes the connection with 1007, and the cause as the reason.
    Close,
}

/// Makes a [`Handler`] of a [`JsonHandler`].
#[derive(Clone, Debug)]
pub struct Json<H> {
    handler: H,
    on_invalid: OnInvalid,
}

impl<H: JsonHandler> Json<H> {
    /// One that replies to an invalid message.
    pub fn new(handler: H) -> Self {
        Self { handler, on_invalid: OnInvalid::Reply }
    }

    /// Sets what an invalid message leads to.
    pub fn with_on_invalid(self, on_invalid: OnInvalid) -> Self {
        Self { on_invalid, ..self }
    }

    fn reject(&self, peer: &mut Peer, error: &serde_json::Error) -> Result {
        // The error may quote the input, which must not make the reply large.
        let mut cause = error.to_string();
        cause.truncate(cause.floor_char_boundary(256));
        if self.on_invalid == OnInvalid::Close {
            return Ok(peer.fail(CloseCode::INVALID_DATA, &cause)?);
        }
        let code = if error.is_data() { "invalid_message" } else { "invalid_json" };
        let reply = serde_json::json!({ "type": "error", "code": code, "message": cause });
        Ok(peer.send(reply.to_string())?)
    }
}

impl<H: JsonHandler> Handler for Json<H> {
    type State = H::State;

    fn admit(&mut self, arrival: &mut Arrival) -> Result<Admission<H::State>> {
        self.handler.admit(arrival)
    }

    fn message(&mut self, peer: &mut Peer, state: &mut H::State, message: Message) -> Result {
        match message {
            Message::Binary(payload) => {
                self.handler.binary(&mut JsonPeer::new(peer), state, payload)
            }
            Message::Text(text) => match serde_json::from_str(&text) {
                Ok(message) => self.handler.message(&mut JsonPeer::new(peer), state, message),
                Err(error) => self.reject(peer, &error),
            },
        }
    }

    fn closed(&mut self, peer: &mut Peer, state: H::State, closed: &Closed) -> Result {
        self.handler.closed(&mut JsonPeer::new(peer), state, closed)
    }

    fn open(&mut self, peer: &mut Peer, state: &mut H::State) -> Result {
        self.handler.open(&mut JsonPeer::new(peer), state)
    }

    fn drained(&mut self, peer: &mut Peer, state: &mut H::State) -> Result {
        self.handler.drained(&mut JsonPeer::new(peer), state)
    }

    fn timer(&mut self, peer: &mut Peer, state: &mut H::State, token: u64) -> Result {
        self.handler.timer(&mut JsonPeer::new(peer), state, token)
    }

    fn error(&mut self, peer: &mut Peer, state: &mut H::State, error: Error) -> Result {
        self.handler.error(&mut JsonPeer::new(peer), state, error)
    }
}

/// A [`Peer`] that sends values of type `T`. It dereferences to the peer for all else.
#[derive(Debug)]
pub struct JsonPeer<'a, 'p, T> {
    peer: &'a mut Peer<'p>,
    sends: PhantomData<fn(&T)>,
}

impl<'a, 'p, T: Serialize> JsonPeer<'a, 'p, T> {
    fn new(peer: &'a mut Peer<'p>) -> Self {
        Self { peer, sends: PhantomData }
    }

    /// See [`Peer::send`].
    pub fn send(&mut self, message: &T) -> Result {
        Ok(self.peer.send(serde_json::to_string(message)?)?)
    }

    /// Sends bytes as they are, in a binary message.
    pub fn send_binary(&mut self, payload: &[u8]) -> Result {
        Ok(self.peer.send(payload)?)
    }

    /// See [`Peer::send_to`].
    pub fn send_to(&mut self, id: ConnectionId, message: &T) -> Result {
        Ok(self.peer.send_to(id, serde_json::to_string(message)?)?)
    }

    /// See [`Peer::broadcast`]. The value is serialized once.
    pub fn broadcast(&mut self, audience: Audience<'_>, message: &T) -> Result {
        Ok(self.peer.broadcast(audience, serde_json::to_string(message)?)?)
    }
}

impl<'p, T> Deref for JsonPeer<'_, 'p, T> {
    type Target = Peer<'p>;

    fn deref(&self) -> &Peer<'p> {
        self.peer
    }
}

impl<T> DerefMut for JsonPeer<'_, '_, T> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.peer
    }
}
