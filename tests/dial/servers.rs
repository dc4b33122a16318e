//! Small servers on loopback. Each stops when it is dropped or has run its script.

use crate::certificates::Certificates;
use crate::clients::runtime;
use crate::running::{Echo, Running, read_head};
use keelws::adapter::blocking::{self, Stream, WebSocket};
use keelws::hub::Settings;
use keelws::server::Server;
use keelws::{CloseCode, Config, tls};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};

pub fn echo_server() -> Running {
    Running::start(Echo, Settings::new())
}

pub fn tls_echo_server(files: &Certificates) -> Running {
    Running::run(
        Server::bind("127.0.0.1:0", Settings::new()).unwrap().with_tls(identity(files)),
        Echo,
    )
}

pub fn identity(files: &Certificates) -> Arc<rustls::ServerConfig> {
    tls::server_config(files.path("chain.pem"), files.path("key.pem"), None).unwrap()
}

pub fn trust(files: &Certificates) -> Arc<rustls::ClientConfig> {
    tls::client_config(Some(&files.path("ca.pem")), None).unwrap()
}

/// The settings of a server that lets in only clients with a certificate from `clients`.
pub fn demanding(files: &Certificates, clients: &Certificates) -> Arc<rustls::ServerConfig> {
    let (open, mut roots) = (identity(files), rustls::RootCertStore::empty());
    roots.add(CertificateDer::from_pem_file(clients.path("ca.pem")).unwrap()).unwrap();
    let provider = open.crypto_provider();
    let verifier =
        rustls::server::WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
    let builder = rustls::ServerConfig::builder_with_provider(provider.clone());
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    builder
        .with_client_cert_verifier(verifier.build().unwrap())
        .with_cert_resolver(open.cert_resolver.clone())
        .into()
}

pub type Turn = Box<dyn FnOnce(TcpStream) + Send>;

/// Gives one connection to each turn, in order.
pub fn scripted(turns: impl IntoIterator<Item = Turn>) -> SocketAddr {
    let (listener, turns) = (TcpListener::bind("127.0.0.1:0").unwrap(), Vec::from_iter(turns));
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        turns.into_iter().for_each(|turn| turn(listener.accept().unwrap().0))
    });
    address
}

pub fn answer(status: u16, headers: &str) -> Turn {
    let response = format!("HTTP/1.1 {status} X\r\n{headers}Content-Length: 0\r\n\r\n");
    Box::new(move |mut stream| {
        read_head(&mut stream);
        stream.write_all(response.as_bytes()).unwrap();
    })
}

/// Sends the request's `Authorization`, echoes one message, and then closes with `code`, or with
/// `None` hangs up.
pub fn one_exchange(code: Option<u16>) -> Turn {
    Box::new(move |stream| {
        let incoming = blocking::incoming(stream.try_clone().unwrap(), &Config::new()).unwrap();
        let token = incoming.request().headers().get_str("Authorization").unwrap_or("").to_owned();
        let mut socket = incoming.accept(&Default::default()).unwrap();
        socket.send(token).unwrap();
        let message = socket.recv().unwrap().unwrap();
        socket.send(message).unwrap();
        match code {
            Some(code) => socket.close(CloseCode::new(code), "").unwrap(),
            None => stream.shutdown(std::net::Shutdown::Write).unwrap(),
        }
        while let Ok(Some(_)) = socket.recv() {}
    })
}

pub fn echo_all(mut socket: WebSocket<impl Stream>) {
    while let Ok(Some(message)) = socket.recv() {
        socket.send(message).unwrap();
    }
}

/// Passes bytes between each client and a server.
pub struct Relay {
    pub address: SocketAddr,
    _runtime: tokio::runtime::Runtime,
}

impl Relay {
    /// Takes TLS off, in front of `backend`.
    pub fn tls(config: Arc<rustls::ServerConfig>, backend: SocketAddr) -> Self {
        Self::start(move |client| {
            let accept = tokio_rustls::TlsAcceptor::from(config.clone()).accept(client);
            async move {
                let mut client = accept.await?;
                copy_bidirectional(&mut client, &mut tokio::net::TcpStream::connect(backend).await?)
                    .await
            }
        })
    }

    /// A proxy that expects a `CONNECT` to `backend`, and answers in pieces as HTTP/1.0.
    pub fn proxy(backend: SocketAddr) -> Self {
        Self::start(move |mut client| async move {
            let expected = format!("CONNECT {backend} HTTP/1.1\r\nHost: {backend}\r\n\r\n");
            let mut request = vec![0; expected.len()];
            client.read_exact(&mut request).await?;
            assert_eq!(request, expected.as_bytes());
            for piece in b"HTTP/1.0 200 OK\r\nContent-Length: 9\r\n\r\n".chunks(7) {
                client.write_all(piece).await?;
                tokio::time::sleep(std::time::Duration::from_millis(1)).await;
            }
            copy_bidirectional(&mut client, &mut tokio::net::TcpStream::connect(backend).await?)
                .await
        })
    }

    fn start<F: Future<Output: Send> + Send + 'static>(
        serve: impl Fn(tokio::net::TcpStream) -> F + Send + 'static,
    ) -> Self {
        let runtime = runtime();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap();
        runtime.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(serve(client));
            }
        });
        Self { address, _runtime: runtime }
    }
}

/// An address that refuses connections for as long as the socket is kept.
pub fn refusing() -> (socket2::Socket, SocketAddr) {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    (socket, address)
}
