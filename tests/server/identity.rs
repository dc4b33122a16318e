//! What admission learns of a client from its PROXY header and its TLS handshake, on both hosts.

use crate::certificates::Certificates;
use crate::running::*;
use crate::wire::*;
use keelws::Message;
use keelws::handshake::Response;
use keelws::hub::{Admission, Arrival, Handler, Peer, Result, Settings};
use keelws::server::{self, Server};
use keelws::tls::{self, ServerCertificate};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::{ClientConfig, ClientConnection, ServerConfig, StreamOwned};
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::sync::Arc;

const HEADER: &[u8] = b"PROXY TCP4 192.0.2.1 10.0.0.1 80 443\r\n";

/// Refuses everyone, and says what it has seen.
#[derive(Clone)]
struct Mirror;

impl Handler for Mirror {
    type State = ();

    fn admit(&mut self, it: &mut Arrival) -> Result<Admission<()>> {
        let (name, chain) = (it.server_name().unwrap_or("-"), it.certificates().count());
        let seen = format!("{} {} {name} {chain}", it.address(), it.socket_address().ip());
        Ok(Admission::Refuse(Response::text(418, seen)))
    }

    fn message(&mut self, _: &mut Peer, _: &mut (), _: Message) -> Result {
        Ok(())
    }
}

fn on_both_hosts(settings: Settings, tls: Option<Arc<ServerConfig>>, test: impl Fn(SocketAddr)) {
    let mio = Server::bind("127.0.0.1:0", settings.clone()).unwrap().with_proxy_protocol();
    test(Running::run(tls.iter().cloned().fold(mio, Server::with_tls), Mirror).address);

    let runtime = tokio::runtime::Runtime::new().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let (address, _context) = (listener.local_addr().unwrap(), runtime.enter());
    let server = server::tokio::Server::new(settings).with_listener(listener).with_proxy_protocol();
    runtime.spawn(tls.into_iter().fold(server, |it, tls| it.with_tls(tls)).run_pinned(Mirror));
    test(address);
}

/// The body of the answer. Empty if the connection ends without one.
fn body(mut stream: impl Read) -> String {
    let mut answer = Vec::new();
    let _ = stream.read_to_end(&mut answer);
    String::from_utf8(answer).unwrap().rsplit("\r\n").next().unwrap().into()
}

#[test]
fn a_header_whole_or_in_pieces_names_the_client_and_a_missing_one_closes() {
    let settings = Settings::new().with_trusted_proxies(["10.0.0.0/8".parse().unwrap()]);
    let request = request_with("X-Forwarded-For: 198.51.100.9");
    on_both_hosts(settings.with_max_connections_per_address(100), None, |address| {
        for (header, expected) in [
            (HEADER, "192.0.2.1:80 127.0.0.1 - 0"),
            (b"PROXY TCP4 10.0.0.2 10.0.0.1 80 443\r\n", "198.51.100.9:0 127.0.0.1 - 0"),
            (b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0", "127.0.0.1:OWN 127.0.0.1 - 0"),
            (b"PROXY TCP4 nobody\r\n", ""),
            (b"", ""),
        ] {
            for size in [1, 7, 1000] {
                let mut socket = dial(address);
                for piece in [header, request.as_bytes()].concat().chunks(size) {
                    let _ = socket.write_all(piece);
                    std::thread::yield_now();
                }
                let own = socket.local_addr().unwrap().port().to_string();
                assert_eq!(body(socket), expected.replace("OWN", &own));
            }
        }
    });
}

#[test]
fn behind_the_header_tls_requires_a_certificate_and_admission_sees_it_and_the_name() {
    let (files, stranger) = (Certificates::new(), Certificates::new());
    let site = rcgen::generate_simple_self_signed(["site.example".into()]).unwrap();
    let ca = files.write("site.pem", site.cert.pem());
    let key = files.write("site.key", site.signing_key.serialize_pem());
    let config = ServerCertificate::load(&ca, key, None).unwrap();
    let config = config.config_with_client_ca(files.path("ca.pem")).unwrap();
    let showing = |own: &Certificates| {
        let (chain, key) = (own.path("chain.pem"), own.path("key.pem"));
        tls::client_config_with_certificate(Some(&ca), chain, key, None).unwrap()
    };
    on_both_hosts(Settings::new(), Some(config), |address| {
        let ask = |trust: Arc<ClientConfig>| {
            let mut tls = ClientConnection::new(trust, "site.example".try_into().unwrap()).unwrap();
            let (mut first, mut socket) = (HEADER.to_vec(), dial(address));
            tls.write_tls(&mut first).unwrap();
            socket.write_all(&first).unwrap();
            let mut stream = StreamOwned::new(tls, socket);
            let _ = stream.write_all(REQUEST.as_bytes());
            body(stream)
        };
        // The second of these resumes the session of the first.
        for trust in vec![showing(&files); 2] {
            assert_eq!(ask(trust), "192.0.2.1:80 127.0.0.1 site.example 2");
        }
        assert_eq!(ask(showing(&stranger)), "");
        assert_eq!(ask(tls::client_config(Some(&ca), None).unwrap()), "");
    });
}

#[test]
fn a_listed_certificate_is_of_no_use_without_its_key() {
    use rustls::sign::{CertifiedKey, SingleCertAndKey};
    // The file lacks the issuer, so only the listing can let a peer in.
    let (files, stranger) = (Certificates::new(), Certificates::new());
    let (chain, key) = (files.path("chain.pem"), files.path("key.pem"));
    let own = files.write("own.pem", files.leaf());
    let server = ServerCertificate::load(&chain, &key, None).unwrap();
    let server = server.config_with_client_ca(&own).unwrap();
    let client = tls::client_config_with_certificate(Some(&own), chain, key, None).unwrap();

    let other_key = PrivateKeyDer::from_pem_file(stranger.path("key.pem")).unwrap();
    let signer = client.crypto_provider().key_provider.load_private_key(other_key).unwrap();
    let copied = vec![CertificateDer::from_pem_file(&own).unwrap()];
    let impostor = Arc::new(SingleCertAndKey::from(CertifiedKey::new(copied, signer)));
    let (mut false_server, mut false_client) = ((*server).clone(), (*client).clone());
    false_server.cert_resolver = impostor.clone();
    false_client.client_auth_cert_resolver = impostor;
    false_client.resumption = rustls::client::Resumption::disabled();

    let gets_in = |client: &ClientConfig, address| {
        let tls = ClientConnection::new(client.clone().into(), "127.0.0.1".try_into().unwrap());
        let mut stream = StreamOwned::new(tls.unwrap(), dial(address));
        stream.sock.write_all(HEADER).unwrap();
        let _ = stream.write_all(REQUEST.as_bytes());
        !body(stream).is_empty()
    };
    on_both_hosts(Settings::new(), Some(false_server.into()), |at| assert!(!gets_in(&client, at)));
    on_both_hosts(Settings::new(), Some(server), |address| {
        assert!(gets_in(&client, address) && !gets_in(&false_client, address));
    });
}
