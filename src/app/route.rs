//! One route: a pattern, guards, settings, and a handler whose types are hidden.

use crate::hub::{Admission, Arrival, Error, Handler, Peer, Result};
use crate::{Chunk, Closed, Config, Message};
use std::any::Any;
use std::fmt;
use std::sync::Arc;

type Guard = dyn Fn(&mut Arrival) -> Result<Admission<()>> + Send + Sync;

/// A pattern of paths, and how to serve the connections that ask for one.
pub struct Route {
    pub(super) pattern: Arc<str>,
    pub(super) handler: Box<dyn AnyHandler>,
    config: Option<Config>,
    guards: Vec<Arc<Guard>>,
}

/// How many guards an arrival has been shown to, by route: a route's handler may be another app.
#[derive(Default)]
struct Passed(std::collections::BTreeMap<usize, usize>);

impl Route {
    /// In `pattern`, `{name}` matches one segment, and `{*name}` at the end matches the rest.
    /// Percent-escapes in it and in a request's path match what they stand for, so `/café` matches
    /// `/caf%C3%A9`; but `%2F` never ends a segment.
    ///
    /// Plain HTTP goes to the [app's hook](super::App::with_http), not to `handler`.
    pub fn new<H>(pattern: &str, handler: H) -> Self
    where
        H: Handler<State: 'static> + Clone + Send + 'static,
    {
        let handler = Box::new(Erased(handler));
        Self { pattern: pattern.into(), handler, config: None, guards: Vec::new() }
    }

    /// The origins, subprotocols, limits and timers of this route, in place of all the server's.
    /// The server's still govern the reading of the request, and the time to decide on it.
    pub fn with_config(self, config: Config) -> Self {
        Self { config: Some(config), ..self }
    }

    /// Adds a guard. Guards run in order, after the origin check and before the handler's `admit`.
    ///
    /// One that returns `Admission::Accept(())` lets the request go on, and may
    /// [insert](Arrival::insert) an identity for the handler. One that errs, panics, or
    /// [defers](Arrival::defer) and never answers, refuses.
    pub fn with_guard(
        mut self,
        guard: impl Fn(&mut Arrival) -> Result<Admission<()>> + Send + Sync + 'static,
    ) -> Self {
        self.guards.push(Arc::new(guard));
        self
    }

    /// The pattern.
    pub fn pattern(&self) -> &str {
        &self.pattern
    }

    /// The route's own settings, or `None` if it has the server's.
    pub fn config(&self) -> Option<&Config> {
        self.config.as_ref()
    }

    pub(super) fn admit(&mut self, arrival: &mut Arrival) -> Result<Admission<Box<dyn Any>>> {
        let (mut passed, key) =
            (arrival.take::<Passed>().unwrap_or_default(), Arc::as_ptr(&self.pattern).addr());
        let (count, mut verdict) = (passed.0.entry(key).or_default(), Ok(()));
        while let (Ok(()), Some(guard)) = (&verdict, self.guards.get(*count)) {
            verdict = guard(arrival)?.accepted();
            *count += 1;
        }
        arrival.insert(passed);
        if let Err(decision) = verdict {
            return Ok(decision);
        }
        self.handler.admit(arrival)
    }
}

impl Clone for Route {
    fn clone(&self) -> Self {
        Self {
            pattern: self.pattern.clone(),
            handler: self.handler.duplicate(),
            config: self.config.clone(),
            guards: self.guards.clone(),
        }
    }
}

impl fmt::Debug for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Route");
        fields.field("pattern", &self.pattern).field("config", &self.config).finish_non_exhaustive()
    }
}

pub(super) trait AnyHandler: Handler<State = Box<dyn Any>> + Send {
    fn duplicate(&self) -> Box<dyn AnyHandler>;
}

struct Erased<H>(H);

impl<H: Handler<State: 'static> + Clone + Send + 'static> AnyHandler for Erased<H> {
    fn duplicate(&self) -> Box<dyn AnyHandler> {
        Box::new(Self(self.0.clone()))
    }
}

const OWN_STATE: &str = "a route gets back the state that it made";

fn typed<S: 'static>(state: &mut Box<dyn Any>) -> &mut S {
    state.downcast_mut().expect(OWN_STATE)
}

impl<H: Handler<State: 'static>> Handler for Erased<H> {
    type State = Box<dyn Any>;

    fn route(&mut self, arrival: &mut Arrival) -> Result<(), crate::handshake::Response> {
        self.0.route(arrival)
    }

    fn admit(&mut self, arrival: &mut Arrival) -> Result<Admission<Self::State>> {
        Ok(self.0.admit(arrival)?.map(|state| Box::new(state) as _))
    }

    fn closed(&mut self, peer: &mut Peer, state: Self::State, closed: &Closed) -> Result {
        self.0.closed(peer, *state.downcast().expect(OWN_STATE), closed)
    }

    super::router::forward!(|this, state| (&mut this.0, typed(state)));
}
