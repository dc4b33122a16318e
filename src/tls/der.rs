//! The two fields of a certificate (RFC 5280 section 4.1) that rustls does not show.

/// Follows "the" or "the server's".
pub(super) const VERSION_1: &str = "certificate is X.509 version 1, which cannot list the names \
    that it is for. Issue it again with a subjectAltName. For a self-signed one: openssl req -x509 \
    -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=localhost -addext \
    subjectAltName=DNS:localhost";

const INTEGER: u8 = 0x02;
const COMMON_NAME: &[u8] = &[0x55, 0x04, 0x03];

/// Version 1 leaves the version out, and so starts with the serial number.
pub(super) fn is_version_1(certificate: &[u8]) -> bool {
    signed_part(certificate).is_some_and(|fields| fields.first() == Some(&INTEGER))
}

/// The last, and so most specific, common name in the subject of a version 3 certificate.
pub(super) fn common_name(certificate: &[u8]) -> Option<&[u8]> {
    // The version, serial number, algorithm, issuer and dates come before it.
    let subject = values(signed_part(certificate)?).nth(5)?;
    let names = values(subject).flat_map(values).filter_map(|attribute| {
        let mut parts = values(attribute);
        if parts.next()? == COMMON_NAME { parts.next() } else { None }
    });
    names.last()
}

fn signed_part(certificate: &[u8]) -> Option<&[u8]> {
    values(values(certificate).next()?).next()
}

/// The contents of each value in `der`, up to the first that is malformed.
fn values(mut der: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (&[_tag, first], rest) = der.split_first_chunk()?;
        let (len, rest) = match first {
            ..=0x7f => (first.into(), rest),
            0x81..=0x83 => {
                let (digits, rest) = rest.split_at_checked((first & 3).into())?;
                (digits.iter().fold(0, |len, &digit| len << 8 | usize::from(digit)), rest)
            }
            _ => return None,
        };
        let contents;
        (contents, der) = rest.split_at_checked(len)?;
        Some(contents)
    })
}
