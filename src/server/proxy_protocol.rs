//! HAProxy's PROXY protocol, versions 1 and 2, on any stream that never blocks.
//!
//! A [`ProxyHeader`] gathers the first bytes of a stream until they are a whole header, which the
//! `ppp` crate then parses. [`Stripped`] is the stream without them, for TLS or HTTP to read.

use ppp::{v1, v2};
use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;

const TEXT_PREFIX: &[u8] = b"PROXY ";
const TEXT_LIMIT: usize = 107;
/// The signature, the command, the family, and the length of the rest.
const BINARY_HEAD: usize = 16;
/// The commands, each with the version in its upper half.
const LOCAL: u8 = 0x20;
const PROXY: u8 = 0x21;

#[derive(Default)]
pub(super) struct ProxyHeader {
    /// The bytes of the header that have come, until the header is whole.
    pending: Vec<u8>,
    is_whole: bool,
    source: Option<SocketAddr>,
}

impl ProxyHeader {
    /// Goes on from the bytes that another header had [pending](Self::pending).
    pub fn resume(pending: &[u8]) -> Self {
        Self { pending: pending.into(), ..Self::default() }
    }

    /// The bytes that have come so far, or `None` once the header is whole.
    pub fn pending(&self) -> Option<&[u8]> {
        (!self.is_whole).then_some(&self.pending)
    }

    /// The client that the header names. A health check's header names none.
    pub fn source(&self) -> Option<SocketAddr> {
        self.source
    }

    pub fn heap_size(&self) -> usize {
        self.pending.capacity()
    }

    /// Returns how many of `bytes` belong to the header.
    fn take(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut rest = bytes;
        while !self.is_whole {
            match missing(&self.pending)? {
                0 => {
                    self.source = parse(&self.pending)?;
                    (self.pending, self.is_whole) = (Vec::new(), true);
                }
                _ if rest.is_empty() => break,
                len => {
                    let (piece, behind) = rest.split_at(len.min(rest.len()));
                    self.pending.extend_from_slice(piece);
                    rest = behind;
                }
            }
        }
        Ok(bytes.len() - rest.len())
    }
}

/// How many more bytes are sure to belong to a header that begins with `start`.
fn missing(start: &[u8]) -> io::Result<usize> {
    let fits = |prefix: &[u8]| start.iter().zip(prefix).all(|(a, b)| a == b);
    if fits(TEXT_PREFIX) {
        match start.last() {
            Some(b'\n') => Ok(0),
            _ if start.len() < TEXT_LIMIT => Ok(1),
            _ => Err(bad("the line is too long")),
        }
    } else if fits(v2::PROTOCOL_PREFIX) {
        let length = start.first_chunk::<BINARY_HEAD>().map(|&[.., high, low]| [high, low]);
        let total = BINARY_HEAD + usize::from(length.map_or(0, u16::from_be_bytes));
        Ok(total.saturating_sub(start.len()))
    } else {
        Err(io::Error::new(ErrorKind::InvalidData, "the PROXY header is missing"))
    }
}

fn parse(header: &[u8]) -> io::Result<Option<SocketAddr>> {
    if header.starts_with(b"PROXY UNKNOWN ") && header.ends_with(b"\r\n") {
        // The rest of such a line means nothing, and `ppp` allows it only a few words.
        return Ok(None);
    }
    if header.starts_with(TEXT_PREFIX) {
        return Ok(match v1::Header::try_from(header).map_err(bad)?.addresses {
            v1::Addresses::Tcp4(it) => Some((it.source_address, it.source_port).into()),
            v1::Addresses::Tcp6(it) => Some((it.source_address, it.source_port).into()),
            v1::Addresses::Unknown => None,
        });
    }
    // Whatever stands in place of the addresses is to be ignored under `LOCAL`, where the family is
    // ignored too, and if either the family or the transport is `UNSPEC`. `ppp` would check it.
    if let [LOCAL, ..] | [PROXY, 0x00..=0x02 | 0x10 | 0x20 | 0x30, ..] =
        header[v2::PROTOCOL_PREFIX.len()..]
    {
        return Ok(None);
    }
    Ok(match v2::Header::try_from(header).map_err(bad)?.addresses {
        v2::Addresses::IPv4(it) => Some((it.source_address, it.source_port).into()),
        v2::Addresses::IPv6(it) => Some((it.source_address, it.source_port).into()),
        v2::Addresses::Unspecified | v2::Addresses::Unix(_) => None,
    })
}

