//! The opening handshake, run over raw bytes.

use super::{Closed, Connection, Event, Input, State};
use crate::engine::handshake::{
    BodyReader, ClientRequest, Diagnosis, HandshakeError, HeadReader, InvalidInput, Offer, Reply,
    Request, Response,
};
use crate::{Config, Output, Role, Time};
use alloc::boxed::Box;

/// How many milliseconds a client waits for the body of a refusal. A body without a length ends only
/// when the server hangs up, and some servers never do.
const REFUSAL_WAIT: u64 = 1000;

#[derive(Default)]
pub(super) struct Opening {
    head: HeadReader,
    offer: Option<Offer>,
    /// The response that refused a client, while its body comes.
    refusal: Option<BodyReader>,
    /// Whether [`REFUSAL_WAIT`] has taken the place of the handshake timeout.
    has_refusal_timer: bool,
    expects_redirect: bool,
    /// A plain request, and the length that its body will have.
    upload: Option<(Request, usize)>,
    /// The request was a `HEAD`, whose response has no body.
    head_only: bool,
}

impl Opening {
    pub fn buffered(&self) -> usize {
        self.head.buffered()
            + self.refusal.as_ref().map_or(0, BodyReader::buffered)
            + self.upload.as_ref().map_or(0, |(it, _)| it.body.capacity())
    }

    fn read_request(
        &mut self,
        input: &mut Input<'_>,
        config: &Config,
        output: &mut dyn Output,
    ) -> Result<Option<Event<'static>>, Diagnosis> {
        if self.upload.is_none() {
            let Some((mut request, len)) = self.head.read_request(input.rest, config)? else {
                input.take_all();
                return Ok(None);
            };
            input.take(len);
            self.head_only = request.method() == "HEAD";
            let Some(limit) = config.max_http_body().filter(|_| !request.is_upgrade()) else {
                // RFC 9112 section 3.2: a bad `Host` is a 400, whatever else is wrong.
                request.check_form().map_err(|error| {
                    Diagnosis::of_request(request.check_host().err().unwrap_or(error), &request)
                })?;
                request.well_formed = true;
                return Ok(Some(Event::Request(Box::new(request))));
            };
            request.check_host()?;
            let len = usize::try_from(request.body_len()?).ok().filter(|&len| len <= limit);
            let len = len.ok_or(HandshakeError::BodyTooLarge)?;
            if len > 0 {
                request.meet_expectation(output);
            }
            self.upload = Some((request, len));
        }
        let whole = self.upload.take_if(|(request, len)| {
            let piece = input.remaining().min(*len - request.body.len());
            request.body.extend_from_slice(input.take(piece));
            request.body.len() == *len
        });
        Ok(whole.map(|(request, _)| Event::Http(Box::new(request))))
    }

    fn read_response(
        &mut self,
        input: &mut Input<'_>,
        config: &Config,
    ) -> Result<Option<Response>, Diagnosis> {
        while self.refusal.is_none()
            && let Some((response, len)) = self.head.read_response(input.rest, config)?
        {
            input.take(len);
            match response.status() {
                101 => return Ok(Some(response)),
                // RFC 9110 section 15.2: interim responses may come first.
                100..=199 => {}
                _ if self.expects_redirect && response.is_redirect() => return Ok(Some(response)),
                _ => self.refusal = Some(BodyReader::new(response, config.max_handshake())),
            }
        }
        let rest = input.take_all();
        Ok(self.refusal.take_if(|body| body.read(rest)).map(BodyReader::finish))
    }
}

impl Connection {
    /// The server's end of a transport that was just accepted. Its first event is a request.
    pub fn server(config: &Config, now: Time) -> Self {
        Self::new(Role::Server, config, now)
    }

    /// The client's end of a transport that was just connected. The request goes to `output`, and
    /// the first event is [`Event::Open`] or [`Event::Closed`].
    pub fn client(
        request: &ClientRequest,
        config: &Config,
        output: &mut impl Output,
        now: Time,
    ) -> Result<Self, InvalidInput> {
        let offer = request.offer(config)?;
        offer.write(output);
        let mut connection = Self::new(Role::Client, config, now);
        let opening = Opening {
            offer: Some(offer),
            expects_redirect: request.expects_redirect,
            ..Opening::default()
        };
        connection.work().opening = Some(Box::new(opening));
        Ok(connection)
    }

    /// Accepts the request of an [`Event::Request`], which opens the connection.
    ///
    /// If it fails its [check](Request::check), the refusal is sent instead, and
    /// [`Event::Closed`] follows. If no request is waiting, as after a timeout, nothing happens
    /// and the error is [`HandshakeError::Undecided`].
    pub fn accept(
        &mut self,
        request: &Request,
        reply: &Reply,
        output: &mut impl Output,
        now: Time,
    ) -> Result<(), HandshakeError> {
        self.accept_with(&self.config.clone(), request, reply, output, now)
    }

    /// Like [`accept`](Self::accept), but the connection takes on other settings, such as those
    /// of the route that the request is for.
    pub fn accept_with(
        &mut self,
        config: &Config,
        request: &Request,
        reply: &Reply,
        output: &mut impl Output,
        now: Time,
    ) -> Result<(), HandshakeError> {
        if self.mode.state != State::Deciding {
            return Err(HandshakeError::Undecided);
        }
        let accepted = request.upgrade(config, reply, output);
        let agreement =
            accepted.inspect_err(|&error| self.refuse_request(request, error, output))?;
        self.begin(agreement, now);
        Ok(())
    }

