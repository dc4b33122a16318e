//! Gathers an HTTP head from reads of any size, in linear time.

use super::{Diagnosis, HandshakeError, Headers, Request, Response};
use crate::Config;
use alloc::vec;
use alloc::vec::Vec;
use core::mem::MaybeUninit;

/// A parsed head and the number of bytes that it took up, or `None` if it is unfinished.
type Parsed<T, E = HandshakeError> = Result<Option<(T, usize)>, E>;

#[derive(Default)]
pub(in crate::engine) struct HeadReader {
    bytes: Vec<u8>,
    /// Where the unfinished line starts.
    line_start: usize,
    /// Whether a line other than a blank one has ended.
    started: bool,
}

impl HeadReader {
    /// The count is of the bytes taken from `input`. With `None`, all of it was taken.
    pub fn read_request(&mut self, input: &[u8], config: &Config) -> Parsed<Request, Diagnosis> {
        self.read(input, config, parse_request).map_err(|error| self.diagnose(error, input))
    }

    /// The count is of the bytes taken from `input`. With `None`, all of it was taken.
    pub fn read_response(&mut self, input: &[u8], config: &Config) -> Parsed<Response, Diagnosis> {
        self.read(input, config, parse_response).map_err(|error| self.diagnose(error, input))
    }

    /// What has come of an unfinished head.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn buffered(&self) -> usize {
        self.bytes.capacity()
    }

    fn diagnose(&self, error: HandshakeError, input: &[u8]) -> Diagnosis {
        Diagnosis::of_head(error, if self.bytes.is_empty() { input } else { &self.bytes })
    }

    fn read<T>(&mut self, input: &[u8], config: &Config, parse: Parser<T>) -> Parsed<T> {
        let before = self.bytes.len();
        let allowed = &input[..input.len().min(config.max_handshake() - before)];
        let parse = |bytes: &[u8]| with_slots(bytes, config.max_headers(), parse);
        if before == 0 {
            if let Ok(Some(whole)) = parse(allowed) {
                return Ok(Some(whole));
            }
            // A TLS hello has no line ends to wait for.
            parse(&allowed[..allowed.len().min(1)])?;
        }
        // Parsing waits for the first line, to turn other protocols away early, and for the last.
        for line in allowed.split_inclusive(|&byte| byte == b'\n') {
            self.bytes.extend_from_slice(line);
            if !line.ends_with(b"\n") {
                break;
            }
            let blank = matches!(&self.bytes[self.line_start..], b"\n" | b"\r\n");
            self.line_start = self.bytes.len();
            if blank == self.started
                && let Some((head, len)) = parse(&self.bytes)?
            {
                *self = Self::default();
                return Ok(Some((head, len - before)));
            }
            self.started |= !blank;
        }
        if allowed.len() < input.len() { Err(HandshakeError::TooLarge) } else { Ok(None) }
    }
}

type Slots<'s, 'b> = &'s mut [MaybeUninit<httparse::Header<'b>>];
type Parser<T> = for<'s, 'b> fn(&'b [u8], Slots<'s, 'b>) -> Parsed<T>;

fn with_slots<T>(bytes: &[u8], max_headers: usize, parse: Parser<T>) -> Parsed<T> {
    const ON_STACK: usize = 128;
    // No header line is shorter than three bytes.
    match max_headers.min(bytes.len() / 3) {
        count @ 0..=ON_STACK => parse(bytes, &mut [MaybeUninit::uninit(); ON_STACK][..count]),
        count => parse(bytes, &mut vec![MaybeUninit::uninit(); count]),
    }
}

fn parse_request<'b>(bytes: &'b [u8], slots: Slots<'_, 'b>) -> Parsed<Request> {
    let mut parsed = httparse::Request::new(&mut []);
    let Some(len) = outcome(parsed.parse_with_uninit_headers(bytes, slots))? else {
        return Ok(None);
    };
    let headers = Headers::from_parsed(parsed.headers, &bytes[..len]);
    let (method, target) = parsed.method.zip(parsed.path).ok_or(HandshakeError::Malformed)?;
    let request = Request::from_parsed(method, target, parsed.version == Some(1), headers)?;
    Ok(Some((request, len)))
}

fn parse_response<'b>(bytes: &'b [u8], slots: Slots<'_, 'b>) -> Parsed<Response> {
    let mut parsed = httparse::Response::new(&mut []);
    let mut parser = httparse::ParserConfig::default();
    parser.allow_obsolete_multiline_headers_in_responses(true);
    // RFC 9112 section 5.1 has only a server refuse this, and browsers and curl accept it.
    parser.allow_spaces_after_header_name_in_responses(true);
    let status = parser.parse_response_with_uninit_headers(&mut parsed, bytes, slots);
    let Some(len) = outcome(status)? else { return Ok(None) };
    match parsed.code {
        Some(101) if parsed.version != Some(1) => Err(HandshakeError::Malformed),
        Some(status) => {
            let headers = Headers::from_parsed(parsed.headers, &bytes[..len]).unfolded();
            Ok(Some((Response::from_parsed(status, headers), len)))
        }
        None => Err(HandshakeError::Malformed),
    }
}

fn outcome(result: httparse::Result<usize>) -> Result<Option<usize>, HandshakeError> {
    match result {
        Ok(httparse::Status::Complete(len)) => Ok(Some(len)),
        Ok(httparse::Status::Partial) => Ok(None),
        Err(httparse::Error::TooManyHeaders) => Err(HandshakeError::TooLarge),
        Err(_) => Err(HandshakeError::Malformed),
    }
}
