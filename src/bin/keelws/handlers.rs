//! What `echo` and `relay` do with a message.

use keelws::Message;
use keelws::hub::{Admission, Arrival, Audience, Handler, Peer, Result};

#[derive(Clone)]
pub struct Echo;

impl Handler for Echo {
    type State = ();

    fn admit(&mut self, _: &mut Arrival) -> Result<Admission<()>> {
        Ok(Admission::Accept(()))
    }

    #[inline(always)]
    fn message(&mut self, peer: &mut Peer, _: &mut (), message: Message) -> Result {
        Ok(peer.send(message)?)
    }
}

#[derive(Clone)]
pub struct Relay;

impl Handler for Relay {
    /// The room.
    type State = String;

    fn admit(&mut self, arrival: &mut Arrival) -> Result<Admission<String>> {
        Ok(Admission::Accept(arrival.param("room")?))
    }

    fn open(&mut self, peer: &mut Peer, room: &mut String) -> Result {
        peer.join(room);
        Ok(())
    }

    fn message(&mut self, peer: &mut Peer, room: &mut String, message: Message) -> Result {
        Ok(peer.broadcast(Audience::room(room).except(peer.id()), message)?)
    }
}
