//! The fields of a certificate (RFC 5280 section 4.1) that rustls does not show.

use rustls::pki_types::CertificateDer;

/// Follows "the" or "the server's".
pub(super) const VERSION_1: &str = "certificate is X.509 version 1, which cannot list the names \
    that it is for. Issue it again with a subjectAltName. For a self-signed one: openssl req -x509 \
    -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=localhost -addext \
    subjectAltName=DNS:localhost";

const BOOLEAN: u8 = 0x01;
const INTEGER: u8 = 0x02;
pub(super) const SEQUENCE: u8 = 0x30;
/// The first of a sequence's optional fields, which ASN.1 writes as `[0]`.
pub(super) const FIELD_0: u8 = 0xa0;
const COMMON_NAME: &[u8] = &[0x55, 0x04, 0x03];
const BASIC_CONSTRAINTS: &[u8] = &[0x55, 0x1d, 0x13];

/// Version 1 leaves the version out, and so starts with the serial number.
pub(super) fn is_version_1(certificate: &[u8]) -> bool {
    signed_part(certificate).is_some_and(|fields| fields.first() == Some(&INTEGER))
}

/// The certificate in a form whose key, dates and names rustls reads, which it does only from
/// version 3. Adding the version to an older one spoils the issuer's signature, so the result must
/// not be presented or checked as part of a chain.
pub(super) fn readable<'a>(certificate: &'a [u8]) -> CertificateDer<'a> {
    match values(certificate).next().and_then(split) {
        Some((_, fields, signature)) if is_version_1(certificate) => {
            let signed = sequence(&[FIELD_0, 3, INTEGER, 1, 2], fields);
            sequence(&signed, signature).into()
        }
        _ => certificate.into(),
    }
}

/// The last, and so most specific, common name in the subject.
pub(super) fn common_name(certificate: &[u8]) -> Option<&[u8]> {
    let names = values(subject(certificate)?).flat_map(values).filter_map(|attribute| {
        let mut parts = values(attribute);
        if parts.next()? == COMMON_NAME { parts.next() } else { None }
    });
    names.last()
}

/// Whether the certificate is marked as an authority or as none (RFC 5280 section 4.2.1.9). It is
/// `None` if there is no mark either way. A mark that cannot be read makes no authority.
pub(super) fn is_authority(certificate: &[u8]) -> Option<bool> {
    let mut extensions = values(values(field(certificate, 6)?).next()?);
    let extension = extensions.find(|it| values(it).next() == Some(BASIC_CONSTRAINTS))?;
    let constraints = values(extension).last().and_then(|it| values(it).next());
    Some(matches!(constraints.and_then(split), Some((BOOLEAN, [1..=0xff], _))))
}

pub(super) fn issuer(certificate: &[u8]) -> Option<&[u8]> {
    field(certificate, 2)
}

pub(super) fn subject(certificate: &[u8]) -> Option<&[u8]> {
    field(certificate, 4)
}

/// The subject's algorithm and public key.
pub(super) fn public_key_info(certificate: &[u8]) -> Option<&[u8]> {
    field(certificate, 5)
}

/// Counts from 0: the serial number, algorithm, issuer, dates, subject, key and extensions.
/// rustls takes no certificate with the obsolete fields that may stand before the extensions.
fn field(certificate: &[u8], index: usize) -> Option<&[u8]> {
    values(signed_part(certificate)?).nth(index + usize::from(!is_version_1(certificate)))
}

fn signed_part(certificate: &[u8]) -> Option<&[u8]> {
    values(values(certificate).next()?).next()
}

/// The contents of each value in `der`, up to the first that is malformed.
pub(super) fn values(mut der: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let contents;
        (_, contents, der) = split(der)?;
        Some(contents)
    })
}

/// The tag and the contents of the first value, and what follows that value.
pub(super) fn split(der: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (&[tag, first], rest) = der.split_first_chunk()?;
    let (len, rest) = match first {
        ..=0x7f => (first.into(), rest),
        0x81..=0x83 => {
            let (digits, rest) = rest.split_at_checked((first & 3).into())?;
            (digits.iter().fold(0, |len, &digit| len << 8 | usize::from(digit)), rest)
        }
        _ => return None,
    };
    let (contents, rest) = rest.split_at_checked(len)?;
    Some((tag, contents, rest))
}

fn sequence(first: &[u8], rest: &[u8]) -> Vec<u8> {
    let len = first.len() + rest.len();
    let digits = &len.to_be_bytes()[len.leading_zeros() as usize / 8..];
    let head: &[u8] = if len < 0x80 { &[SEQUENCE] } else { &[SEQUENCE, 0x80 | digits.len() as u8] };
    [head, digits, first, rest].concat()
}
