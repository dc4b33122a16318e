//! Certificates as people make, save and pass them.

use crate::certificates::Certificates;
use crate::process::{KEELWS, Process, keelws, run};
use crate::running::{dial, eventually};
use base64::prelude::{BASE64_STANDARD, Engine};
use keelws::tls::{client_config, client_config_with_certificate};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, date_time_ymd};
use rustls::client::ResolvesClientCert;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::sign::CertifiedKey;
use rustls::{ClientConnection, SignatureScheme};
use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};

/// A folder with `cert.pem` and `key.pem`.
struct Identity(tempfile::TempDir);

const AUTHORITY: IsCa = IsCa::Ca(BasicConstraints::Unconstrained);

/// For 127.0.0.1, whatever the common name is.
fn params(common_name: &str, is_ca: IsCa) -> CertificateParams {
    let mut params = CertificateParams::new(["127.0.0.1".into()]).unwrap();
    params.is_ca = is_ca;
    params.distinguished_name.push(DnType::CommonName, common_name);
    params
}

impl Identity {
    /// Self-signed, and marked as an authority.
    fn new(common_name: &str, names: &[&str], change: impl FnOnce(&mut CertificateParams)) -> Self {
        let names: Vec<String> = names.iter().map(|&name| name.into()).collect();
        let mut params = CertificateParams::new(names).unwrap();
        params.is_ca = AUTHORITY;
        params.distinguished_name.push(DnType::CommonName, common_name);
        change(&mut params);
        let key = KeyPair::generate().unwrap();
        Self::saved(&params.self_signed(&key).unwrap().pem(), &key)
    }

    /// A new identity from `issuer`, or else a self-signed one, and the means to issue in its name.
    fn issued(
        params: CertificateParams,
        issuer: Option<&Issuer<'_, KeyPair>>,
    ) -> (Self, Issuer<'static, KeyPair>) {
        let key = KeyPair::generate().unwrap();
        let own = issuer.map_or_else(|| params.self_signed(&key), |it| params.signed_by(&key, it));
        (Self::saved(&own.unwrap().pem(), &key), Issuer::new(params, key))
    }

    fn saved(chain: &str, key: &KeyPair) -> Self {
        let this = Self(tempfile::tempdir().unwrap());
        std::fs::write(this.certificate(), chain).unwrap();
        std::fs::write(this.0.path().join("key.pem"), key.serialize_pem()).unwrap();
        this
    }

    fn pem(&self) -> String {
        std::fs::read_to_string(self.certificate()).unwrap()
    }

    fn certificate(&self) -> PathBuf {
        self.0.path().join("cert.pem")
    }

    fn echo(&self) -> Command {
        let mut echo = keelws("echo --listen 127.0.0.1:0 --tls-cert cert.pem --tls-key key.pem");
        echo.current_dir(&self.0);
        echo
    }

    /// Connects to a server with this identity, by the name `host`.
    fn connect(&self, host: &str, trusted: &Self) -> Result<(), String> {
        let (_server, address) = Process::listening(&mut self.echo());
        let mut connect = keelws(&format!("connect wss://{host}:{} --ca", address.port()));
        run(connect.arg(trusted.certificate()), b"hi\n").map(|echo| assert_eq!(echo, b"hi\n"))
    }

    /// Presents this identity to a server that lets in what the file `clients` lists. A failure gives
    /// the server's log.
    fn visit(&self, clients: &Path) -> Result<(), String> {
        let files = Certificates::new();
        let (server, address) =
            Process::listening(echo(&files).arg("--tls-client-ca").arg(clients));
        let mut connect = keelws(&format!("connect wss://{address} --cert cert.pem --key key.pem"));
        let connect = connect.arg("--ca").arg(files.path("ca.pem")).current_dir(&self.0);
        run(connect, b"hi\n").map(|echo| assert_eq!(echo, b"hi\n")).map_err(|error| {
            assert!(error.contains("TLS with"), "{error}");
            eventually(|| server.log().contains("connection 0"));
            server.log()
        })
    }

