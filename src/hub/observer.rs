//! What the observer is told.

use super::fault::Failure;
use super::id::ConnectionId;
use super::route_info::RouteInfo;
use std::fmt;

pub(super) type Observer = dyn Fn(&Fault) + Send + Sync;

/// An error or a panic of the application, as the observer sees it.
#[derive(Debug)]
pub struct Fault {
    pub(super) id: ConnectionId,
    pub(super) route: Option<RouteInfo>,
    pub(super) failure: Failure,
}

impl Fault {
    /// The connection that was being served. For trouble of the backplane, an id that names nobody.
    pub fn id(&self) -> ConnectionId {
        self.id
    }

    /// The route of that connection or request, if it has one.
    pub fn route(&self) -> Option<&RouteInfo> {
        self.route.as_ref()
    }

    /// The error, or the message of the panic.
    pub fn error(&self) -> &(dyn std::error::Error + Send + Sync + 'static) {
        &**self.failure.error
    }

    /// Whether it was a panic.
    pub fn is_panic(&self) -> bool {
        self.failure.panicked
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.id == ConnectionId::NOBODY {
            return write!(f, "the backplane failed: {}", self.error());
        }
        let verb = if self.is_panic() { "panicked" } else { "failed" };
        write!(f, "the handler of connection {} {verb}: {}", self.id, self.error())
    }
}
