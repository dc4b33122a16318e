//! A certificate authority and a certificate for 127.0.0.1, made anew in a temporary folder.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use std::path::PathBuf;

pub struct Certificates(tempfile::TempDir);

impl Certificates {
    /// Writes `ca.pem`, `chain.pem` (the leaf and an intermediate) and `key.pem`.
    pub fn new() -> Self {
        let authority = |name: &str| {
            let mut params = CertificateParams::default();
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            params.distinguished_name.push(DnType::CommonName, name);
            params
        };
        let key = || KeyPair::generate().unwrap();
        let root = CertifiedIssuer::self_signed(authority("root"), key()).unwrap();
        let middle = CertifiedIssuer::signed_by(authority("middle"), key(), &root).unwrap();
        let key = key();
        let leaf = CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &middle);

        let this = Self(tempfile::tempdir().unwrap());
        this.write("ca.pem", root.pem());
        this.write("chain.pem", leaf.unwrap().pem() + &middle.pem());
        this.write("key.pem", key.serialize_pem());
        this
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    #[allow(dead_code, reason = "not every test binary needs it")]
    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// The first certificate of `chain.pem`.
    #[allow(dead_code, reason = "not every test binary needs it")]
    pub fn leaf(&self) -> String {
        self.read("chain.pem").split_inclusive("END CERTIFICATE-----").next().unwrap().into()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        std::fs::write(self.path(name), content).unwrap();
        self.path(name)
    }
}
