//! Names a kind of key that rustls's providers do not support.
//!
//! They report such a key as damaged, as a mismatch or as a bad signature. We look at a key only
//! after one of those failures, so a provider that supports more is not held back.

use super::der::{self, values};
use rustls::pki_types::PrivateKeyDer;

const RSA: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1, 1];
const RSA_PSS: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1, 10];
const DSA: &[u8] = &[0x2a, 0x86, 0x48, 0xce, 0x38, 4, 1];
const EC: &[u8] = &[0x2a, 0x86, 0x48, 0xce, 0x3d, 2, 1];
const ED448: &[u8] = &[0x2b, 0x65, 113];
const P256: &[u8] = &[0x2a, 0x86, 0x48, 0xce, 0x3d, 3, 1, 7];
const P384: &[u8] = &[0x2b, 0x81, 4, 0, 34];
const P521: &[u8] = &[0x2b, 0x81, 4, 0, 35];
const SECP256K1: &[u8] = &[0x2b, 0x81, 4, 0, 10];

/// What is wrong with the kind of a private key. The text follows "the key is".
pub(super) fn of_private_key(key: &PrivateKeyDer<'_>) -> Option<String> {
    // Each of the three forms begins with its version.
    let mut fields = values(values(key.secret_der()).next()?).skip(1);
    let kind = match key {
        PrivateKeyDer::Pkcs1(_) => rsa(fields.next()?),
        PrivateKeyDer::Sec1(_) => curve(fields.nth(1)?),
        _ => algorithm(fields.next()?, || values(values(fields.next()?).next()?).nth(1)),
    };
    kind.map(with_advice)
}

/// Like [`of_private_key`], for the key in a certificate.
pub(super) fn of_certificate(certificate: &[u8]) -> Option<String> {
    let mut fields = values(der::public_key_info(certificate)?);
    // A string of bits begins with the number of those that are unused.
    let (identifier, key) = (fields.next()?, fields.next()?.get(1..)?);
    algorithm(identifier, || values(values(key).next()?).next()).map(with_advice)
}

fn algorithm<'a>(identifier: &[u8], modulus: impl FnOnce() -> Option<&'a [u8]>) -> Option<String> {
    let (_, name, parameters) = der::split(identifier)?;
    match name {
        RSA => rsa(modulus()?),
        EC => curve(parameters),
        RSA_PSS => Some("RSA-PSS".into()),
        DSA => Some("DSA".into()),
        ED448 => Some("Ed448".into()),
        _ => None,
    }
}

fn rsa(modulus: &[u8]) -> Option<String> {
    let bits = modulus.len() * 8 - modulus.first()?.leading_zeros() as usize;
    (!(2048..=8192).contains(&bits)).then(|| format!("RSA-{bits}"))
}

fn curve(parameters: &[u8]) -> Option<String> {
    let kind = match der::split(parameters)? {
        (der::SEQUENCE, ..) => "EC with explicit curve parameters",
        (_, P256 | P384 | P521, _) => return None,
        (_, SECP256K1, _) => "EC on secp256k1",
        _ => "EC on an uncommon curve",
    };
    Some(kind.into())
}

fn with_advice(kind: String) -> String {
    format!(
        "{kind}, which is not supported. Use RSA of 2048 to 4096 bits, EC on the named curve P-256 \
        or P-384, or Ed25519"
    )
}
