//! Which step failed, with whom, and whether another try can help.

use crate::handshake::InvalidProxy;
use crate::handshake::ProxyError;
use crate::handshake::RedirectError;
use crate::handshake::{InvalidInput, Response};
use crate::{Cause, Closed};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::{error, fmt};

/// Why no connection was opened. It holds none of the client's passwords.
#[derive(Clone, Debug)]
pub struct DialError(Arc<Failure>);

#[derive(Debug)]
pub(crate) struct Failure {
    pub step: Step,
    pub peer: String,
    pub fault: Fault,
    /// The WebSocket handshake failed, and its URL was not `wss://`.
    pub was_plain: bool,
}

/// A step on the way to an open connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Step {
    /// Finding the addresses of the server or the proxy.
    Resolve,
    /// Connecting to the server, the proxy or the Unix socket.
    Connect,
    /// Asking the proxy for a tunnel.
    Proxy,
    /// The TLS handshake with the server or the proxy.
    Tls,
    /// The WebSocket handshake with the server.
    Handshake,
    /// Following the server's redirect.
    Redirect,
}

/// What went wrong in a [`Step`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Fault {
    /// The network or TLS failed. The kind is `TimedOut` if the deadline passed, in any step.
    Io(io::Error),
    /// The server refused, or its answer was no WebSocket handshake.
    Closed(Closed),
    /// The proxy opened no tunnel.
    Proxy(ProxyError),
    /// A variable of the environment holds no proxy's URL.
    Variable(InvalidProxy),
    /// The redirect in this response was not followed.
    Redirect(RedirectError, Box<Response>),
    /// A value cannot go into a handshake.
    Input(InvalidInput),
}

impl DialError {
    /// The step that failed.
    pub fn step(&self) -> Step {
        self.0.step
    }

    /// With whom it failed: `HOST:PORT`, `proxy SCHEME://HOST:PORT`, `proxy $VARIABLE` or a path.
    pub fn peer(&self) -> &str {
        &self.0.peer
    }

    /// What went wrong.
    pub fn fault(&self) -> &Fault {
        &self.0.fault
    }

    /// The HTTP response of the server or the proxy, if the step failed on one.
    pub fn response(&self) -> Option<&Response> {
        match self.fault() {
            Fault::Closed(closed) => closed.response(),
            Fault::Proxy(ProxyError::Refused(response)) | Fault::Redirect(_, response) => {
                Some(response)
            }
            _ => None,
        }
    }

    /// Whether the same request may succeed later: after a failure of the network, a timeout,
    /// status 408, 429 or 5xx, or the TLS alert `internal_error`.
    pub fn is_transient(&self) -> bool {
        if let Some(response) = self.response() {
            return matches!(response.status(), 408 | 429 | 500..=599);
        }
        match self.fault() {
            #[cfg(feature = "tls")]
            Fault::Io(error) if is_internal_error_alert(error) => true,
            Fault::Io(error) => match error.kind() {
                // TLS reports a bad certificate, and all else that it refuses, as invalid data.
                ErrorKind::InvalidData | ErrorKind::InvalidInput | ErrorKind::Unsupported => false,
                // There are no roots, or no crypto provider.
                ErrorKind::NotFound | ErrorKind::Other => self.step() != Step::Tls,
                _ => true,
            },
            Fault::Closed(closed) => closed.cause() == Cause::Lost,
            Fault::Proxy(ProxyError::Socks(code)) => matches!(code, 1 | 3..=6),
            _ => false,
        }
    }

    /// What to try, if the failure is how a port answers that has TLS where the URL has none, or the
    /// reverse. Many servers then just hang up or wait, which other causes can explain as well.
    fn scheme_advice(&self) -> Option<&'static str> {
        use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, TimedOut, UnexpectedEof};
        let has_hung_up = match self.fault() {
            Fault::Io(error) => matches!(
                error.kind(),
                BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof
            ),
            Fault::Closed(closed) => closed.cause() == Cause::Lost,
            _ => false,
        };
        if self.0.was_plain {
            let is_likely = has_hung_up || self.response().is_some_and(asks_for_https);
            return is_likely.then_some("if that port expects TLS, use wss://");
        }
        let (Step::Tls, Fault::Io(error)) = (self.step(), self.fault()) else { return None };
        let is_likely = has_hung_up || error.kind() == TimedOut;
        match (is_not_tls(error), self.peer().starts_with("proxy ")) {
            (true, false) => Some("that port does not speak TLS, so use ws://"),
            (true, true) => Some("that port does not speak TLS, so use http://"),
            (false, false) => is_likely.then_some("if that port has no TLS, use ws://"),
            (false, true) => is_likely.then_some("if that port has no TLS, use http://"),
        }
    }

    fn inner(&self) -> &(dyn error::Error + 'static) {
        match self.fault() {
            Fault::Io(error) => error,
            Fault::Closed(closed) => closed,
            Fault::Proxy(error) => error,
            Fault::Variable(error) => error,
            Fault::Redirect(error, _) => error,
            Fault::Input(error) => error,
        }
    }
}

/// The 500 of TLS, which has nothing to do with the client (RFC 8446 section 6.2).
#[cfg(feature = "tls")]
fn is_internal_error_alert(error: &io::Error) -> bool {
    let alert = rustls::Error::AlertReceived(rustls::AlertDescription::InternalError);
    error.get_ref().and_then(|it| it.downcast_ref()) == Some(&alert)
}

/// Whether the first byte of a record was none that TLS has, as in an HTTP response.
fn is_not_tls(_error: &io::Error) -> bool {
    cfg_select! {
        feature = "tls" => {
            let fault = rustls::Error::InvalidMessage(rustls::InvalidMessage::InvalidContentType);
            _error.get_ref().and_then(|it| it.downcast_ref()) == Some(&fault)
        }
        _ => false,
    }
}

/// nginx, Apache and Go answer plain HTTP on a TLS port with a plain 400, whose body says why.
fn asks_for_https(response: &Response) -> bool {
    response.status() == 400 && response.body().windows(5).any(|word| word == b"HTTPS")
}

impl Failure {
    pub fn new(step: Step, peer: &str, fault: Fault) -> Box<Self> {
        Box::new(Self { step, peer: peer.into(), fault, was_plain: false })
    }

    pub fn publish(self: Box<Self>) -> DialError {
        DialError(self.into())
    }
}

impl fmt::Display for DialError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (peer, cause) = (self.peer(), self.inner());
        match (self.step(), self.fault()) {
            (Step::Resolve, _) => write!(f, "cannot resolve {peer}: {cause}"),
            (Step::Connect, _) => write!(f, "cannot connect to {peer}: {cause}"),
            (Step::Proxy, _) => write!(f, "{peer} opened no tunnel: {cause}"),
            (Step::Tls, _) => write!(f, "TLS with {peer} failed: {cause}"),
            (Step::Redirect, _) => write!(f, "cannot follow the redirect from {peer}: {cause}"),
            // This one names the step itself.
            (Step::Handshake, Fault::Closed(closed)) if closed.cause() != Cause::Lost => {
                write!(f, "{peer}: {cause}")
            }
            (Step::Handshake, _) => write!(f, "{peer}: the handshake failed: {cause}"),
        }?;
        self.scheme_advice().map_or(Ok(()), |advice| write!(f, "; {advice}"))
    }
}

impl error::Error for DialError {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        self.inner().source()
    }
}