    /// OpenSSL's server with this identity, and its URL.
    fn foreign_server(&self, flags: &str) -> (Process, String) {
        let mut other = Command::new("openssl");
        other.args("s_server -www -accept 127.0.0.1:0 -cert cert.pem -key key.pem".split(' '));
        other.args(flags.split_whitespace()).current_dir(&self.0);
        let output = tempfile::NamedTempFile::new().unwrap();
        let other = Process::start(other.stdout(output.reopen().unwrap()));
        let printed = || std::fs::read_to_string(output.path()).unwrap();
        eventually(|| printed().contains("ACCEPT ") && printed().ends_with('\n'));
        (other, format!("wss://{}", printed().split_once("ACCEPT ").unwrap().1.trim()))
    }

    fn openssl(&self, arguments: &str) {
        let mut openssl = Command::new("openssl");
        run(openssl.args(arguments.split_whitespace()).current_dir(&self.0), b"").unwrap();
    }
}

fn echo(files: &Certificates) -> Command {
    let mut echo = keelws("echo --listen 127.0.0.1:0 --tls-cert chain.pem --tls-key key.pem");
    echo.current_dir(files.path(""));
    echo
}

/// Connects with `listed` as the trusted certificates, given in each of the three ways. Returns the
/// standard error of each, as an error if it has failed.
fn trusting(listed: &str, server: SocketAddr) -> [Result<String, String>; 3] {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("listed.pem");
    std::fs::write(&file, listed).unwrap();
    ["--ca", "SSL_CERT_FILE", "SSL_CERT_DIR"].map(|way| {
        let mut connect = keelws(&format!("connect wss://{server}"));
        connect.env_remove("SSL_CERT_FILE").env_remove("SSL_CERT_DIR").stdin(Stdio::null());
        let mut process = Process::start(match way {
            "--ca" => connect.arg(way).arg(&file),
            "SSL_CERT_FILE" => connect.env(way, &file),
            _ => connect.env(way, folder.path()),
        });
        if process.wait().success() { Ok(process.log()) } else { Err(process.log()) }
    })
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(outcome: Result<T, String>, cause: &str) {
    assert!(outcome.as_ref().is_err_and(|error| error.contains(cause)), "{outcome:?}");
}

fn block(label: &str, der: &[u8]) -> String {
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", BASE64_STANDARD.encode(der))
}

/// The first certificate in `pem`, with one list of one purpose: 1 is for servers, 2 for clients.
fn with_setting(pem: &str, list: u8, purpose: u8) -> String {
    let certificate = CertificateDer::from_pem_slice(pem.as_bytes()).unwrap();
    let settings = [0x30, 12, list, 10, 6, 8, 0x2b, 6, 1, 5, 5, 7, 3, purpose];
    block("TRUSTED CERTIFICATE", &[&certificate[..], &settings].concat())
}

const TRUST: u8 = 0x30;
const REJECT: u8 = 0xa0;

#[test]
fn damaged_roots_are_left_out_with_a_warning_unless_there_is_no_other() {
    let files = Certificates::new();
    let damaged = block("CERTIFICATE", b"no certificate")
        + "-----BEGIN CERTIFICATE-----\n!!\n-----END CERTIFICATE-----\n"
        + "-----BEGIN CERTIFICATE-----\nMIIB\n";
    let bundle = damaged.clone() + &files.read("ca.pem");
    let warns = |log: &str| {
        let causes = ["1 cannot be parsed", "4 is not valid base64", "7 has no END line"];
        assert!(log.contains("WARN") && causes.iter().all(|it| log.contains(it)), "{log}");
    };
    let (_server, address) = Process::listening(&mut echo(&files));
    trusting(&bundle, address).into_iter().for_each(|it| warns(&it.unwrap()));
    for outcome in trusting(&damaged, address) {
        assert_refused(outcome, "listed.pem: the certificate at line 1 cannot be parsed");
    }

    let client = Identity::new("client", &[], |_| {});
    let listed = damaged.clone() + &client.pem();
    let listed = files.write("clients.pem", listed);
    warns(&Process::listening(echo(&files).arg("--tls-client-ca").arg(&listed)).0.log());
    assert_eq!(client.visit(&listed), Ok(()));
    let unusable = files.write("clients.pem", damaged);
    assert_refused(run(echo(&files).arg("--tls-client-ca").arg(unusable), b""), "cannot be parsed");
}

#[test]
fn trust_settings_apply_to_their_own_role() {
    let files = Certificates::new();
    let (_server, address) = Process::listening(&mut echo(&files));
    let (root, other) = (files.read("ca.pem"), Certificates::new().read("ca.pem"));
    let middle = files.read("chain.pem").replace(&files.leaf(), "");
    let bare = root.replace(" CERTIFICATE", " TRUSTED CERTIFICATE");
    for listed in [bare, with_setting(&root, TRUST, 1), with_setting(&root, REJECT, 2)] {
        assert_eq!(trusting(&listed, address), [(); 3].map(|()| Ok(String::new())));
    }
    for listed in [
        with_setting(&root, TRUST, 2) + &other,
        with_setting(&root, REJECT, 1) + &root + &other,
        with_setting(&middle, REJECT, 1) + &root,
        with_setting(&files.leaf(), REJECT, 1) + &root,
    ] {
        trusting(&listed, address).into_iter().for_each(|it| assert_refused(it, "certificate"));
    }

    let client = Identity::new("client", &[], |_| {});
    let own = client.pem();
    let listing = |purpose| files.write("clients.pem", with_setting(&own, TRUST, purpose) + &other);
    assert_eq!(client.visit(&listing(2)), Ok(()));
    assert_refused(client.visit(&listing(1)), "UnknownIssuer");
}

#[test]
fn a_servers_own_certificate_is_trusted_however_it_is_listed() {
    let (files, identity) = (Certificates::new(), Identity::new("127.0.0.1", &[], |_| {}));
    let own = identity.pem();
    for (mut echo, listed) in [(echo(&files), files.leaf()), (identity.echo(), own)] {
        let (_server, address) = Process::listening(&mut echo);
        assert_eq!(trusting(&listed, address), [(); 3].map(|()| Ok(String::new())));
        let misnamed = format!("connect wss://localhost:{} --ca", address.port());
        let listed = files.write("own.pem", listed);
        assert_refused(run(keelws(&misnamed).arg(listed), b""), "not valid for name");
    }
    let for_clients = Identity::new("127.0.0.1", &[], |it| {
        it.is_ca = IsCa::NoCa;
        it.extended_key_usages = vec![rcgen::ExtendedKeyUsagePurpose::ClientAuth];
    });
    assert_refused(for_clients.connect("127.0.0.1", &for_clients), "extended key usage");
}

#[test]
fn a_listed_client_gets_in_while_its_dates_are_good() {
    let [client, twin] = [(); 2].map(|()| Identity::new("client", &[], |_| {}));
    assert_eq!(client.visit(&client.certificate()), Ok(()));
    assert_refused(twin.visit(&client.certificate()), "UnknownIssuer");
    let expired = Identity::new("client", &[], |it| it.not_after = date_time_ymd(2001, 1, 1));
    assert_refused(expired.visit(&expired.certificate()), "expired");
}

#[test]
fn a_listed_certificate_issues_others_unless_it_says_that_it_is_no_authority() {
    let (_, root) = Identity::issued(params("root", AUTHORITY), None);
    for (is_ca, issuer, may_issue) in [
        (IsCa::ExplicitNoCa, None, false),
        (IsCa::ExplicitNoCa, Some(&root), false),
        (IsCa::NoCa, None, true),
        (AUTHORITY, Some(&root), true),
    ] {
        let (listed, signer) = Identity::issued(params("listed", is_ca), issuer);
        assert_eq!(listed.connect("127.0.0.1", &listed), Ok(()));
        assert_eq!(listed.visit(&listed.certificate()), Ok(()));
        let (other, _) = Identity::issued(params("other", IsCa::NoCa), Some(&signer));
        for outcome in [other.connect("127.0.0.1", &listed), other.visit(&listed.certificate())] {
            match may_issue {
                true => assert_eq!(outcome, Ok(())),
                false => assert_refused(outcome, "UnknownIssuer"),
            }
        }
    }
}

#[test]
fn a_rejected_authority_stays_rejected_when_it_is_signed_anew() {
    let (root, by_root) = Identity::issued(params("root", AUTHORITY), None);
    let (middle, by_middle) = Identity::issued(params("middle", AUTHORITY), Some(&by_root));
    let again = params("middle", AUTHORITY).signed_by(by_middle.key(), &by_root).unwrap();
    let (server, _) = Identity::issued(params("server", IsCa::NoCa), Some(&by_middle));
    std::fs::write(server.certificate(), server.pem() + &again.pem()).unwrap();
    assert_eq!(server.connect("127.0.0.1", &root), Ok(()));
    let listed = root.pem() + &with_setting(&middle.pem(), REJECT, 1);
    std::fs::write(root.certificate(), listed).unwrap();
    assert_refused(server.connect("127.0.0.1", &root), "UnknownIssuer");
}

/// The names that a server has given, by which a browser would choose among its certificates.
#[derive(Debug, Default)]
struct Hints(Mutex<Vec<Vec<u8>>>);

impl Hints {
    fn of_server_listing(clients: &str) -> Vec<Vec<u8>> {
        let (files, hints) = (Certificates::new(), Arc::new(Self::default()));
        let clients = files.write("clients.pem", clients);
        let (_server, address) =
            Process::listening(echo(&files).arg("--tls-client-ca").arg(clients));
        let config = client_config(Some(&files.path("ca.pem")), Some(default_provider().into()));
        let mut config = Arc::unwrap_or_clone(config.unwrap());
        config.client_auth_cert_resolver = hints.clone();
        let mut client = ClientConnection::new(config.into(), address.ip().into()).unwrap();
        client.complete_io(&mut dial(address)).unwrap();
        std::mem::take(&mut hints.0.lock().unwrap())
    }
}

impl ResolvesClientCert for Hints {
    fn resolve(&self, names: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.0.lock().unwrap().extend(names.iter().map(|name| name.to_vec()));
        None
    }

    fn has_certs(&self) -> bool {
        true
    }
}

#[test]
fn the_server_names_each_issuer_of_its_clients_once() {
    let (_, staff) = Identity::issued(params("staff", AUTHORITY), None);
    let listed = [("ann", IsCa::ExplicitNoCa), ("bob", IsCa::ExplicitNoCa), ("guests", AUTHORITY)]
        .map(|(name, is_ca)| Identity::issued(params(name, is_ca), Some(&staff)).0.pem());
    let hints = Hints::of_server_listing(&listed.concat());
    let has = |name: &[u8]| hints.iter().any(|it| it.ends_with(name));
    assert!(hints.len() == 2 && has(b"staff") && has(b"guests"), "{hints:?}");
}

#[test]
fn more_authorities_than_a_handshake_can_name_still_let_a_client_in() {
    let (client, key) = (Identity::new("client", &[], |_| {}), KeyPair::generate().unwrap());
    let other = |n| params(&format!("{n:1000}"), AUTHORITY).self_signed(&key).unwrap().pem();
    let listed = (0..70).map(other).collect::<String>() + &client.pem();
    let file = client.0.path().join("clients.pem");
    std::fs::write(&file, &listed).unwrap();
    assert_eq!(client.visit(&file), Ok(()));
    assert!(Hints::of_server_listing(&listed).is_empty());
}

#[test]
fn a_certificate_or_key_that_is_damaged_anywhere_works_or_has_its_file_named() {
    let (files, provider) = (Certificates::new(), Arc::new(default_provider()));
    let (identity, signer) = Identity::issued(params("own", IsCa::ExplicitNoCa), None);
    let own = CertificateDer::from_pem_slice(identity.pem().as_bytes()).unwrap();
    let key = PrivateKeyDer::from_pem_slice(signer.key().serialize_pem().as_bytes()).unwrap();
    let whole = [&own[..], key.secret_der()].concat();
    for (at, byte) in (0..whole.len()).flat_map(|at| [0, 0x02, 0x83, 0xff].map(|it| (at, it))) {
        let mut damaged = whole.clone();
        damaged[at] = byte;
        let (own, key) = damaged.split_at(own.len());
        let text = block("TRUSTED CERTIFICATE", own) + &block("PRIVATE KEY", key);
        // Some file systems wait for the disk when a file is written over.
        let file = files.write(&format!("damaged-{at}-{byte}"), text);
        let config =
            client_config_with_certificate(Some(&file), &file, &file, Some(provider.clone()));
        assert!(config.err().is_none_or(|it| it.to_string().contains("damaged-")), "{at} {byte}");
    }
}

#[test]
fn an_empty_variable_is_not_blamed_on_the_system() {
    let (files, mut connect) = (Certificates::new(), keelws("connect"));
    let (_server, address) = Process::listening(&mut echo(&files));
    connect.arg(format!("wss://{address}")).env("SSL_CERT_FILE", "").env_remove("SSL_CERT_DIR");
    assert_refused(run(&mut connect, b""), "SSL_CERT_FILE is set but empty");
}

#[test]
fn one_pipe_may_hold_everything_and_a_hangup_keeps_it() {
    let files = Certificates::new();
    files.write("all.pem", ["key.pem", "chain.pem", "ca.pem"].map(|it| files.read(it)).concat());
    let piped = || {
        let (reader, mut writer) = std::io::pipe().unwrap();
        writer.write_all(files.read("all.pem").as_bytes()).unwrap();
        reader
    };
    let flags = "--tls-cert /dev/stdin --tls-key /dev/fd/0 --tls-client-ca /dev/stdin";
    let mut echo = keelws(&format!("echo --listen 127.0.0.1:0 {flags}"));
    let (server, address) = Process::listening(echo.stdin(piped()));
    server.signal("HUP");
    eventually(|| server.log().contains("a pipe is read only once"));
    let script = format!(
        "'{KEELWS}' connect wss://{address} --ca /dev/fd/3 --cert /dev/fd/3 --key /dev/fd/3 \
        3<&0 </dev/null"
    );
    let mut client = Process::start(Command::new("sh").args(["-c", &script]).stdin(piped()));
    assert!(client.wait().success(), "{}", client.log());
}

#[test]
fn a_key_from_a_named_pipe_serves_for_a_renewed_chain() {
    let files = Certificates::new();
    let (pipe, key) = (files.path("pipe"), files.read("key.pem"));
    run(Command::new("mkfifo").arg(&pipe), b"").unwrap();
    let path = pipe.clone();
    std::thread::spawn(move || std::fs::write(path, key));
    let mut echo = keelws("echo --listen 127.0.0.1:0 --tls-cert chain.pem --tls-key pipe");
    let (server, address) = Process::listening(echo.current_dir(files.path("")));

    let key = KeyPair::from_pem(&files.read("key.pem")).unwrap();
    let renewed = CertificateParams::new(["127.0.0.1".into()]).unwrap().self_signed(&key).unwrap();
    let chain = files.write("chain.pem", renewed.pem());
    server.signal("HUP");
    eventually(|| server.log().contains("reloaded"));
    std::fs::rename(&chain, files.path("renewed.pem")).unwrap();
    std::fs::rename(pipe, &chain).unwrap();
    server.signal("HUP");
    eventually(|| server.log().contains("no longer a regular file"));
    let mut connect = keelws(&format!("connect wss://{address} --ca"));
    assert_eq!(run(connect.arg(files.path("renewed.pem")), b"hi\n").unwrap(), b"hi\n");
}

#[test]
fn the_log_names_what_came_in_place_of_tls() {
    let files = Certificates::new();
    let (server, address) = Process::listening(&mut echo(&files));
    let error = run(&mut keelws(&format!("connect ws://{address}")), b"").unwrap_err();
    assert!(error.contains("wss://"), "{error}");
    eventually(|| server.log().contains("plain HTTP came to a TLS port"));
    let mut balancer = dial(address);
    balancer.write_all(b"PROXY UNKNOWN\r\n").unwrap();
    eventually(|| server.log().contains("a PROXY header came where TLS was expected"));
}

#[test]
#[ignore = "needs openssl"]
fn a_key_of_an_unsupported_kind_is_named() {
    let identity = Identity(tempfile::tempdir().unwrap());
    let certify = "req -x509 -key key.pem -out cert.pem -subj /CN=127.0.0.1";
    for (generate, kind) in [
        ("genrsa -out key.pem 1024", "RSA-1024"),
        ("genrsa -traditional -out key.pem 1024", "RSA-1024"),
        ("genpkey -out key.pem -algorithm RSA-PSS", "RSA-PSS"),
        ("genpkey -out key.pem -algorithm ED448", "Ed448"),
        ("genpkey -out key.pem -algorithm EC -pkeyopt group:secp256k1", "secp256k1"),
        ("ecparam -out key.pem -genkey -name secp256k1", "secp256k1"),
        ("ecparam -out key.pem -genkey -name brainpoolP256r1", "uncommon curve"),
        ("ecparam -out key.pem -genkey -name prime256v1 -param_enc explicit", "explicit curve"),
    ] {
        identity.openssl(generate);
        identity.openssl(certify);
        let mut client =
            keelws("connect wss://127.0.0.1:1 --ca cert.pem --cert cert.pem --key key.pem");
        for command in [&mut identity.echo(), client.current_dir(&identity.0)] {
            let error = run(command, b"").unwrap_err();
            assert!(error.contains(kind) && error.contains("not supported"), "{generate}: {error}");
        }
    }
    identity.openssl("genrsa -out key.pem 1024");
    identity.openssl(certify);
    let (_other, url) = identity.foreign_server("-cipher DEFAULT:@SECLEVEL=0");
    let mut connect = keelws(&format!("connect {url} --ca"));
    assert_refused(
        run(connect.arg(identity.certificate()), b""),
        "the key of the peer is RSA-1024",
    );
}

#[test]
fn a_self_signed_authority_may_be_the_server_if_its_name_and_dates_are_good() {
    const HOST: &str = "127.0.0.1";
    let expired = |it: &mut CertificateParams| it.not_after = date_time_ymd(2001, 1, 1);
    let early = |it: &mut CertificateParams| it.not_before = date_time_ymd(4000, 1, 1);
    for (identity, complaint) in [
        (Identity::new("other", &[HOST], |_| {}), None),
        (Identity::new(HOST, &[], |_| {}), None),
        (Identity::new("other", &[], |_| {}), Some("only valid for CommonName(\"other\")")),
        (Identity::new(HOST, &["other"], |_| {}), Some("not valid for name")),
        (Identity::new(HOST, &[HOST], expired), Some("expired")),
        (Identity::new(HOST, &[HOST], early), Some("not valid yet")),
    ] {
        match (identity.connect(HOST, &identity), complaint) {
            (Ok(()), None) => {}
            (Err(error), Some(complaint)) if error.contains(complaint) => {}
            other => panic!("{other:?}"),
        }
    }
    let [server, twin] = [(); 2].map(|()| Identity::new(HOST, &[HOST], |_| {}));
    assert!(
        server
            .connect(HOST, &twin)
            .unwrap_err()
            .contains("invalid peer certificate: UnknownIssuer")
    );
}

#[test]
#[ignore = "needs openssl"]
fn the_certificate_of_a_plain_openssl_req_is_accepted() {
    let identity = Identity(tempfile::tempdir().unwrap());
    identity.openssl(
        "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /O=a/CN=LocalHost",
    );
    assert_eq!(identity.connect("localhost", &identity), Ok(()));
    assert!(identity.connect("127.0.0.1", &identity).unwrap_err().contains("not valid for name"));
}

#[test]
#[ignore = "needs openssl"]
fn a_version_1_certificate_counts_only_if_it_is_listed_and_the_advice_works() {
    let identity = Identity(tempfile::tempdir().unwrap());
    identity
        .openssl("req -new -newkey rsa:2048 -nodes -keyout key.pem -out csr -subj /CN=127.0.0.1");
    let mut request = Command::new("openssl");
    let help = request.args(["req", "-help"]).output().unwrap();
    // OpenSSL 3.2 began to make version 3 unless it is asked not to.
    if [help.stdout, help.stderr].iter().any(|it| String::from_utf8_lossy(it).contains("-x509v1")) {
        identity.openssl("req -x509v1 -config /dev/null -in csr -key key.pem -out cert.pem");
    } else {
        identity.openssl("x509 -req -in csr -signkey key.pem -out cert.pem");
    }
    let error = run(&mut identity.echo(), b"").unwrap_err();
    assert!(error.contains("cert.pem: the certificate is X.509 version 1"), "{error}");

    let stranger = Identity::new("stranger", &[], |_| {});
    assert_eq!(identity.visit(&identity.certificate()), Ok(()));
    let log = identity.visit(&stranger.certificate()).unwrap_err();
    assert!(log.contains("client has a certificate of X.509") && !log.contains("AltName"));

    for version in ["-tls1_2", "-tls1_3"] {
        let (_other, url) = identity.foreign_server(&format!("{version} -Verify 1"));
        let connect = |trusted: &Identity| {
            let mut connect = keelws(&format!("connect {url} --cert cert.pem --key key.pem --ca"));
            run(connect.arg(trusted.certificate()).current_dir(&identity.0), b"")
        };
        assert_refused(connect(&stranger), "the server's certificate is X.509 version 1");
        // It is no WebSocket server, but it answers once TLS has succeeded.
        assert_refused(connect(&identity), "status 200");
    }

    identity.openssl(error.split_once("openssl ").unwrap().1);
    assert_eq!(identity.connect("localhost", &identity), Ok(()));
}
