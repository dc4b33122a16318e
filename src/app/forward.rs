//! The methods of a handler that borrow a connection's state, listed once for all who pass them on.

/// Implements each by calling another handler's, given a way to it and to its state.
macro_rules! forward {
    (|$this:ident, $state:ident| $inner:expr) => {
        $crate::app::forward::forward!(|$this, $state| $inner;
            open(), message(message: $crate::Message), chunk(chunk: $crate::Chunk),
            ping(payload: &[u8]), pong(payload: &[u8]), drained(), timer(token: u64),
            notified(value: Box<dyn std::any::Any + Send>), error(error: $crate::hub::Error));
    };
    (|$this:ident, $state:ident| $inner:expr; $($method:ident($($name:ident: $type:ty)?)),*) => {$(
        fn $method(&mut self, peer: &mut Peer, $state: &mut Self::State $(, $name: $type)?) -> Result {
            let $this = self;
            let (handler, state) = $inner;
            handler.$method(peer, state $(, $name)?)
        }
    )*};
}
pub(super) use forward;
