//! From a request to an open connection, or to a response.

use super::arrival::Answer;
use super::handler::{Failure, guarded};
use super::{Admission, Arrival, BadValue, Handler, Hub};
use crate::CloseCode;
use crate::handshake::{Reply, Request, Response};
use std::collections::hash_map::Entry;

impl<H: Handler> Hub<H> {
    pub(super) fn arrive(&mut self, slot: usize, request: Box<Request>) {
        if self.links[slot].surplus {
            return self.respond(slot, &Response::text(503, "too many connections\n"));
        }
        let address = match self.links.outbox.network.address(slot) {
            Ok(address) => address,
            Err(error) => return self.links.select(slot).0.abort(&error.to_string()),
        };
        let mut arrival = Arrival {
            id: self.links.id(slot),
            address,
            request,
            reply: Reply::new(),
            config: self.config.clone(),
            route: None,
            params: Vec::new(),
            values: Vec::new(),
            handle: self.links.handle.clone(),
            ticket: 0,
        };
        let routed = guarded(|| Ok(self.handler.route(&mut arrival)));
        let routed = routed.unwrap_or_else(|failure| Err(self.blame(slot, failure)));
        match routed.and_then(|()| Ok(arrival.request.check(&arrival.config)?)) {
            Ok(()) => self.admit(slot, arrival),
            Err(response) => self.respond(slot, &response),
        }
    }

    pub(super) fn answer(&mut self, slot: usize, ticket: u64, answer: Answer) {
        let mut arrival = match self.deferred.entry(slot) {
            Entry::Occupied(waiting) if waiting.get().ticket == ticket => waiting.remove(),
            _ => return,
        };
        match answer {
            Answer::Resume(value) => {
                arrival.insert_boxed(value);
                self.admit(slot, arrival);
            }
            Answer::Refuse(response) => self.respond(slot, &response),
            Answer::Close(code, reason) => self.turn_away(slot, &arrival, code, &reason),
        }
        // The client may have sent frames while it waited.
        self.links[slot].held = true;
        self.links.schedule(slot);
    }

    pub(super) fn serve_http(&mut self, slot: usize, request: &Request) {
        let response = guarded(|| self.handler.http(request, &self.links.handle));
        let response = response.unwrap_or_else(|failure| self.blame(slot, failure));
        self.respond(slot, &response);
    }

    fn admit(&mut self, slot: usize, mut arrival: Arrival) {
        let decision = guarded(|| self.handler.admit(&mut arrival));
        match decision.unwrap_or_else(|failure| Admission::Refuse(self.blame(slot, failure))) {
            Admission::Accept(state) if self.accept(slot, &arrival) => {
                self.links.enrol(slot, arrival);
                self.states[slot] = Some(state);
                self.call(slot, |handler, peer, state| handler.open(peer, state));
            }
            Admission::Accept(_) => {}
            Admission::Refuse(response) => self.respond(slot, &response),
            Admission::Close(code, reason) => self.turn_away(slot, &arrival, code, &reason),
            Admission::Defer => _ = self.deferred.insert(slot, arrival),
        }
    }

    fn accept(&mut self, slot: usize, arrival: &Arrival) -> bool {
        let now = self.links.now;
        let (connection, output) = self.links.select(slot);
        let Arrival { config, request, reply, .. } = arrival;
        connection.accept_with(config, request, reply, output, now).is_ok()
    }

    fn turn_away(&mut self, slot: usize, arrival: &Arrival, code: CloseCode, reason: &str) {
        if self.accept(slot, arrival) {
            let (connection, output) = self.links.select(slot);
            if let Err(error) = connection.fail(code, reason, output) {
                self.links.fault(slot, Failure { error: error.into(), panicked: false });
            }
        }
    }

    fn respond(&mut self, slot: usize, response: &Response) {
        let (connection, output) = self.links.select(slot);
        connection.respond(response, output);
    }

    /// The client's fault is a 400 that names it. Ours is a 500 that tells nothing.
    fn blame(&mut self, slot: usize, failure: Failure) -> Response {
        if let Some(bad) = failure.error.downcast_ref::<BadValue>() {
            return bad.clone().into();
        }
        self.links.report(slot, failure);
        Response::text(500, "internal error\n")
    }
}
