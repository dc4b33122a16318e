//! The proxy variables, by curl's rules.

use crate::handshake::{InvalidProxy, Proxy};
use std::net::IpAddr;

/// A variable's name and what it says. A bad value is an error only for a request that needs it.
pub(super) type Setting = (&'static str, Result<Proxy, InvalidProxy>);

#[derive(Clone, Debug)]
pub(super) struct Environment {
    plain: Option<Setting>,
    secure: Option<Setting>,
    no_proxy: String,
}

impl Environment {
    pub fn read(variable: impl Fn(&str) -> Option<String>) -> Self {
        let first = |names: &[&'static str]| {
            names.iter().find_map(|&name| {
                Some((name, variable(name).filter(|value| !value.trim().is_empty())?))
            })
        };
        let proxy = |names| first(names).map(|(name, value)| (name, Proxy::new(&value)));
        Self {
            // Not HTTP_PROXY: under CGI, any visitor can set it with a `Proxy` header.
            plain: proxy(&["ws_proxy", "WS_PROXY", "http_proxy", "all_proxy", "ALL_PROXY"]),
            secure: proxy(&[
                "wss_proxy",
                "WSS_PROXY",
                "https_proxy",
                "HTTPS_PROXY",
                "all_proxy",
                "ALL_PROXY",
            ]),
            no_proxy: first(&["no_proxy", "NO_PROXY"]).unwrap_or_default().1,
        }
    }

    pub fn proxy_for(&self, host: &str, secure: bool) -> Option<&Setting> {
        let setting = if secure { &self.secure } else { &self.plain };
        setting.as_ref().filter(|_| !self.exempts(host))
    }

    /// A name is never resolved for this, so it matches only names, and an address only addresses.
    fn exempts(&self, host: &str) -> bool {
        let mut entries = self.no_proxy.split([',', ' ', '\t']).filter(|entry| !entry.is_empty());
        self.no_proxy.trim() == "*"
            || match host.parse() {
                Ok(address) => entries.any(|entry| in_range(address, entry) == Some(true)),
                Err(_) => entries.any(|entry| in_domain(host, entry)),
            }
    }
}

fn in_domain(host: &str, domain: &str) -> bool {
    let mut labels = host.trim_end_matches('.').rsplit('.');
    let mut wanted = domain.trim_matches('.').rsplit('.');
    wanted.all(|wanted| labels.next().is_some_and(|label| label.eq_ignore_ascii_case(wanted)))
}

/// `None` if `range` is no address or CIDR range of that family.
fn in_range(address: IpAddr, range: &str) -> Option<bool> {
    let (network, prefix) = range.split_once('/').map_or((range, None), |(a, b)| (a, Some(b)));
    let (difference, width) = match (address, network.trim_matches(['[', ']']).parse().ok()?) {
        (IpAddr::V4(a), IpAddr::V4(b)) => (u128::from(a.to_bits() ^ b.to_bits()), 32u32),
        (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits(), 128),
        _ => return None,
    };
    let prefix = prefix.map_or(Some(width), |digits| digits.parse().ok())?;
    Some(difference.unbounded_shr(width.checked_sub(prefix)?) == 0)
}
