//! Both clients against a tokio server that accepts by itself, with our TLS on either side.

use crate::certificates::Certificates;
use crate::clients::{CLIENTS, Client, runtime};
use crate::running::PATIENCE;
use crate::servers::{Turn, demanding, echo_server, identity, scripted, trust};
use keelws::adapter::{Result, blocking, tokio as ws};
use keelws::dial::{Backoff, Dialer, Step};
use keelws::handshake::ClientRequest;
use keelws::{CloseCode, Config, tls};
use rustls::crypto::{CipherSuiteCommon, CryptoProvider, aws_lc_rs};
use rustls::{SupportedCipherSuite, Tls12CipherSuite};
use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, mpsc};
use std::time::Duration;

/// A client's address, its number of certificates, and what ALPN has agreed on.
type Visitor = (SocketAddr, usize, Option<Vec<u8>>);

/// Echoes, and reports how each connection has ended.
struct Server {
    address: SocketAddr,
    ends: mpsc::Receiver<Result<Visitor>>,
    _runtime: tokio::runtime::Runtime,
}

impl Server {
    fn start(tls: Arc<rustls::ServerConfig>, config: Config) -> Self {
        let (runtime, (report, ends)) = (runtime(), mpsc::channel());
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let (address, tls) = (listener.local_addr().unwrap(), ws::TlsAcceptor::new(tls));
        runtime.spawn(async move {
            while let Ok((tcp, _)) = listener.accept().await {
                let (stream, config, report) = (tls.accept(tcp), config.clone(), report.clone());
                let echo = async move {
                    let incoming = ws::incoming(stream?, &config).await?;
                    let it = incoming.get_ref();
                    let alpn = it.alpn_protocol().map(Vec::from);
                    let client = (it.peer_addr()?, it.peer_certificates().len(), alpn);
                    let mut socket = incoming.accept(&Default::default()).await?;
                    while let Some(message) = socket.recv().await? {
                        socket.feed(message).await?;
                    }
                    Ok(client)
                };
                tokio::spawn(async move { report.send(echo.await).ok() });
            }
        });
        Self { address, ends, _runtime: runtime }
    }

    fn url(&self) -> String {
        format!("wss://{}", self.address)
    }
}

#[test]
fn the_acceptor_echoes_and_tells_who_the_client_is() {
    let (files, clients) = (Certificates::new(), Certificates::new());
    let mut settings = Arc::unwrap_or_clone(demanding(&files, &clients));
    settings.alpn_protocols = vec![b"http/1.1".into()];
    let server = Server::start(settings.into(), Config::new());

    let (ca, chain, key) =
        (files.path("ca.pem"), clients.path("chain.pem"), clients.path("key.pem"));
    let own = tls::client_config_with_certificate(Some(&ca), chain, key, None).unwrap();
    let mut own = Arc::unwrap_or_clone(own);
    own.alpn_protocols = vec![b"http/1.1".into()];
    let dialer = Dialer::new().with_tls(own.into());
    for client in CLIENTS {
        client.echo(&dialer, &server.url()).unwrap();
        let (address, chain, alpn) = server.ends.recv_timeout(PATIENCE).unwrap().unwrap();
        assert!(address.ip().is_loopback() && address != server.address);
        assert_eq!((chain, alpn.as_deref()), (2, Some(&b"http/1.1"[..])));

        let error = client.echo(&Dialer::new().with_tls(trust(&files)), &server.url()).unwrap_err();
        assert_eq!(error.step(), Step::Tls, "{error}");
        let error = server.ends.recv_timeout(PATIENCE).unwrap().unwrap_err();
        assert!(error.to_string().contains("no certificates"), "{error}");
    }
}

