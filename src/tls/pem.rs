//! PEM files as people save them.

use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use std::fmt::Display;
use std::io::{Error, ErrorKind, Result};
use std::path::Path;

pub(super) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let text = read(path)?;
    match CertificateDer::pem_slice_iter(text.as_bytes())
        .collect::<std::result::Result<Vec<_>, _>>()
    {
        Ok(chain) if !chain.is_empty() => Ok(chain),
        Ok(_) => Err(invalid(path, "no certificate: expected a -----BEGIN CERTIFICATE----- block")),
        Err(error) => Err(damaged(path, &error)),
    }
}

pub(super) fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    let text = read(path)?;
    let encrypted = ["BEGIN ENCRYPTED PRIVATE KEY", "Proc-Type: 4,ENCRYPTED"];
    if encrypted.iter().any(|sign| text.contains(sign)) {
        return Err(invalid(path, "the key is encrypted: decrypt it with `openssl pkey`"));
    }
    PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|error| match error {
        pem::Error::NoItemsFound => {
            invalid(path, "no private key: expected a PEM block with a PKCS#8, RSA or EC key")
        }
        error => damaged(path, &error),
    })
}

pub(super) fn invalid(path: &Path, cause: impl Display) -> Error {
    Error::new(ErrorKind::InvalidData, format!("{}: {cause}", path.display()))
}

fn damaged(path: &Path, error: &pem::Error) -> Error {
    let cause = match error {
        pem::Error::MissingSectionEnd { .. } => "has no END line",
        pem::Error::IllegalSectionStart { .. } => "has a malformed BEGIN line",
        _ => "is not valid base64",
    };
    invalid(path, format!("a PEM block {cause}"))
}

/// The file's text, without byte-order marks, indentation or foreign line ends.
fn read(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path)
        .map_err(|error| Error::new(error.kind(), format!("{}: {error}", path.display())))?;
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(&bytes).into(),
    };
    // Files that were joined may lack a line end between them, and may each have had a mark.
    let text = text.replace('\u{feff}', "").replace("----------", "-----\n-----");
    Ok(text.split(['\r', '\n']).flat_map(|line| [line.trim(), "\n"]).collect())
}