    /// Answers with `response` instead of opening, which refuses an upgrade or serves a plain
    /// request. [`Event::Closed`] follows. Does nothing once the handshake is over, or on a client.
    pub fn respond(&mut self, response: &Response, output: &mut impl Output) {
        if self.mode.role == Role::Server && self.mode.state < State::Open {
            let status = response.write_final(self.head_only(), output);
            self.end_opening(HandshakeError::Refused(status), None);
        }
    }

    pub(super) fn refuse(&mut self, error: impl Into<Diagnosis>, output: &mut dyn Output) {
        let error = error.into();
        if self.mode.role == Role::Server {
            error.response().write_final(self.head_only(), output);
        }
        self.end_opening(error, None);
    }

    fn refuse_request(
        &mut self,
        request: &Request,
        error: HandshakeError,
        output: &mut dyn Output,
    ) {
        request.refusal(error).write_final(self.head_only(), output);
        self.end_opening(error, None);
    }

    /// A client that was refused reports that, whatever cuts the body short: the end of the input,
    /// a broken transport or the timeout.
    pub(super) fn unfinished_refusal(&mut self) -> Option<Closed> {
        let response = self.work.as_mut()?.opening.as_mut()?.refusal.take()?.finish();
        Some(Closed::handshake(HandshakeError::Refused(response.status()), Some(response)))
    }

    /// All that a server has received, in pieces, while that is less than the head of a request.
    /// Such a connection cannot be [suspended](Self::suspend), but a new one that is given these
    /// bytes stands where this one does.
    pub fn unfinished_request(&self) -> Option<impl Iterator<Item = &[u8]>> {
        let work = self.work.as_deref();
        let opening = work.and_then(|work| work.opening.as_deref());
        let head = opening.map_or(&[][..], |opening| opening.head.bytes());
        let is_reading_head = self.mode.role == Role::Server && self.mode.state == State::Opening;
        (is_reading_head && opening.is_none_or(|opening| opening.upload.is_none()))
            .then(|| [head, work.map_or(&[], |work| work.held.rest())].into_iter())
    }

    /// The length of the timer that runs during the handshake, in milliseconds.
    pub(super) fn opening_timeout(&self) -> u64 {
        match self.work.as_ref().and_then(|work| work.opening.as_ref()) {
            Some(opening) if opening.has_refusal_timer => REFUSAL_WAIT,
            _ => self.config.0.handshake_timeout,
        }
    }

    fn head_only(&mut self) -> bool {
        self.work().opening.as_ref().is_some_and(|opening| opening.head_only)
    }

    fn end_opening(&mut self, error: impl Into<Diagnosis>, response: Option<Response>) {
        // A client has no answer to protect from a reset.
        let next = if self.mode.role == Role::Server { State::Lingering } else { State::Done };
        self.end(Closed::handshake(error, response), next);
    }

    pub(super) fn receive_opening(
        &mut self,
        input: &mut Input<'_>,
        output: &mut dyn Output,
        now: Time,
    ) -> Option<Event<'static>> {
        if input.rest.is_empty() {
            return None;
        }
        let (mut kept, mut fresh) = (self.work().opening.take(), Opening::default());
        let opening = kept.as_deref_mut().unwrap_or(&mut fresh);
        let outcome = match self.mode.role {
            Role::Server => opening.read_request(input, &self.config, output),
            Role::Client => match opening.read_response(input, &self.config) {
                Ok(Some(response)) => return self.verify(opening.offer.as_ref()?, response, now),
                unfinished => unfinished.map(|_| None),
            },
        };
        let time_left = self.config.0.handshake_timeout.saturating_sub(self.progress.elapsed(now));
        if opening.refusal.is_some() && !opening.has_refusal_timer && time_left > REFUSAL_WAIT {
            opening.has_refusal_timer = true;
            self.progress.restart(now);
        }
        if !matches!(outcome, Ok(Some(Event::Request(_)))) {
            self.work().opening = kept.or_else(|| Some(Box::new(fresh)));
        }
        let event = outcome.map_err(|error| self.refuse(error, output)).ok()??;
        // A host that comes to the request late must still have time to decide on it.
        if self.has_timed_out(now) {
            self.progress.restart(now);
        }
        self.mode.state = State::Deciding;
        Some(event)
    }

    fn verify(&mut self, offer: &Offer, response: Response, now: Time) -> Option<Event<'static>> {
        match offer.verify(&response) {
            Ok(agreement) => {
                self.begin(agreement, now);
                Some(Event::Open(Box::new(response)))
            }
            Err(error) => {
                self.end_opening(error, Some(response));
                None
            }
        }
    }

    /// Keeps what an eager client sends before our answer.
    pub(super) fn receive_early(&mut self, input: &mut Input<'_>, output: &mut dyn Output) {
        let limit = self.config.max_message().saturating_add(self.config.max_handshake());
        if self.work().held.rest().len() + input.remaining() > limit {
            self.refuse(HandshakeError::BodyTooLarge, output);
        } else {
            self.work().held.push(input.take_all());
        }
    }
}
