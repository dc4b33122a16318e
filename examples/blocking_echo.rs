//! An echo server with a thread for each client:
//! `cargo run --example blocking_echo --features blocking,deflate [ADDR]`.

use keelws::adapter::{Result, blocking};
use keelws::{Compression, Config};
use std::net::{TcpListener, TcpStream};

fn echo(stream: TcpStream, config: &Config) -> Result {
    stream.set_nodelay(true)?;
    let mut socket = blocking::accept(stream, config)?;
    while let Some(message) = socket.recv()? {
        socket.send(message)?;
    }
    Ok(())
}

fn main() -> Result {
    let listener = TcpListener::bind(std::env::args().nth(1).unwrap_or("127.0.0.1:9001".into()))?;
    println!("listening on ws://{}/", listener.local_addr()?);
    let config = Config::new().with_compression(Some(Compression::new()));
    loop {
        let (stream, config) = (listener.accept()?.0, config.clone());
        std::thread::spawn(move || echo(stream, &config));
    }
}

#[test]
fn it_echoes() -> Result {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let request =
        keelws::handshake::ClientRequest::new(&format!("ws://{}", listener.local_addr()?))?;
    std::thread::spawn(move || echo(listener.accept()?.0, &Config::new()));
    let mut socket = blocking::connect(&request, &Config::new())?;
    socket.send("hello")?;
    assert_eq!(socket.recv()?, Some("hello".into()));
    Ok(())
}
