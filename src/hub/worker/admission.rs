//! From a request to an open connection, or to a response.

use super::answer;
use super::application::Application;
use super::context::Context;
use super::fuel;
use crate::CloseCode;
use crate::handshake::{HandshakeError, Reply, Request, Response};
use crate::hub::arrival::{Admission, Arrival, BadValue};
use crate::hub::fault::{Failure, dispose, guarded};
use crate::hub::handler::Handler;
use crate::hub::shared::command::{Answer, Value};
use crate::hub::shared::mailbox::Producer;

/// A request that waits for a decision, with the application that makes the decision.
pub struct PendingRequest<'a, H: Handler> {
    pub application: &'a mut Application<H>,
    pub context: &'a mut Context,
    pub slot: usize,
}

impl<H: Handler> PendingRequest<'_, H> {
    /// Takes a request that the host's HTTP stack has read, and so the engine has not checked.
    pub fn hand_in(mut self, request: Request, value: Value) {
        self.context.connections[self.slot].set_owes_answer(true);
        match request.check_form() {
            Ok(()) => self.arrive(Box::new(request), vec![value]),
            Err(error) => self.respond(&request.refusal(error)),
        }
    }

    pub fn arrive(mut self, request: Box<Request>, values: Vec<Value>) {
        let (connections, slot) = (&mut self.context.connections, self.slot);
        connections.spend(fuel::CALL);
        let addresses @ (socket_address, _) = match connections.transport_addresses(slot) {
            Ok(addresses) => addresses,
            Err(error) => return connections.select(slot).0.abort(&error.to_string()),
        };
        let address = match connections.identify(slot, addresses, &request) {
            Ok(address) => address,
            Err(refusal) => return self.respond(&refusal),
        };
        if !connections.budget().admits_newcomer() {
            return self.respond(&Response::text(503, "the server is out of memory for clients\n"));
        }
        let mut arrival = Arrival {
            id: connections.table().id(slot),
            address,
            socket_address,
            server_name: connections.network().server_name(slot).map(String::from),
            certificates: connections.network().certificates(slot),
            request,
            reply: Reply::new(),
            config: self.application.config.clone(),
            route: None,
            params: Vec::new(),
            values,
            handle: connections.handle().clone(),
            ticket: 0,
        };
        let routed = guarded(|| Ok(self.application.handler.route(&mut arrival)));
        let routed = routed.unwrap_or_else(|failure| Err(arrival.blame(failure)));
        let Arrival { request, config, .. } = &arrival;
        match routed.and_then(|()| request.check(config).map_err(|it| request.refusal(it))) {
            Ok(()) => self.admit(arrival),
            Err(response) => self.respond(&response),
        }
    }

    /// Goes on with a deferred request.
    pub fn answer(mut self, ticket: u64, answer: Answer) {
        let entry = &mut self.context.connections[self.slot];
        let deferred = entry.attachments_mut().and_then(|it| it.take_deferred(ticket));
        let Some(mut arrival) = deferred else { return };
        entry.take_attachments();
        // The client may have sent frames while it waited.
        entry.read_state_mut().note_unfinished();
        match answer {
            Answer::Resume(value) => {
                arrival.resume(value);
                self.admit(arrival);
            }
            Answer::Refuse(response) => self.respond(&response),
            Answer::Close(code, reason) => self.accept_and_close(&arrival, code, &reason),
        }
    }

    pub fn serve_http(mut self, request: &Request) {
        let handle = self.context.connections.handle();
        // A plain request cannot be slowed afterwards, so it is refused like any outside caller.
        let producer = handle.0.mailboxes.act_as(Producer::Outside);
        let response = guarded(|| self.application.handler.http(request, handle));
        drop(producer);
        let mut response = response.unwrap_or_else(|failure| self.blame(failure));
        // A WebSocket client comes here if a proxy drops its `Upgrade`. Where the handler has left
        // the usual body in its 426, the fuller one names that cause.
        let error = HandshakeError::NotUpgrade;
        if response.status() == error.status() && response.body() == Response::from(error).body() {
            response = response.with_body(request.refusal(error).body());
        }
        self.respond(&response);
    }

    fn admit(mut self, mut arrival: Arrival) {
        let decision = guarded(|| self.application.handler.admit(&mut arrival));
        #[cfg(feature = "deflate")]
        if keeps_contexts(&arrival.config) && !self.context.connections.budget().admits_contexts() {
            arrival.reply.decline_compression();
        }
        match decision.unwrap_or_else(|failure| Admission::Refuse(arrival.blame(failure))) {
            Admission::Accept(state) => {
                self.set_opening(true);
                self.open(arrival, state);
                self.set_opening(false);
            }
            Admission::Refuse(response) => self.respond(&response),
            Admission::Close(code, reason) => self.accept_and_close(&arrival, code, &reason),
            Admission::Defer => self.context.connections[self.slot].attach().defer(arrival),
        }
    }

    fn open(&mut self, arrival: Arrival, state: H::State) {
        if self.accept(&arrival) {
            let Self { ref mut application, ref mut context, slot } = *self;
            context.connections.limit_unsent(slot);
            context.connections.promise_contexts(slot);
            context.register(slot, arrival);
            application.insert(slot, state);
            application.call(context, slot, |handler, peer, state| handler.open(peer, state));
        } else if let Err(failure) = dispose(state) {
            self.context.report(self.slot, failure);
        }
    }

    fn set_opening(&self, is_opening: bool) {
        let connections = &self.context.connections;
        connections.shared().mailboxes.presence.set_opening(connections.worker(), is_opening);
    }

    fn accept(&mut self, arrival: &Arrival) -> bool {
        let Arrival { config, request, reply, .. } = arrival;
        answer::accept(&mut self.context.connections, self.slot, config, request, reply)
    }

    fn accept_and_close(&mut self, arrival: &Arrival, code: CloseCode, reason: &str) {
        if self.accept(arrival) {
            let (connection, mut output) = self.context.connections.select(self.slot);
            if let Err(error) = connection.fail(code, reason, &mut output) {
                self.context.fault(self.slot, Failure::new(error));
            }
        }
    }

    fn respond(&mut self, response: &Response) {
        self.context.connections.log_refusal(self.slot, response);
        answer::respond(&mut self.context.connections, self.slot, response);
    }

    /// The response to a failure. A client's bad value is a 400 that names the value. The
    /// application's fault is a 500 that tells nothing.
    fn blame(&mut self, failure: Failure) -> Response {
        if let Some(bad) = failure.error.downcast_ref::<BadValue>() {
            return bad.clone().into();
        }
        self.context.report(self.slot, failure);
        Response::text(500, "internal error\n")
    }
}

/// Whether compression under these settings can leave an idle connection with state.
#[cfg(feature = "deflate")]
fn keeps_contexts(config: &crate::Config) -> bool {
    let stateless =
        |it: crate::Compression| it.with_context_takeover(false).with_peer_context_takeover(false);
    config.compression().is_some_and(|compression| compression != stateless(compression))
}
