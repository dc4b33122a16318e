//! Asking a proxy for a tunnel: `CONNECT` (RFC 9110 section 9.3.6) and SOCKS5 (RFC 1928, RFC 1929).

use super::credentials::Credentials;
use super::proxy::Proxy;
use super::url::Authority;
use super::{HandshakeError, HeadReader, Response};
use crate::Config;
use alloc::boxed::Box;
use alloc::format;
use alloc::vec::Vec;
use core::net::IpAddr;
use core::{fmt, mem};

/// The most that an HTTP proxy may say, interim responses included.
const MAX_REPLY: usize = 16 * 1024;

const SOCKS: u8 = 5;
const NO_LOGIN: u8 = 0;
const PASSWORD_LOGIN: u8 = 2;
const NO_ACCEPTABLE_LOGIN: u8 = 0xff;
const LOGIN_VERSION: u8 = 1;
const CONNECT: u8 = 1;
const IPV4: u8 = 1;
const NAME: u8 = 3;
const IPV6: u8 = 4;

/// The negotiation with a proxy, on a stream that is connected to it. The host sets the deadline.
///
/// ```
/// use keelws::handshake::{Proxy, Tunnel};
///
/// let mut output = Vec::new();
/// let mut tunnel = Tunnel::new(&Proxy::new("localhost:3128")?, "::1", 443, &mut output)?;
/// assert_eq!(output, b"CONNECT [::1]:443 HTTP/1.1\r\nHost: [::1]:443\r\n\r\n");
///
/// let reply = b"HTTP/1.0 200 OK\r\n\r\nfrom the server";
/// let taken = tunnel.receive(reply, &mut output)?;
/// assert_eq!((tunnel.wanted(), &reply[taken..]), (0, &b"from the server"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Tunnel {
    awaited: Awaited,
    /// The SOCKS reply so far.
    reply: Vec<u8>,
}

/// The reply that comes next, with what is still to be sent after it.
enum Awaited {
    Response { head: HeadReader, limits: Config, seen: usize },
    Method { credentials: Option<Credentials>, request: Vec<u8> },
    Login { request: Vec<u8> },
    Outcome,
    Nothing,
    Failed(ProxyError),
}

impl Tunnel {
    /// Begins to ask for a tunnel to `host`, a name or an address with no brackets. What is put in
    /// `output`, here and later, must be written before the next read.
    pub fn new(
        proxy: &Proxy,
        host: &str,
        port: u16,
        output: &mut Vec<u8>,
    ) -> Result<Self, ProxyError> {
        let target =
            if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
        if host.len() > 255 || host.contains(['@', '[']) || Authority::parse(&target).is_err() {
            return Err(ProxyError::Host);
        }
        let credentials = proxy.credentials.clone();
        let awaited = if proxy.scheme.is_socks() {
            output.extend_from_slice(match credentials {
                Some(_) => &[SOCKS, 2, NO_LOGIN, PASSWORD_LOGIN],
                None => &[SOCKS, 1, NO_LOGIN],
            });
            let address = match host.parse() {
                Ok(IpAddr::V4(address)) => [&[IPV4][..], &address.octets()].concat(),
                Ok(IpAddr::V6(address)) => [&[IPV6][..], &address.octets()].concat(),
                Err(_) => [&[NAME, host.len() as u8], host.as_bytes()].concat(),
            };
            let request = [&[SOCKS, CONNECT, 0][..], &address, &port.to_be_bytes()].concat();
            Awaited::Method { credentials, request }
        } else {
            output.extend(format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n").bytes());
            if let Some(Ok(basic)) = credentials.map(|both| both.basic()) {
                output.extend(format!("Proxy-Authorization: {basic}\r\n").bytes());
            }
            output.extend(b"\r\n");
            Awaited::Response { head: HeadReader::default(), limits: Config::new(), seen: 0 }
        };
        Ok(Self { awaited, reply: Vec::new() })
    }

    /// How many bytes can be read without passing the end of the proxy's reply. It is zero when the
    /// tunnel is open, and only then.
    pub fn wanted(&self) -> usize {
        let len = match (&self.awaited, &self.reply[..]) {
            (Awaited::Nothing, _) => return 0,
            (Awaited::Response { .. } | Awaited::Failed(_), _) => return 1,
            // A refusal shows in the first two bytes, and some proxies send no more of it.
            (Awaited::Method { .. } | Awaited::Login { .. }, _) | (_, [] | [_]) => 2,
            (_, [_, _, _, IPV4, ..]) => 4 + 4 + 2,
            (_, [_, _, _, IPV6, ..]) => 4 + 16 + 2,
            (_, [_, _, _, NAME, len, ..]) => 5 + usize::from(*len) + 2,
            _ => 5,
        };
        len - self.reply.len()
    }

    /// Takes bytes from the proxy, and says how many. The rest belong to the tunnel. An error is
    /// final.
    pub fn receive(&mut self, input: &[u8], output: &mut Vec<u8>) -> Result<usize, ProxyError> {
        let mut rest = input;
        while self.wanted() > 0 && !rest.is_empty() {
            let piece;
            (piece, rest) = rest.split_at(self.wanted().min(rest.len()));
            if let Err(error) = self.take(piece, output) {
                self.awaited = Awaited::Failed(error.clone());
                return Err(error);
            }
        }
        Ok(input.len() - rest.len())
    }

    fn take(&mut self, piece: &[u8], output: &mut Vec<u8>) -> Result<(), ProxyError> {
        match &mut self.awaited {
            Awaited::Failed(error) => Err(error.clone()),
            Awaited::Response { head, limits, seen } => {
                *seen += piece.len();
                match head.read_response(piece, limits).map_err(|it| it.error) {
                    _ if *seen > MAX_REPLY => return Err(ProxyError::TooLarge),
                    Err(HandshakeError::TooLarge) => return Err(ProxyError::TooLarge),
                    Err(_) => return Err(ProxyError::Malformed),
                    Ok(None) => {}
                    Ok(Some((response, _))) => match response.status() {
                        100 | 102..=199 => {}
                        // It has no body, whatever its headers say.
                        200..=299 => self.awaited = Awaited::Nothing,
                        _ => return Err(ProxyError::Refused(Box::new(response))),
                    },
                }
                Ok(())
            }
            _ => {
                self.reply.extend_from_slice(piece);
                self.step_socks(output)
            }
        }
    }

    fn step_socks(&mut self, output: &mut Vec<u8>) -> Result<(), ProxyError> {
        let whole = self.wanted() == 0;
        self.awaited = match (&mut self.awaited, &self.reply[..]) {
            (_, [_]) => return Ok(()),
            // Proxies disagree on the version in the answer to a login, so any will do.
            (Awaited::Method { request, .. }, [SOCKS, NO_LOGIN])
            | (Awaited::Login { request }, [_, 0]) => {
                output.append(request);
                Awaited::Outcome
            }
            (Awaited::Method { credentials: Some(both), request }, [SOCKS, PASSWORD_LOGIN]) => {
                output.push(LOGIN_VERSION);
                for part in [&both.user, &both.password] {
                    output.push(part.len() as u8);
                    output.extend(part);
                }
                Awaited::Login { request: mem::take(request) }
            }
            (Awaited::Method { .. }, [SOCKS, PASSWORD_LOGIN | NO_ACCEPTABLE_LOGIN])
            | (Awaited::Login { .. }, _) => return Err(ProxyError::Login),
            (Awaited::Outcome, [SOCKS, code @ 1..=255, ..]) => {
                return Err(ProxyError::Socks(*code));
            }
            (
                Awaited::Outcome,
                [SOCKS, 0] | [SOCKS, 0, _] | [SOCKS, 0, _, IPV4 | NAME | IPV6, ..],
            ) => {
                if !whole {
                    return Ok(());
                }
                Awaited::Nothing
            }
            _ => return Err(ProxyError::Malformed),
        };
        self.reply.clear();
        Ok(())
    }
}

impl fmt::Debug for Tunnel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tunnel").field("wanted", &self.wanted()).finish_non_exhaustive()
    }
}

