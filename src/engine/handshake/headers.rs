use super::InvalidInput;
use alloc::vec::Vec;
use core::fmt;

/// HTTP headers, in order. Names are matched in any case; values are bytes.
#[derive(Clone, Default, Eq)]
pub struct Headers {
    /// The lines as they go on the wire, or the whole head as it came.
    lines: Vec<u8>,
    fields: Vec<Field>,
    /// The [`mark`] of each name. A handshake looks for several headers that are seldom there.
    marks: u64,
}

/// Offsets into `lines`.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Field {
    start: usize,
    colon: usize,
    value: usize,
    end: usize,
}

impl Headers {
    /// The first value of the header.
    #[inline]
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.get_all(name).next()
    }

    /// The first value of the header, if it is UTF-8.
    pub fn get_str(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.get(name)?).ok()
    }

    /// The value on each line that has this name.
    #[inline]
    pub fn get_all(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        let named = move |field: &&Field| {
            field.colon - field.start == name.len() && same_word(self.name(field), name)
        };
        let fields = if self.marks & mark(name) == 0 { &[][..] } else { &self.fields };
        fields.iter().filter(named).map(|field| self.value(field))
    }

    /// Every name and value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[u8])> {
        // Names are tokens, and so ASCII.
        let name = |field| str::from_utf8(self.name(field)).unwrap_or_default();
        self.fields.iter().map(move |field| (name(field), self.value(field)))
    }

    fn name(&self, field: &Field) -> &[u8] {
        &self.lines[field.start..field.colon]
    }

    fn value(&self, field: &Field) -> &[u8] {
        &self.lines[field.value..field.end]
    }

    pub(super) fn with_capacity(fields: usize, bytes: usize) -> Self {
        Self { lines: Vec::with_capacity(bytes), fields: Vec::with_capacity(fields), marks: 0 }
    }

    /// `parsed` borrows from `head`.
    pub(super) fn from_parsed(parsed: &[httparse::Header<'_>], head: &[u8]) -> Self {
        let offset = |part: &[u8]| {
            if part.is_empty() { 0 } else { part.as_ptr().addr() - head.as_ptr().addr() }
        };
        let field = |header: &httparse::Header<'_>| {
            let (name, value) = (header.name.as_bytes(), header.value.trim_ascii());
            let (start, at) = (offset(name), offset(value));
            Field { start, colon: start + name.len(), value: at, end: at + value.len() }
        };
        let marks = parsed.iter().fold(0, |marks, header| marks | mark(header.name));
        Self { lines: head.to_vec(), fields: parsed.iter().map(field).collect(), marks }
    }

    /// RFC 9112 section 5.2: a client reads a line break within a value as a space.
    pub(super) fn unfolded(self) -> Self {
        if !self.fields.iter().any(|field| self.value(field).contains(&b'\n')) {
            return self;
        }
        let mut unfolded = Self::with_capacity(self.fields.len(), self.lines.len());
        for (name, value) in self.iter() {
            let lines = value.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
            unfolded.push(name, lines.collect::<Vec<_>>().join(&b' '));
        }
        unfolded
    }

    /// RFC 9113 section 8.2.3: a client may split its cookies over several fields. They are joined
    /// over HTTP/1.1 too, as a proxy may have passed the fields on as they were.
    #[inline]
    pub(super) fn join_cookies(&mut self) {
        // Most requests have one cookie field at most, which this shows without comparing names.
        let may_be_cookie = |field: &&Field| {
            field.colon - field.start == "Cookie".len()
                && matches!(self.lines[field.start], b'C' | b'c')
        };
        if self.marks & mark("Cookie") != 0 && self.fields.iter().filter(may_be_cookie).count() > 1
        {
            self.join_later_cookies();
        }
    }

    #[cold]
    fn join_later_cookies(&mut self) {
        // Fields that hide nothing behind the first stay as they came.
        if self.get_all("Cookie").skip(1).all(<[u8]>::is_empty) {
            return;
        }
        let cookies: Vec<_> = self.get_all("Cookie").filter(|it| !it.is_empty()).collect();
        let mut cookies = Some(cookies.join(&b"; "[..]));
        let mut joined = Self::with_capacity(self.fields.len(), self.lines.len());
        for (name, value) in self.iter() {
            if !name.eq_ignore_ascii_case("Cookie") {
                joined.push(name, value);
            } else if let Some(all) = cookies.take() {
                joined.push(name, all);
            }
        }
        *self = joined;
    }

    /// Adds a header that is known to be well formed.
    #[inline]
    pub(super) fn push(&mut self, name: &str, value: impl AsRef<[u8]>) {
        let start = self.lines.len();
        self.lines.extend_from_slice(name.as_bytes());
        self.lines.extend_from_slice(b": ");
        self.lines.extend_from_slice(value.as_ref().trim_ascii());
        self.lines.extend_from_slice(b"\r\n");
        let colon = start + name.len();
        self.fields.push(Field { start, colon, value: colon + 2, end: self.lines.len() - 2 });
        self.marks |= mark(name);
    }

    pub(super) fn push_all(&mut self, other: &Self) {
        other.iter().for_each(|(name, value)| self.push(name, value));
    }

    pub(super) fn try_push(&mut self, name: &str, value: &[u8]) -> Result<(), InvalidInput> {
        let control = |&byte: &u8| byte.is_ascii_control() && byte != b'\t';
        if !is_token(name.as_bytes()) || value.iter().any(control) {
            return Err(InvalidInput::Header);
        }
        self.push(name, value);
        Ok(())
    }

    /// Adds an application's header to a handshake, whose own headers it may not touch.
    pub(super) fn try_push_extra(&mut self, name: &str, value: &[u8]) -> Result<(), InvalidInput> {
        let lower = name.to_ascii_lowercase();
        if is_framing(name) || lower == "upgrade" || lower.starts_with("sec-websocket-") {
            return Err(InvalidInput::ReservedHeader);
        }
        self.try_push(name, value)
    }

    pub(super) fn try_from_list<N: AsRef<str>, V: AsRef<[u8]>>(
        list: impl IntoIterator<Item = (N, V)>,
    ) -> Result<Self, InvalidInput> {
        let mut headers = Self::default();
        list.into_iter()
            .try_for_each(|(name, value)| headers.try_push(name.as_ref(), value.as_ref()))?;
        Ok(headers)
    }

    /// The value, if the header stands exactly once.
    #[inline(always)]
    pub(super) fn only(&self, name: &str) -> Option<&[u8]> {
        let mut values = self.get_all(name);
        let first = values.next()?;
        values.next().is_none().then_some(first)
    }

    /// The elements of a list header, over however many lines (RFC 9110 section 5.3).
    pub(super) fn list(&self, name: &str) -> impl Iterator<Item = &[u8]> {
        let elements = self.get_all(name).flat_map(|value| split_unquoted(value, b','));
        elements.filter(|element| !element.is_empty())
    }

    #[inline(always)]
    pub(super) fn lists(&self, name: &str, token: &str) -> bool {
        self.get_all(name).any(|value| same_word(value, token))
            || self.list(name).any(|element| same_word(element, token))
    }

    pub(super) fn lines(&self) -> &[u8] {
        &self.lines
    }
}

