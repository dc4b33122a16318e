//! An echo server: `cargo run --example echo`.

use keelws::Message;
use keelws::hub::{Admission, Arrival, Handler, Peer, Result, Settings};
use keelws::server::Server;

#[derive(Clone)]
struct Echo;

impl Handler for Echo {
    type State = ();

    fn admit(&mut self, _: &mut Arrival) -> Result<Admission<()>> {
        Ok(Admission::Accept(()))
    }

    fn message(&mut self, peer: &mut Peer, _: &mut (), message: Message) -> Result {
        Ok(peer.send(message)?)
    }
}

fn main() -> Result {
    Ok(Server::bind("127.0.0.1:9001", Settings::new())?.run(Echo)?)
}

#[test]
fn it_echoes() -> Result {
    let mut client = keelws::testing::TestHost::new(Echo, Settings::new()).connect("/")?;
    client.send("hello");
    assert_eq!(client.recv(), Some("hello".into()));
    Ok(())
}
