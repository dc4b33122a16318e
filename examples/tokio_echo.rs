//! An echo server with a task for each client:
//! `cargo run --example tokio_echo --features tokio,deflate [ADDR]`.

use keelws::adapter::{Result, tokio as ws};
use keelws::{Compression, Config};
use tokio::net::{TcpListener, TcpStream};

async fn echo(stream: TcpStream, config: Config) -> Result {
    stream.set_nodelay(true)?;
    let mut socket = ws::accept(stream, &config).await?;
    while let Some(message) = socket.recv().await? {
        // Replies to messages that came together leave together, when `recv` runs out of input.
        socket.feed(message).await?;
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result {
    let listener =
        TcpListener::bind(std::env::args().nth(1).unwrap_or("127.0.0.1:9001".into())).await?;
    println!("listening on ws://{}/", listener.local_addr()?);
    let config = Config::new().with_compression(Some(Compression::new()));
    loop {
        tokio::spawn(echo(listener.accept().await?.0, config.clone()));
    }
}

#[tokio::test]
async fn it_echoes() -> Result {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let request =
        keelws::handshake::ClientRequest::new(&format!("ws://{}", listener.local_addr()?))?;
    tokio::spawn(async move { echo(listener.accept().await?.0, Config::new()).await });
    let mut socket = ws::connect(&request, &Config::new()).await?;
    socket.send("hello").await?;
    assert_eq!(socket.recv().await?, Some("hello".into()));
    Ok(())
}