impl PartialEq for Headers {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entries = self.iter().map(|(name, value)| {
            (name, crate::Payload::from(if is_credential(name) { b"<hidden>" } else { value }))
        });
        f.debug_map().entries(entries).finish()
    }
}

/// A peer's value as it goes into a message or a log: in quotes, printable ASCII, and short.
pub(in crate::engine) struct Quoted<'a>(pub &'a [u8]);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (shown, cut) = self.0.split_at(self.0.len().min(512));
        write!(f, "\"{}\"{}", shown.escape_ascii(), if cut.is_empty() { "" } else { "..." })
    }
}

/// A number of digits alone, with no sign.
pub(super) fn decimal(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok().filter(|digits| !digits.starts_with('+'))?.parse().ok()
}

/// One bit, from a name's length and first letter. The two cases of a letter are 32 apart, and so
/// give the same bit.
#[inline]
fn mark(name: &str) -> u64 {
    1 << ((name.len() + 8 * usize::from(name.bytes().next().unwrap_or(0))) % 64)
}

/// Nearly every peer spells as the RFC does, which is the cheaper test.
#[inline]
fn same_word(bytes: &[u8], word: &str) -> bool {
    bytes == word.as_bytes() || bytes.eq_ignore_ascii_case(word.as_bytes())
}

/// Whether the header says where an HTTP message or its connection ends.
pub(super) fn is_framing(name: &str) -> bool {
    ["Connection", "Content-Length", "Transfer-Encoding"]
        .iter()
        .any(|it| it.eq_ignore_ascii_case(name))
}

/// Whether the header proves who a client is.
pub(in crate::engine) fn is_credential(name: &str) -> bool {
    ["Authorization", "Cookie", "Proxy-Authorization"]
        .iter()
        .any(|it| it.eq_ignore_ascii_case(name))
}

/// RFC 9110 section 5.6.2.
pub(in crate::engine) fn is_token(text: &[u8]) -> bool {
    let allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte);
    !text.is_empty() && text.iter().all(allowed)
}

/// Splits at each `separator` that is outside a quoted string, and trims the parts.
pub(in crate::engine) fn split_unquoted(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let (mut quoted, mut escaped) = (false, false);
    let splits = move |&byte: &u8| {
        quoted ^= byte == b'"' && !escaped;
        escaped = quoted && byte == b'\\' && !escaped;
        byte == separator && !quoted
    };
    text.split(splits).map(<[u8]>::trim_ascii)
}
