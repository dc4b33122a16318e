//! PEM files as people save them.

use super::der;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use std::fmt::Display;
use std::io::{Error, ErrorKind, Result};
use std::path::{Path, PathBuf};

/// OpenSSL's label for a certificate that is followed by what it may be trusted for.
const TRUSTED: &str = "TRUSTED CERTIFICATE";
const CERTIFICATES: [&str; 3] = ["CERTIFICATE", "X509 CERTIFICATE", TRUSTED];
const ENCRYPTED: &str = "ENCRYPTED PRIVATE KEY";
const KEYS: [&str; 4] = ["PRIVATE KEY", "RSA PRIVATE KEY", "EC PRIVATE KEY", ENCRYPTED];

/// The text of one file.
pub(super) struct Pem {
    path: PathBuf,
    text: String,
    is_der: bool,
}

pub(super) struct Certificate {
    pub der: CertificateDer<'static>,
    /// OpenSSL's trust settings in DER. Most certificates have none, and then this is empty.
    pub settings: Vec<u8>,
    pub line: usize,
}

struct Block<'a> {
    label: &'a str,
    /// What stands between the BEGIN and END lines, or what is wrong with those.
    body: std::result::Result<&'a str, &'static str>,
    line: usize,
}

impl Pem {
    pub fn new(path: &Path, bytes: &[u8]) -> Self {
        // A block is ASCII. Leaving out all other bytes takes care of byte-order marks and UTF-16,
        // even where files in different encodings were joined.
        let ascii = bytes.iter().filter(|byte| matches!(byte, 1..=127));
        let text: String = ascii.map(|&byte| char::from(byte)).collect();
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        Self { path: path.into(), text, is_der: matches!(bytes, [der::SEQUENCE, 0x80..=0x83, ..]) }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Each certificate, or what is wrong with its block.
    pub fn certificates(&self) -> impl Iterator<Item = Result<Certificate>> {
        self.blocks().filter(|block| CERTIFICATES.contains(&block.label)).map(|block| {
            let mut der = self.decode::<CertificateDer>(&block, "CERTIFICATE")?.to_vec();
            let behind = der::split(&der).filter(|_| block.label == TRUSTED);
            let end = der.len() - behind.map_or(0, |(_, _, settings)| settings.len());
            let settings = der.split_off(end);
            Ok(Certificate { der: der.into(), settings, line: block.line })
        })
    }

    /// All of the certificates, of which there is at least one.
    pub fn chain(&self) -> Result<Vec<CertificateDer<'static>>> {
        let chain: Vec<_> = self.certificates().map(|it| Ok(it?.der)).collect::<Result<_>>()?;
        if chain.is_empty() { Err(self.no_certificate()) } else { Ok(chain) }
    }

    pub fn private_key(&self) -> Result<PrivateKeyDer<'static>> {
        let Some(block) = self.blocks().find(|block| KEYS.contains(&block.label)) else {
            return Err(self.lacks("private key", "a PEM block with a PKCS#8, RSA or EC key"));
        };
        if block.label == ENCRYPTED || block.body.is_ok_and(|it| it.contains("4,ENCRYPTED")) {
            return Err(invalid(
                &self.path,
                "the key is encrypted: decrypt it with `openssl pkey`",
            ));
        }
        self.decode(&block, block.label)
    }

    pub fn no_certificate(&self) -> Error {
        self.lacks("certificate", "a -----BEGIN CERTIFICATE----- block")
    }

    fn lacks(&self, what: &str, expected: &str) -> Error {
        let found = match self.is_der {
            true => ", but this looks like DER or PKCS#12. Convert it with openssl",
            false => "",
        };
        invalid(&self.path, format!("no {what}: expected {expected}{found}"))
    }

    /// rustls does the decoding, as it takes the same time for every key.
    fn decode<T: PemObject>(&self, block: &Block<'_>, label: &str) -> Result<T> {
        let decoded = block.body.and_then(|body| {
            // A block that has passed through JSON or a variable may spell out its line ends.
            let body = body.replace("\\r", "").replace("\\n", "");
            let body: String = body.split_whitespace().collect();
            let plain = format!("-----BEGIN {label}-----\n{body}\n-----END {label}-----\n");
            T::from_pem_slice(plain.as_bytes()).map_err(|_| "is not valid base64")
        });
        let line = block.line;
        decoded
            .map_err(|cause| invalid(&self.path, format!("the PEM block at line {line} {cause}")))
    }

    /// A block begins a line or follows another block, so one that is commented out stays out. A
    /// damaged block does not affect the next.
    fn blocks(&self) -> impl Iterator<Item = Block<'_>> {
        let (mut rest, mut counted, mut line) = (self.text.as_str(), 0, 1);
        std::iter::from_fn(move || {
            rest = loop {
                rest = rest.trim_start();
                if let Some(block) = rest.strip_prefix("-----BEGIN ") {
                    break block;
                }
                let escaped = rest.strip_prefix("\\n").or_else(|| rest.strip_prefix("\\r"));
                rest = escaped.or_else(|| Some(rest.split_once('\n')?.1))?;
            };
            let start = self.text.len() - rest.len();
            line += self.text[counted..start].matches('\n').count();
            counted = start;

            let (label, body);
            (label, rest) = rest.split_at(rest.find(['-', '\n']).unwrap_or(rest.len()));
            let label = label.trim_end();
            let Some(inside) = rest.strip_prefix("-----") else {
                return Some(Block { label, body: Err("has a malformed BEGIN line"), line });
            };
            (body, rest) = inside.split_at(inside.find("-----").unwrap_or(inside.len()));
            let behind = rest.strip_prefix(&format!("-----END {label}-----"));
            rest = behind.unwrap_or(rest);
            Some(Block { label, body: behind.map(|_| body).ok_or("has no END line"), line })
        })
    }
}

pub(super) fn invalid(path: &Path, cause: impl Display) -> Error {
    Error::new(ErrorKind::InvalidData, format!("{}: {cause}", path.display()))
}
