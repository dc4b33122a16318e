//! The hub on a tokio listener of its own. It echoes:
//! `cargo run --example tokio_server --features tokio [ADDR]`.

use keelws::Message;
use keelws::hub::{Admission, Arrival, Handler, Peer, Result, Settings};
use keelws::server::tokio::Server;
use tokio::net::TcpListener;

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

#[tokio::main]
async fn main() -> Result {
    let listener =
        TcpListener::bind(std::env::args().nth(1).unwrap_or("127.0.0.1:9001".into())).await?;
    println!("listening on ws://{}/", listener.local_addr()?);
    // `Echo`'s state is `Send`, so the server can be a task like any other.
    Ok(tokio::spawn(Server::new(Settings::new()).with_listener(listener).run(Echo)).await??)
}

#[tokio::test]
async fn it_echoes_until_it_is_stopped() -> Result {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let request =
        keelws::handshake::ClientRequest::new(&format!("ws://{}", listener.local_addr()?))?;
    let server = Server::new(Settings::new()).with_listener(listener);
    let (stop, running) = (server.stopper(), tokio::spawn(server.run(Echo)));
    let mut socket = keelws::adapter::tokio::connect(&request, &keelws::Config::new()).await?;
    socket.send("hello").await?;
    assert_eq!(socket.recv().await?, Some("hello".into()));
    stop();
    assert_eq!(socket.recv().await?, None);
    drop(socket);
    Ok(running.await??)
}
