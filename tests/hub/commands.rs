//! A handler that does what its client tells it.

use keelws::hub::{Admission, Arrival, Audience, ConnectionId, Error, Handler, Peer, Result};
use keelws::testing::TestClient;
use keelws::{CloseCode, Closed, Message};
use std::any::Any;
use std::time::Duration;

#[derive(Clone)]
pub struct Commands;

impl Handler for Commands {
    type State = ();

    fn admit(&mut self, _: &mut Arrival) -> Result<Admission<()>> {
        Ok(Admission::Accept(()))
    }

    fn message(&mut self, peer: &mut Peer, _: &mut (), message: Message) -> Result {
        let Some(text) = message.as_text() else { return Ok(peer.send(message)?) };
        let (id, handle) = (peer.id(), peer.handle().clone());
        let other = |number: &str| number.parse().map(ConnectionId::from_u64);
        match text.splitn(3, ' ').collect::<Vec<_>>()[..] {
            ["id"] => peer.send(id.to_string())?,
            ["join", room] => {
                let joined = peer.join(room);
                peer.send(joined.to_string())?;
            }
            ["leave", room] => {
                let left = peer.leave(room);
                peer.send(left.to_string())?;
            }
            ["say", room, text] => peer.broadcast(Audience::room(room), text)?,
            ["tell", room, text] => peer.broadcast(Audience::room(room).except(id), text)?,
            ["count", room, text] => {
                let report =
                    move |count: usize| handle.send(id, format!("reached {count}")).unwrap();
                peer.broadcast(Audience::room(room).except(id).report(report), text)?;
            }
            ["tag", tag] => {
                peer.set_tag(tag.to_owned());
                peer.send("tagged")?;
            }
            ["only", tag, text] => {
                let tag = tag.to_owned();
                peer.broadcast(
                    Audience::everyone().filter(move |it| it.tag() == Some(&tag)),
                    text,
                )?;
            }
            ["publish", text] => {
                let listed = peer.publish(text.to_owned());
                peer.send(listed.to_string())?;
            }
            ["route", key, text] => peer.broadcast(Audience::route(key), text)?,
            ["to", number, text] => peer.send_to(other(number)?, text)?,
            ["kick", number] => peer.close_other(other(number)?, CloseCode::new(4001), "kicked")?,
            ["flood", count] => (0..count.parse()?).try_for_each(|_: u32| peer.send(&[0; 1000]))?,
            ["timer", token, delay] => {
                peer.set_timer(token.parse()?, Duration::from_millis(delay.parse()?))
            }
            ["cancel", token] => peer.cancel_timer(token.parse()?),
            ["panic"] => panic!("as asked"),
            _ => return Err(text.into()),
        }
        Ok(())
    }

    fn ping(&mut self, peer: &mut Peer, _: &mut (), payload: &[u8]) -> Result {
        Ok(peer.ping(payload)?)
    }

    fn pong(&mut self, peer: &mut Peer, _: &mut (), payload: &[u8]) -> Result {
        if payload.is_empty() { Ok(()) } else { Ok(peer.send(payload)?) }
    }

    fn timer(&mut self, peer: &mut Peer, _: &mut (), token: u64) -> Result {
        Ok(peer.send(format!("timer {token}"))?)
    }

    fn notified(&mut self, peer: &mut Peer, state: &mut (), value: Box<dyn Any + Send>) -> Result {
        let command = value.downcast::<&str>().map_err(|_| "not a command")?;
        self.message(peer, state, (*command).into())
    }

    fn drained(&mut self, peer: &mut Peer, _: &mut ()) -> Result {
        Ok(peer.send("drained")?)
    }

    fn error(&mut self, peer: &mut Peer, _: &mut (), error: Error) -> Result {
        match error.to_string().as_str() {
            "mild" => Ok(peer.send("forgiven")?),
            "the send queue is full" => Ok(()),
            _ => Err(error),
        }
    }

    fn closed(&mut self, peer: &mut Peer, _: (), closed: &Closed) -> Result {
        Ok(peer.broadcast(Audience::room("mourners"), closed.to_string())?)
    }
}

/// All messages that have come: text as it is, and binary as its length.
pub fn received(client: &mut TestClient) -> Vec<String> {
    std::iter::from_fn(|| client.recv()).map(|message| describe(&message)).collect()
}

pub fn describe(message: &Message) -> String {
    message.as_text().map_or_else(|| message.as_bytes().len().to_string(), String::from)
}

pub fn code(client: &mut TestClient) -> Option<u16> {
    client.closed().map(|closed| closed.code().as_u16())
}