fn bad(cause: impl std::fmt::Display) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("a bad PROXY header: {cause}"))
}

/// A stream behind its header. A short read does not mean that the stream is drained.
pub(super) struct Stripped<'a, S>(pub &'a mut ProxyHeader, pub &'a mut S);

impl<S: Read> Read for Stripped<'_, S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let len = self.1.read(buffer)?;
            let taken = self.0.take(&buffer[..len])?;
            if taken < len || len == 0 {
                buffer.copy_within(taken..len, 0);
                return Ok(len - taken);
            }
        }
    }
}

impl<S: Write> Write for Stripped<'_, S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.1.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn binary(command: u8, family: u8, body: &[u8]) -> Vec<u8> {
        [v2::PROTOCOL_PREFIX, &[command, family], &(body.len() as u16).to_be_bytes(), body].concat()
    }

    /// The source and what follows the header, from reads of `size` bytes. Between any two, the
    /// header is saved and resumed.
    fn strip(bytes: &[u8], size: usize) -> io::Result<(Option<SocketAddr>, Vec<u8>)> {
        let (mut header, mut behind) = (ProxyHeader::default(), Vec::new());
        for mut piece in bytes.chunks(size) {
            Stripped(&mut header, &mut piece).read_to_end(&mut behind)?;
            header = header.pending().map(ProxyHeader::resume).unwrap_or(header);
        }
        Ok((header.source(), behind))
    }

    #[test]
    fn a_header_in_any_pieces_gives_its_source_and_leaves_what_follows() {
        let four = [192, 0, 2, 1, 10, 0, 0, 1, 0, 80, 1, 187];
        let six = [&[0x20, 1, 0x0d, 0xb8][..], &[0; 28], &[0, 80, 1, 187]].concat();
        let with_tlv = [&four[..], &[4, 0x10, 0], &[b'\n'; 0x1000]].concat();
        for (header, source) in [
            (b"PROXY TCP4 192.0.2.1 10.0.0.1 80 443\r\n".to_vec(), "192.0.2.1:80"),
            (b"PROXY TCP6 2001:db8:: ::1 80 443\r\n".to_vec(), "[2001:db8::]:80"),
            (b"PROXY UNKNOWN\r\n".to_vec(), ""),
            (b"PROXY UNKNOWN a b c d e f g\r\n".to_vec(), ""),
            (binary(0x21, 0x11, &four), "192.0.2.1:80"),
            (binary(0x21, 0x21, &six), "[2001:db8::]:80"),
            (binary(0x21, 0x11, &with_tlv), "192.0.2.1:80"),
            (binary(0x21, 0x31, &[0; 216]), ""),
            (binary(0x20, 0x00, &[]), ""),
            (binary(0x20, 0x11, &four), ""),
            (binary(0x20, 0x11, &[]), ""),
            (binary(0x20, 0x21, &four), ""),
            (binary(0x20, 0xff, b"anything"), ""),
            (binary(0x21, 0x00, b"anything"), ""),
            (binary(0x21, 0x10, &four), ""),
            (binary(0x21, 0x20, &[]), ""),
        ] {
            for size in (1..60).chain([10_000]) {
                let outcome = strip(&[&header[..], b"GET /\r\n"].concat(), size).unwrap();
                assert_eq!(outcome, (source.parse().ok(), b"GET /\r\n".to_vec()));
            }
        }
    }

    #[test]
    fn a_missing_or_bad_header_fails_without_waiting_for_more() {
        for header in [
            b"G".to_vec(),
            b"\x16".to_vec(),
            b"\r\n\r\nGET".to_vec(),
            b"PROXY TCP4 192.0.2.1 10.0.0.1 80 443\n".to_vec(),
            b"PROXY TCP4 ::1 ::1 80 443\r\n".to_vec(),
            b"PROXY TCP4 192.0.2.1 10.0.0.1 65536 443\r\n".to_vec(),
            b"PROXY TCP4 192.0.2.1\r\n".to_vec(),
            [TEXT_PREFIX, &[b'1'; 101]].concat(),
            binary(0x11, 0x11, &[0; 12]),
            binary(0x22, 0x11, &[0; 12]),
            binary(0x21, 0x11, &[0; 11]),
            binary(0x10, 0x00, &[]),
            binary(0x21, 0x03, &[]),
            binary(0x21, 0x40, &[]),
        ] {
            for size in [1, 1000] {
                assert_eq!(strip(&header, size).unwrap_err().kind(), ErrorKind::InvalidData);
            }
        }
    }
}
