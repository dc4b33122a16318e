//! Certificates as people make them for a first try.

use crate::process::{Process, keelws, run};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyPair, date_time_ymd};
use std::path::PathBuf;
use std::process::Command;

/// A folder with `cert.pem` and `key.pem`.
struct Identity(tempfile::TempDir);

impl Identity {
    /// Self-signed, and marked as an authority.
    fn new(common_name: &str, names: &[&str], change: impl FnOnce(&mut CertificateParams)) -> Self {
        let names: Vec<String> = names.iter().map(|&name| name.into()).collect();
        let mut params = CertificateParams::new(names).unwrap();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, common_name);
        change(&mut params);
        let (this, key) = (Self(tempfile::tempdir().unwrap()), KeyPair::generate().unwrap());
        std::fs::write(this.certificate(), params.self_signed(&key).unwrap().pem()).unwrap();
        std::fs::write(this.0.path().join("key.pem"), key.serialize_pem()).unwrap();
        this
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

    fn openssl(&self, arguments: &str) {
        let mut openssl = Command::new("openssl");
        run(openssl.args(arguments.split_whitespace()).current_dir(&self.0), b"").unwrap();
    }
}

#[test]
fn a_self_signed_authority_may_be_the_server_if_its_name_and_dates_are_good() {
    const HOST: &str = "127.0.0.1";
    let expired = |it: &mut CertificateParams| it.not_after = date_time_ymd(2001, 1, 1);
    let early = |it: &mut CertificateParams| it.not_before = date_time_ymd(4000, 1, 1);
    for (identity, complaint) in [
        (Identity::new("other", &[HOST], |_| {}), None),
        (Identity::new(HOST, &[], |_| {}), None),
        (Identity::new("other", &[], |_| {}), Some("not valid for name")),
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
fn a_version_1_certificate_is_named_and_the_advice_works() {
    let identity = Identity(tempfile::tempdir().unwrap());
    identity.openssl("req -new -newkey rsa:2048 -nodes -keyout key.pem -out csr -subj /CN=a");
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

    let mut other = Command::new("openssl");
    other.args("s_server -www -accept 127.0.0.1:0 -cert cert.pem -key key.pem".split(' '));
    let output = tempfile::NamedTempFile::new().unwrap();
    let _other = Process::start(other.current_dir(&identity.0).stdout(output.reopen().unwrap()));
    let printed = || std::fs::read_to_string(output.path()).unwrap();
    crate::running::eventually(|| printed().contains("ACCEPT ") && printed().ends_with('\n'));
    let url = format!("wss://{}", printed().split_once("ACCEPT ").unwrap().1.trim());
    let refusal = run(keelws("connect --ca").arg(identity.certificate()).arg(url), b"");
    assert!(refusal.unwrap_err().contains("the server's certificate is X.509 version 1"));

    identity.openssl(error.split_once("openssl ").unwrap().1);
    assert_eq!(identity.connect("localhost", &identity), Ok(()));
}
