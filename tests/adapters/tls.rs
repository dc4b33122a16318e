use crate::certificates::Certificates;
use crate::running::{Echo, Running, dial};
use crate::wire::noise;
use futures_util::FutureExt;
use keelws::adapter::{blocking, tokio as ws};
use keelws::handshake::ClientRequest;
use keelws::hub::Settings;
use keelws::server::Server;
use keelws::{CloseCode, Config, tls};
use std::io::{Read, Write};
use std::path::Path;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

fn serve(chain: &Path, key: &Path) -> (Running, ClientRequest) {
    let config = tls::server_config(chain, key, None).unwrap();
    let server =
        Running::run(Server::bind("127.0.0.1:0", Settings::new()).unwrap().with_tls(config), Echo);
    let request = ClientRequest::new(&format!("wss://{}", server.address)).unwrap();
    (server, request)
}

fn connect(
    request: &ClientRequest,
    ca: &Path,
) -> keelws::adapter::Result<blocking::WebSocket<blocking::Socket>> {
    blocking::connect_tls(request, &Config::new(), tls::client_config(Some(ca), None).unwrap())
}

#[test]
fn the_blocking_client_sends_and_reads_at_once_under_backpressure() {
    let files = Certificates::new();
    let (_server, request) = serve(&files.path("chain.pem"), &files.path("key.pem"));
    crate::blocking::send_while_another_thread_reads(
        connect(&request, &files.path("ca.pem")).unwrap(),
    );
}

#[tokio::test]
async fn nothing_stays_in_the_tls_layer_for_want_of_more_traffic() {
    let files = Certificates::new();
    let (_server, request) = serve(&files.path("chain.pem"), &files.path("key.pem"));
    #[allow(deprecated, reason = "the point is a provider other than the server's")]
    let ring = Some(rustls::crypto::ring::default_provider().into());
    let trust = tls::client_config(Some(&files.path("ca.pem")), ring).unwrap();
    let mut socket =
        ws::connect_tls(&request, &Config::new().with_heartbeat(None), trust).await.unwrap();
    for len in [1, 16_384, 65_536, 262_130, 262_144, 1 << 20, 12 << 20] {
        let payload = noise(len);
        socket.send(&payload).await.unwrap();
        let reply = tokio::time::timeout(std::time::Duration::from_secs(15), socket.recv()).await;
        assert!(reply.unwrap().unwrap() == Some(payload.into()));
    }
    socket.close(CloseCode::NORMAL, "").await.unwrap();
    assert_eq!(socket.recv().await.unwrap(), None);
}

#[tokio::test]
async fn an_unknown_issuer_or_another_name_is_refused_and_costs_the_server_nothing() {
    let (files, others) = (Certificates::new(), Certificates::new());
    let (server, request) = serve(&files.path("chain.pem"), &files.path("key.pem"));
    assert!(
        connect(&request, &others.path("ca.pem")).unwrap_err().to_string().contains("certificate")
    );
    let misnamed =
        ClientRequest::new(&format!("wss://localhost:{}", server.address.port())).unwrap();
    assert!(
        connect(&misnamed, &files.path("ca.pem"))
            .unwrap_err()
            .to_string()
            .contains("not valid for name")
    );
    assert!(
        blocking::connect(&request, &Config::new())
            .unwrap_err()
            .to_string()
            .contains("certificate")
    );
    assert!(
        ws::connect(&request, &Config::new())
            .await
            .unwrap_err()
            .to_string()
            .contains("certificate")
    );

    let mut plain = dial(server.address);
    plain.write_all(crate::wire::REQUEST.as_bytes()).unwrap();
    assert!(plain.read(&mut [0; 100]).is_ok_and(|len| len < 10), "expected only an alert");
    assert!(connect(&request, &files.path("ca.pem")).is_ok());
}

#[test]
fn a_trickled_handshake_ends_at_its_timeout() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let request = ClientRequest::new(&format!("wss://{}", listener.local_addr().unwrap())).unwrap();
    std::thread::spawn(move || {
        let mut tcp = listener.accept().unwrap().0;
        // The start of a handshake record of 16 KiB.
        [0x16, 3, 3, 0x40, 0].into_iter().chain([0; 10_000]).try_for_each(|byte| {
            std::thread::sleep(std::time::Duration::from_millis(2));
            tcp.write_all(&[byte])
        })
    });
    let config = Config::new().with_handshake_timeout(std::time::Duration::from_millis(100));
    let trust = tls::client_config(Some(&Certificates::new().path("ca.pem")), None).unwrap();
    let error = blocking::connect_tls(&request, &config, trust).unwrap_err();
    assert!(error.to_string().contains("timed out"), "{error}");
}

