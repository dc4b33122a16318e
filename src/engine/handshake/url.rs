//! WebSocket URLs (RFC 6455 section 3).

use super::InvalidInput;
use alloc::format;
use alloc::string::String;
use core::fmt::Write;
use core::net::Ipv6Addr;

#[derive(Clone, Debug)]
pub(super) struct Url {
    pub secure: bool,
    /// An IPv6 address keeps its brackets.
    pub host: String,
    pub port: u16,
    pub target: String,
}

impl Url {
    pub fn parse(url: &str) -> Result<Self, InvalidInput> {
        let invalid = |why| Err(InvalidInput::Url(why));
        if url.bytes().any(|byte| byte.is_ascii_control() || byte == b' ') {
            return invalid("it holds a space or a control character");
        }
        if url.contains('#') {
            return invalid("it has a fragment; write # as %23");
        }
        let (secure, rest) = match url.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("ws") => (false, rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("wss") => (true, rest),
            _ => return invalid("it must start with ws:// or wss://"),
        };
        let (authority, target) = split_authority(rest);
        if authority.contains('@') {
            return invalid("credentials go in an Authorization header");
        }
        let (host, port) = split_port(authority);
        if !is_host(host) {
            return invalid("the host must be an ASCII name or an IP address");
        }
        let port = match port {
            None | Some("") => default_port(secure),
            Some(digits) if let (Ok(port), false) = (digits.parse(), digits.starts_with('+')) => {
                port
            }
            Some(_) => return invalid("the port must be a number up to 65535"),
        };
        Ok(Self { secure, host: host.into(), port, target: escape_non_ascii(&target) })
    }

    pub fn host_header(&self) -> String {
        if self.port == default_port(self.secure) {
            self.host.clone()
        } else {
            format!("{}:{}", self.host, self.port)
        }
    }
}

fn default_port(secure: bool) -> u16 {
    if secure { 443 } else { 80 }
}

/// Splits what follows `://` into the authority and a target that starts with a slash.
pub(super) fn split_authority(rest: &str) -> (&str, String) {
    let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    (authority, if target.starts_with('/') { target.into() } else { format!("/{target}") })
}

pub(super) fn split_port(authority: &str) -> (&str, Option<&str>) {
    match authority.rsplit_once(':') {
        Some((host, port)) if !port.contains(']') => (host, Some(port)),
        _ => (authority, None),
    }
}

pub(super) fn is_host(host: &str) -> bool {
    let in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(address) => address.parse::<Ipv6Addr>().is_ok(),
        None => !host.is_empty() && host.bytes().all(in_name),
    }
}

fn escape_non_ascii(target: &str) -> String {
    let mut escaped = String::with_capacity(target.len());
    for byte in target.bytes() {
        if byte.is_ascii() {
            escaped.push(byte.into());
        } else {
            let _ = write!(escaped, "%{byte:02X}");
        }
    }
    escaped
}
