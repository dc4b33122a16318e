//! Finding the client behind proxies that are trusted to name it.

use crate::handshake::Headers;
use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

/// A range of addresses, parsed from `10.0.0.0/8`, `2001:db8::/32` or one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AddressRange {
    /// IPv4 is mapped into IPv6.
    first: Ipv6Addr,
    prefix: u32,
}

/// Text that is no [`AddressRange`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BadRange;

/// The header in which trusted proxies name their clients. Only one is read, because a proxy
/// passes on unchanged whatever a client writes into the other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ForwardingHeader {
    /// `X-Forwarded-For`.
    #[default]
    XForwardedFor,
    /// The `for` parameters of `Forwarded` (RFC 7239).
    Forwarded,
}

impl AddressRange {
    /// Whether `address` is in it. A mapped IPv4 address counts as IPv4, which a wider IPv6 range
    /// such as `::/0` does not hold.
    pub fn contains(&self, address: IpAddr) -> bool {
        let address = mapped(address);
        (address.to_bits() ^ self.first.to_bits()).leading_zeros() >= self.prefix
            && (self.prefix >= 96 || address.to_ipv4_mapped().is_none())
    }
}

fn mapped(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

impl FromStr for AddressRange {
    type Err = BadRange;

    fn from_str(text: &str) -> Result<Self, BadRange> {
        let (address, prefix) = text.split_once('/').map_or((text, None), |(a, b)| (a, Some(b)));
        let address: IpAddr = address.parse().or(Err(BadRange))?;
        let bits = if address.is_ipv4() { 32 } else { 128 };
        let prefix = prefix.map_or(Ok(bits), str::parse::<u32>).or(Err(BadRange))?;
        let free = bits.checked_sub(prefix).ok_or(BadRange)?;
        let first = mapped(address).to_bits() & u128::MAX.checked_shl(free).unwrap_or(0);
        Ok(Self { first: first.into(), prefix: 128 - free })
    }
}

impl fmt::Display for BadRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("expected an address, or a range such as 10.0.0.0/8 or 2001:db8::/32")
    }
}

impl std::error::Error for BadRange {}

#[derive(Clone, Default)]
pub(super) struct Trust {
    pub ranges: Vec<AddressRange>,
    pub header: ForwardingHeader,
}

impl Trust {
    pub fn covers(&self, peer: SocketAddr) -> bool {
        self.ranges.iter().any(|range| range.contains(peer.ip()))
    }

    /// Follows the hops back from `peer` while each is trusted. A hop that is no address ends the
    /// search at the proxy that wrote it.
    ///
    /// All is read from the right, so that nothing a client wrote in front can change its meaning.
    pub fn client(&self, mut peer: SocketAddr, headers: &Headers) -> SocketAddr {
        if !self.covers(peer) {
            return peer;
        }
        let (name, read): (_, fn(&[u8]) -> _) = match self.header {
            ForwardingHeader::XForwardedFor => ("X-Forwarded-For", node),
            ForwardingHeader::Forwarded => ("Forwarded", for_parameter),
        };
        let lines: Vec<_> = headers.get_all(name).collect();
        for hop in lines.into_iter().rev().flat_map(|line| from_right(line, b',')) {
            let Some(address) = read(hop) else { break };
            peer = address;
            if !self.covers(peer) {
                break;
            }
        }
        peer
    }
}

/// The items of a list that are not empty, last first. A separator inside quotes is text.
fn from_right(list: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(list);
    let items = std::iter::from_fn(move || {
        let (text, mut quoted) = (rest?, false);
        let cut = (0..text.len()).rev().find(|&at| {
            // Seen from the right, an opening quote never follows a backslash.
            quoted ^= text[at] == b'"' && !(quoted && text[..at].ends_with(b"\\"));
            text[at] == separator && !quoted
        });
        rest = cut.map(|at| &text[..at]);
        Some(text[cut.map_or(0, |at| at + 1)..].trim_ascii())
    });
    items.filter(|item| !item.is_empty())
}

fn for_parameter(element: &[u8]) -> Option<SocketAddr> {
    let value = from_right(element, b';').find_map(|pair| {
        pair.split_at_checked(4).filter(|(name, _)| name.eq_ignore_ascii_case(b"for="))
    });
    let value = value?.1;
    node(value.strip_prefix(b"\"").and_then(|it| it.strip_suffix(b"\"")).unwrap_or(value))
}

/// An address, perhaps in brackets, perhaps with a port. A port that is absent or hidden is 0.
fn node(text: &[u8]) -> Option<SocketAddr> {
    let text = str::from_utf8(text).ok()?;
    let host = text.split_once(":_").map_or(text, |(host, _)| host);
    let host = host.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(host);
    text.parse().ok().or_else(|| Some(SocketAddr::new(host.parse().ok()?, 0)))
}