/// Why a proxy opened no tunnel.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProxyError {
    /// An HTTP proxy answered with this status and these headers.
    Refused(Box<Response>),
    /// A SOCKS proxy answered with this code (RFC 1928 section 6).
    Socks(u8),
    /// A SOCKS proxy wants a login, or did not accept ours.
    Login,
    /// The reply is not in the protocol that the proxy's URL names.
    Malformed,
    /// The reply has over 16 KiB, or over 128 headers.
    TooLarge,
    /// The server's host is no name of up to 255 bytes and no address. Nothing was sent.
    Host,
}

impl fmt::Display for ProxyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Refused(response) => {
                write!(f, "answered with HTTP status {}", response.status())?;
                let logins = unsupported_logins(response).join(" or ");
                if logins.is_empty() {
                    return Ok(());
                }
                return write!(f, ": it wants a login by {logins}, and only Basic is supported");
            }
            Self::Socks(code) => {
                let meaning = match code {
                    1 => "a general failure",
                    2 => "its rules forbid the connection",
                    3 => "the network is unreachable",
                    4 => "the host is unreachable",
                    5 => "the connection was refused",
                    6 => "the TTL expired",
                    7 => "it does not support the command",
                    8 => "it does not support the type of address",
                    _ => "an unknown failure",
                };
                return write!(f, "answered with SOCKS code {code}: {meaning}");
            }
            Self::Login => "the user and password are missing or were not accepted",
            Self::Malformed => "the reply is not in the protocol that the proxy's URL names",
            Self::TooLarge => "the reply is too large",
            Self::Host => "the host must be an address, or a name of up to 255 bytes",
        })
    }
}

impl core::error::Error for ProxyError {}

/// The well-known schemes that a 407 asks for, unless Basic would do as well.
fn unsupported_logins(response: &Response) -> Vec<&'static str> {
    let is_offered = |scheme: &str| {
        let challenges = response.headers().list("Proxy-Authenticate");
        let mut schemes = challenges.filter_map(|it| it.split(u8::is_ascii_whitespace).next());
        schemes.any(|it| it.eq_ignore_ascii_case(scheme.as_bytes()))
    };
    if response.status() != 407 || is_offered("Basic") {
        return Vec::new();
    }
    ["NTLM", "Negotiate", "Kerberos", "Digest"].into_iter().filter(|it| is_offered(it)).collect()
}
