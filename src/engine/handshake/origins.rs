use super::url::{is_host, split_port};
use super::{InvalidInput, Request};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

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
    /// Pages whose host and port are those of the request's `Host`.
    pub fn same_host() -> Self {
        Self(Rule::SameHost)
    }

    /// All pages. Safe only if cookies and the client's address grant nothing.
    pub fn any() -> Self {
        Self(Rule::Any)
    }

    /// Exactly these origins, such as `https://example.com`. Case, a default port and a trailing
    /// slash make no difference.
    pub fn only(origins: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, InvalidInput> {
        let origins = origins.into_iter().map(|origin| normalize(origin.as_ref()));
        origins
            .collect::<Option<_>>()
            .map(|list| Self(Rule::Only(list)))
            .ok_or(InvalidInput::Origin)
    }

    /// The origins that were given to [`only`](Self::only).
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
            return list.contains(&origin);
        }
        // Behind a proxy that ends TLS our own scheme is unknown, so the page's stands in for it.
        let own = origin.split_once("://").zip(request.host());
        own.and_then(|((scheme, _), host)| normalize(&format!("{scheme}://{host}"))).as_ref()
            == Some(&origin)
    }
}

/// The origin as a browser spells it (RFC 6454 section 6.2).
fn normalize(origin: &str) -> Option<String> {
    let origin = origin.strip_suffix('/').unwrap_or(origin).to_ascii_lowercase();
    if origin == "null" {
        return Some(origin);
    }
    let (scheme, authority) = origin.split_once("://")?;
    match (scheme, split_port(authority)) {
        ("file", ("", None)) => Some(origin),
        (_, (host, _)) if !is_host(host) => None,
        ("http", (host, Some("80"))) | ("https", (host, Some("443"))) => {
            Some(format!("{scheme}://{host}"))
        }
        (_, (_, port)) => port.is_none_or(|port| port.parse::<u16>().is_ok()).then_some(origin),
    }
}
