//! Our clients, with each TLS library, against the original as a server on the loopback interface.
#![allow(clippy::result_large_err, reason = "the original names these types")]

use futures_util::{SinkExt, StreamExt};
use keelws_tokio_tungstenite::{self as ours, tungstenite};
use rustls::pki_types::PrivateKeyDer;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use tungstenite::error::UrlError;
use tungstenite::{Error, HandshakeError, Message};

struct Server {
    listener: TcpListener,
    config: Arc<rustls::ServerConfig>,
    rustls: Arc<rustls::ClientConfig>,
    native: native_tls::TlsConnector,
}

impl Server {
    #[allow(deprecated, reason = "ring builds in a fraction of the time of the other provider")]
    fn new() -> Self {
        let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        let (certificate, provider) =
            (identity.cert.der(), Arc::new(rustls::crypto::ring::default_provider()));
        let key = PrivateKeyDer::try_from(identity.signing_key.serialize_der()).unwrap();
        let config = rustls::ServerConfig::builder_with_provider(provider.clone());
        let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let mut roots = rustls::RootCertStore::empty();
        roots.add(certificate.clone()).unwrap();
        let trust = rustls::ClientConfig::builder_with_provider(provider);
        let trust = trust.with_safe_default_protocol_versions().unwrap();
        let root = native_tls::Certificate::from_der(certificate).unwrap();
        Self {
            listener: TcpListener::bind("127.0.0.1:0").unwrap(),
            config: config.with_single_cert(vec![certificate.clone()], key).unwrap().into(),
            rustls: trust.with_root_certificates(roots).with_no_client_auth().into(),
            native: native_tls::TlsConnector::builder().add_root_certificate(root).build().unwrap(),
        }
    }

    /// Echoes on one connection, while `client` runs with its URL.
    fn visit<T>(&self, client: impl FnOnce(String) -> T) -> T {
        let (listener, config) = (self.listener.try_clone().unwrap(), self.config.clone());
        std::thread::spawn(move || {
            let session = rustls::ServerConnection::new(config).unwrap();
            let stream = rustls::StreamOwned::new(session, listener.accept().unwrap().0);
            let Ok(mut socket) = tokio_tungstenite::tungstenite::accept(stream) else { return };
            while let Ok(message) = socket.read() {
                _ = socket.send(message);
            }
        });
        client(format!("wss://{}/", self.listener.local_addr().unwrap()))
    }
}

fn large() -> Message {
    Message::binary(vec![7; 300_000])
}

/// The first two connectors trust the server, the third has no TLS, and the last two are defaults.
fn check(outcomes: [Result<Message, Error>; 5]) {
    let [rustls, native, plain, default_rustls, default] = outcomes;
    assert!(rustls.unwrap() == large() && native.unwrap() == large());
    assert!(matches!(plain, Err(Error::Url(UrlError::TlsFeatureNotEnabled))));
    assert!(format!("{default_rustls:?}").contains("UnknownIssuer"), "{default_rustls:?}");
    assert!(matches!(default, Err(Error::Tls(_))), "{default:?}");
}

macro_rules! connectors {
    ($library:ident, $server:ident) => {
        [
            Some($library::Connector::Rustls($server.rustls.clone())),
            Some($library::Connector::NativeTls($server.native.clone())),
            Some($library::Connector::Plain),
            Some($library::Connector::Rustls(
                tungstenite::stream::default_rustls_config().unwrap(),
            )),
            None,
        ]
    };
}

#[test]
fn blocking_clients_trust_only_what_their_connector_does() {
    let server = Server::new();
    check(connectors!(tungstenite, server).map(|connector| {
        server.visit(|url| {
            let stream = TcpStream::connect(server.listener.local_addr()?)?;
            let mut socket = match tungstenite::client_tls_with_config(url, stream, None, connector)
            {
                Ok((socket, _)) => socket,
                Err(HandshakeError::Failure(error)) => return Err(error),
                Err(HandshakeError::Interrupted(_)) => panic!("the stream blocks"),
            };
            socket.send(large())?;
            socket.read()
        })
    }));
}

#[test]
fn async_clients_trust_only_what_their_connector_does() {
    let server = Server::new();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
    check(connectors!(ours, server).map(|connector| {
        server.visit(|url| {
            let client = runtime.spawn(async move {
                let connecting = ours::connect_async_tls_with_config(url, None, true, connector);
                let mut socket = connecting.await?.0;
                assert!(socket.get_ref().get_ref().nodelay()?);
                socket.send(large()).await?;
                socket.next().await.unwrap()
            });
            runtime.block_on(client).unwrap()
        })
    }));
}

#[test]
fn native_tls_on_a_stream_that_would_block_fails_without_a_panic() {
    use tokio_tungstenite::tungstenite as theirs;
    let server = Server::new();
    let stream = || {
        let stream = TcpStream::connect(server.listener.local_addr().unwrap()).unwrap();
        stream.set_nonblocking(true).unwrap();
        stream
    };
    let connector = Some(tungstenite::Connector::NativeTls(server.native.clone()));
    let outcome = tungstenite::client_tls_with_config("wss://host/", stream(), None, connector);
    assert!(matches!(outcome, Err(HandshakeError::Failure(Error::Io(_)))));

    let connector = Some(theirs::Connector::NativeTls(server.native.clone()));
    let original = || _ = theirs::client_tls_with_config("wss://host/", stream(), None, connector);
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(original)).is_err());
}