#[test]
fn pem_files_work_as_people_save_them() {
    let files = Certificates::new();
    let read = |name| std::fs::read_to_string(files.path(name)).unwrap();
    let changes: [fn(String) -> Vec<u8>; 11] = [
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        |text| text.replace('\n', " ").into(),
        |text| text.replace('\n', "\\n").into(),
        |text| text.replace(" CERTIFICATE", " X509 CERTIFICATE").into(),
        |text| format!("# -----BEGIN CERTIFICATE-----\n# old\n{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| text.replace("-----BEGIN", "\u{feff}-----BEGIN").into(),
        |text| [&b"Bag Attributes\n  friendlyName: caf\xe9\n"[..], text.as_bytes()].concat(),
        |text| text.replace('\n', " \n    ").into(),
        |text| text.replace("-----\n-----", "----------").trim().into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for change in changes {
        let both = files.write("both.pem", change(read("key.pem") + &read("chain.pem")));
        let (_server, request) = serve(&both, &both);
        connect(&request, &files.write("trust.pem", change(read("ca.pem")))).unwrap();
    }
}

#[test]
fn a_bad_pem_file_is_named_with_the_cause() {
    let (files, others) = (Certificates::new(), Certificates::new());
    let (chain, key) = (files.path("chain.pem"), files.path("key.pem"));
    let key_text = std::fs::read_to_string(&key).unwrap();
    for (bad, cause) in [
        (files.path("missing.pem"), "os error 2"),
        (chain.clone(), "no private key"),
        (files.write("cut.pem", &key_text[..100]), "no END line"),
        (files.write("locked.pem", key_text.replace("PRIVATE", "ENCRYPTED PRIVATE")), "encrypted"),
        (files.write("key.der", [0x30, 0x81, 0x87, 2, 1, 0]), "looks like DER"),
        (others.path("key.pem"), "not that of the first certificate"),
    ] {
        let error = tls::server_config(&chain, &bad, None).unwrap_err().to_string();
        assert!(error.starts_with(bad.to_str().unwrap()) && error.contains(cause), "{error}");
    }
    assert!(
        tls::server_config(&key, &key, None).unwrap_err().to_string().contains("no certificate")
    );
}

#[test]
#[ignore = "needs openssl"]
fn traditional_rsa_and_ec_keys_work() {
    let files = Certificates::new();
    let openssl = |arguments: &str| {
        let mut command = std::process::Command::new("openssl");
        assert!(
            command
                .args(arguments.split(' '))
                .current_dir(files.path(""))
                .output()
                .unwrap()
                .status
                .success()
        );
    };
    for (generate, label) in [
        ("genrsa -traditional -out key.pem 2048", "BEGIN RSA PRIVATE KEY"),
        ("ecparam -genkey -name prime256v1 -out key.pem", "BEGIN EC PRIVATE KEY"),
    ] {
        openssl(generate);
        assert!(std::fs::read_to_string(files.path("key.pem")).unwrap().contains(label));
        openssl(
            "req -x509 -key key.pem -out chain.pem -subj /CN=a -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
        );
        let (_server, request) = serve(&files.path("chain.pem"), &files.path("key.pem"));
        connect(&request, &files.path("chain.pem")).unwrap();
    }
}

/// The two ends of a TLS connection as bare streams, with little room in the kernel between them.
async fn bare_pair() -> (ws::Socket, ws::Socket) {
    let (files, config) = (Certificates::new(), Config::new());
    let identity = tls::server_config(files.path("chain.pem"), files.path("key.pem"), None);
    let trust = tls::client_config(Some(&files.path("ca.pem")), None).unwrap();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let request = ClientRequest::new(&format!("wss://{}", listener.local_addr().unwrap())).unwrap();
    let server = async {
        let tcp = listener.accept().await.unwrap().0;
        socket2::SockRef::from(&tcp).set_send_buffer_size(64 * 1024).unwrap();
        ws::accept(ws::TlsAcceptor::new(identity.unwrap()).accept(tcp).unwrap(), &config).await
    };
    let (server, client) = tokio::join!(server, ws::connect_tls(&request, &config, trust));
    (server.unwrap().into_inner().unwrap().0, client.unwrap().into_inner().unwrap().0)
}

#[tokio::test]
async fn a_bare_stream_sends_exactly_what_its_writes_have_reported() {
    let ((mut server, mut client), mut expected) = (bare_pair().await, Vec::<u8>::new());
    let block = noise(50_000);
    // Each write is given up as soon as it would wait, and its rest is never offered again.
    while let Some(len) = tokio::task::unconstrained(server.write(&block)).now_or_never() {
        expected.extend_from_slice(&block[..len.unwrap()]);
    }
    expected.extend(b"the end");
    let finish = async {
        server.write_all(b"the end").await?;
        server.shutdown().await
    };
    let mut got = Vec::new();
    tokio::try_join!(finish, client.read_to_end(&mut got)).unwrap();
    assert!(got == expected);
}

#[tokio::test]
async fn a_task_that_reads_a_bare_stream_leaves_the_writer_its_wake_up() {
    let (server, mut client) = bare_pair().await;
    let (mut reading, mut writing) = tokio::io::split(server);
    let writer = tokio::spawn(async move {
        writing.write_all(&vec![7; 4 << 20]).await?;
        writing.shutdown().await
    });
    let reader = tokio::spawn(async move { reading.read_u8().await });
    tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    client.write_all(b"a").await.unwrap();
    assert_eq!(reader.await.unwrap().unwrap(), b'a');
    let mut got = Vec::new();
    let all = tokio::time::timeout(crate::running::PATIENCE, client.read_to_end(&mut got));
    assert_eq!(all.await.unwrap().unwrap(), 4 << 20);
    writer.await.unwrap().unwrap();
}

#[tokio::test]
async fn a_bare_stream_that_ends_without_close_notify_is_an_error_after_its_data() {
    for server_leaves in [true, false] {
        let (server, client) = bare_pair().await;
        let (mut leaving, mut staying) =
            if server_leaves { (server, client) } else { (client, server) };
        leaving.write_all(b"half").await.unwrap();
        drop(leaving);
        let mut got = Vec::new();
        let error = staying.read_to_end(&mut got).await.unwrap_err();
        assert_eq!((&got[..], error.kind()), (&b"half"[..], std::io::ErrorKind::UnexpectedEof));
    }
}
