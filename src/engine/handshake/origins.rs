use super::url::{is_host, split_port};
use super::{InvalidInput, Request};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::Write;
use core::net::Ipv6Addr;

/// The pages from which a browser may connect (RFC 6455 section 10.2).
///
/// A request with no `Origin` header is always allowed: it does not come from a page, and other
/// clients can claim any origin that they like.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origins(Rule);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Rule {
    SameHost,
    Any,
    Only(Vec<String>),
}

impl Origins {
    /// Pages whose host and port are those of the request's `Host`. Where either names no port, the
    /// default of the page's scheme is meant.
    pub fn same_host() -> Self {
        Self(Rule::SameHost)
    }

    /// All pages. Safe only if cookies and the client's address grant nothing.
    pub fn any() -> Self {
        Self(Rule::Any)
    }

    /// Pages of these origins. Case, a scheme's default port and a trailing slash make no difference.
    ///
    /// | Entry | Allows |
    /// |---|---|
    /// | `https://example.com`, `http://[::1]:8080`, `capacitor://localhost` | That scheme, host and port |
    /// | `https://*.example.com` | Its subdomains at any depth, but not `example.com` itself |
    /// | `file://` | Local files, in programs that send this origin, such as Electron |
    /// | `null` | Other local files, but also a sandboxed frame, which any site can make |
    /// | `*` | [Any](Self::any) page |
    pub fn only(origins: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, InvalidInput> {
        let entries = origins.into_iter().map(|origin| entry(origin.as_ref().trim()));
        let list = entries.collect::<Option<Vec<_>>>().ok_or(InvalidInput::Origin)?;
        Ok(Self(if list.iter().any(|it| it == "*") { Rule::Any } else { Rule::Only(list) }))
    }

    /// The origins that were given to [`only`](Self::only), unless `*` was among them.
    pub fn listed(&self) -> Option<&[String]> {
        match &self.0 {
            Rule::Only(list) => Some(list),
            _ => None,
        }
    }

    pub(super) fn allow(&self, request: &Request) -> bool {
        let headers = request.headers();
        if self.0 == Rule::Any || headers.get("Origin").is_none() {
            return true;
        }
        let origin = headers.only("Origin").and_then(|it| normalize(str::from_utf8(it).ok()?));
        let Some(origin) = origin else { return false };
        if let Some(list) = self.listed() {
            return list.iter().any(|entry| *entry == origin || covers(entry, &origin));
        }
        // Behind a proxy that ends TLS our own scheme is unknown, so the page's stands in for it.
        let own = origin.split_once("://").zip(request.host());
        own.and_then(|((scheme, _), host)| serialize(scheme, host)).as_ref() == Some(&origin)
    }
}

/// An entry of a list, in the spelling of the origins that it will be compared with.
fn entry(text: &str) -> Option<String> {
    if text == "*" {
        return Some(text.into());
    }
    let Some((scheme, domain)) = text.split_once("://*.") else { return normalize(text) };
    // A host that ends in a number is an address, which has no subdomains.
    let (host, _) = split_port(domain.trim_end_matches('/'));
    let is_address = host.starts_with('[') || host.rsplit('.').next()?.parse::<u32>().is_ok();
    let parent = normalize(&format!("{scheme}://{domain}"))?;
    (!is_address && !host.starts_with('.') && !host.is_empty())
        .then(|| parent.replacen("://", "://*.", 1))
}

/// Whether `entry` has a `*`, and whole labels in its place would give `origin`.
fn covers(entry: &str, origin: &str) -> bool {
    let Some((scheme, parent)) = entry.split_once('*').filter(|it| it.0.ends_with("://")) else {
        return false;
    };
    let labels = origin.strip_prefix(scheme).and_then(|it| it.strip_suffix(parent));
    labels.is_some_and(|labels| is_host(labels) && !labels.split('.').any(str::is_empty))
}

/// One spelling for each origin, which is nearly always a browser's (RFC 6454 section 6.2).
fn normalize(origin: &str) -> Option<String> {
    let Some((scheme, rest)) = origin.split_once("://") else {
        let word = origin.strip_suffix('/').unwrap_or(origin);
        return word.eq_ignore_ascii_case("null").then(|| "null".into());
    };
    match rest.strip_suffix('/').unwrap_or(rest) {
        "" if scheme.eq_ignore_ascii_case("file") => Some("file://".into()),
        authority => serialize(scheme, authority),
    }
}

/// This runs for each handshake of a browser, so it allocates only once.
fn serialize(scheme: &str, authority: &str) -> Option<String> {
    let (host, port) = split_port(authority);
    if !is_host(host) {
        return None;
    }
    let mut origin = String::with_capacity(scheme.len() + "://".len() + authority.len());
    origin.extend([scheme, "://"]);
    match host.strip_prefix('[').and_then(|it| it.strip_suffix(']')) {
        Some(address) => write!(origin, "[{}]", address.parse::<Ipv6Addr>().ok()?).ok()?,
        None => origin.push_str(host),
    }
    origin.make_ascii_lowercase();
    let port = port.filter(|port| !port.is_empty()).map(str::parse::<u16>).transpose().ok()?;
    match (&origin[..scheme.len()], port) {
        (_, None) | ("http" | "ws", Some(80)) | ("https" | "wss", Some(443)) => {}
        (_, Some(port)) => write!(origin, ":{port}").ok()?,
    }
    Some(origin)
}