#[test]
fn the_acceptors_handshake_ends_at_the_timeout_or_at_what_is_not_tls() {
    let config = Config::new().with_handshake_timeout(Duration::from_millis(100));
    let server = Server::start(identity(&Certificates::new()), config);
    for (sent, cause) in [
        (&b""[..], "handshake not complete"),
        (&[22, 3, 1, 1, 0, 1], "handshake not complete"),
        (crate::wire::REQUEST.as_bytes(), "plain HTTP came to a TLS port"),
    ] {
        let mut client = TcpStream::connect(server.address).unwrap();
        client.write_all(sent).unwrap();
        let error = server.ends.recv_timeout(PATIENCE).unwrap().unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn the_wrong_scheme_for_a_port_gets_advice() {
    const NGINX: &str = "HTTP/1.1 400 Bad Request\r\nContent-Length: 18\r\n\r\nsent to HTTPS port";
    let (dialer, plain) = (Dialer::new().with_tls(trust(&Certificates::new())), echo_server());
    for client in CLIENTS {
        let error = |url: String| client.echo(&dialer, &url).unwrap_err().to_string();
        let ours = error(format!("wss://{}", plain.address));
        assert!(ours.ends_with("does not speak TLS, so use ws://"), "{ours}");
        for (scheme, answer, end) in [
            ("wss", "", "if that port has no TLS, use ws://"),
            ("ws", "", "if that port expects TLS, use wss://"),
            ("ws", NGINX, "if that port expects TLS, use wss://"),
            ("ws", "HTTP/1.1 400 Bad Request\r\nContent-Length: 0\r\n\r\n", "400"),
        ] {
            let turn: Turn = Box::new(move |mut tcp| {
                assert!(tcp.read(&mut [0; 8192]).unwrap() > 0);
                tcp.write_all(answer.as_bytes()).unwrap();
            });
            let foreign = error(format!("{scheme}://{}", scripted([turn])));
            assert!(foreign.ends_with(end), "{foreign}");
        }
    }
}

#[test]
fn a_missing_close_notify_fails_a_bare_stream_but_is_a_plain_end_to_a_websocket() {
    let files = Certificates::new();
    let request = || {
        let tls = rustls::ServerConnection::new(identity(&files)).unwrap();
        let turn: Turn = Box::new(move |tcp| {
            let stream = blocking::Untimed(rustls::StreamOwned::new(tls, tcp));
            drop(blocking::accept(stream, &Config::new()).unwrap().into_inner());
        });
        ClientRequest::new(&format!("wss://{}", scripted([turn]))).unwrap()
    };
    let connect = || blocking::connect_tls(&request(), &Config::new(), trust(&files)).unwrap();
    let (mut bare, _) = connect().into_inner().unwrap();
    assert_eq!(bare.read_to_end(&mut Vec::new()).unwrap_err().kind(), ErrorKind::UnexpectedEof);

    let ends = [
        connect().recv().unwrap_err(),
        runtime().block_on(async {
            let mut socket =
                ws::connect_tls(&request(), &Config::new(), trust(&files)).await.unwrap();
            socket.recv().await.unwrap_err()
        }),
    ];
    for end in ends {
        assert!(end.to_string().ends_with("the transport ended without a Close"), "{end}");
    }
}

/// It has only a suite of TLS 1.2, whose keys may encrypt 200 records.
fn short_lived_keys() -> Option<Arc<CryptoProvider>> {
    let suite = aws_lc_rs::cipher_suite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256;
    let SupportedCipherSuite::Tls12(real) = suite else { unreachable!() };
    let common = CipherSuiteCommon { confidentiality_limit: 200, ..real.common };
    let suite = Box::leak(Box::new(Tls12CipherSuite { common, ..*real }));
    let cipher_suites = vec![SupportedCipherSuite::Tls12(suite)];
    Some(CryptoProvider { cipher_suites, ..aws_lc_rs::default_provider() }.into())
}

#[test]
fn near_its_record_limit_a_client_sends_a_close_and_close_notify_and_may_connect_again() {
    let files = Certificates::new();
    let trust = tls::client_config(Some(&files.path("ca.pem")), short_lived_keys()).unwrap();
    for client in CLIENTS {
        let (settings, (report, seen)) = (identity(&files), mpsc::channel());
        let turn: Turn = Box::new(move |tcp| {
            let tls = rustls::ServerConnection::new(settings).unwrap();
            let stream = blocking::Untimed(rustls::StreamOwned::new(tls, tcp));
            let (mut socket, mut count) = (blocking::accept(stream, &Config::new()).unwrap(), 0);
            while socket.recv().unwrap().is_some() {
                count += 1;
            }
            // Without close_notify, rustls reports an unexpected end.
            let rest = socket.get_mut().read(&mut [0]).ok();
            report.send((count, socket.closed().unwrap().code(), rest)).unwrap();
        });
        let request = ClientRequest::new(&format!("wss://{}", scripted([turn]))).unwrap();
        let (dialer, mut sent) = (Dialer::new().with_tls(trust.clone()), 0);
        let delay = if let Client::Blocking = client {
            let mut client = blocking::Reconnector::new(dialer, Config::new(), Backoff::new());
            let mut socket = client.connect(&request).unwrap();
            while socket.send("hi").is_ok() {
                sent += 1;
            }
            assert_eq!(socket.recv().unwrap(), None);
            client.delay()
        } else {
            runtime().block_on(async {
                let mut client = ws::Reconnector::new(dialer, Config::new(), Backoff::new());
                let mut socket = client.connect(&request).await.unwrap();
                while socket.send("hi").await.is_ok() {
                    sent += 1;
                }
                assert_eq!(socket.recv().await.unwrap(), None);
                client.delay()
            })
        };
        assert!(sent > 50 && delay.unwrap().is_some());
        assert_eq!(seen.recv_timeout(PATIENCE).unwrap(), (sent, CloseCode::GOING_AWAY, Some(0)));
    }
}

#[test]
fn near_its_record_limit_the_acceptor_invites_the_client_to_connect_again() {
    let files = Certificates::new();
    let settings =
        tls::server_config(files.path("chain.pem"), files.path("key.pem"), short_lived_keys());
    let server = Server::start(settings.unwrap(), Config::new());
    let request = ClientRequest::new(&server.url()).unwrap();
    let mut socket = blocking::connect_tls(&request, &Config::new(), trust(&files)).unwrap();
    while socket.send("hi").is_ok() && socket.recv().unwrap().is_some() {}
    assert_eq!(socket.closed().unwrap().code(), CloseCode::SERVICE_RESTART);
}
