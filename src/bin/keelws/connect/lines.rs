//! Splits input into lines of UTF-8, however it was saved.
//!
//! The start of the input decides its encoding. A byte-order mark is believed and dropped. UTF-16
//! or UTF-32 without one is refused, since a wrong guess would send garbage. What could as well be
//! lines of bytes is sent as such, with a warning.

use super::encoding::{Likeness, SAMPLE, Wide};
use crate::stdio::say;
use keelws::Message;
use std::io::{self, BufRead, BufReader, Chain, Cursor, Error, ErrorKind, Read, Stdin, Take};
use std::sync::mpsc;
use std::time::Duration;

/// How long a first line waits for the bytes that would settle its encoding.
const HESITATION: Duration = Duration::from_secs(1);

pub struct Lines {
    input: BufReader<Chain<Cursor<Vec<u8>>, Take<Stdin>>>,
    wide: Option<Wide>,
    max_len: usize,
    number: u64,
}

impl Lines {
    /// Waits for the first line of standard input, but for no more than that needs.
    pub fn new(max_len: usize) -> io::Result<Self> {
        let (mut start, has_ended) = read_start()?;
        let (it, likeness) = Wide::guess(&start);
        let convert = format!("convert it with `iconv -f {it} -t UTF-8`");
        match likeness {
            Likeness::Marked => drop(start.drain(..it.width)),
            _ if start.starts_with("\u{feff}".as_bytes()) => drop(start.drain(..3)),
            Likeness::Likely => {
                return Err(Error::other(format!(
                    "it looks like {it} without a byte-order mark: \
                     {convert}, or send it as it is with --binary"
                )));
            }
            Likeness::Possible => say(format!(
                "warning: the input is sent as lines of bytes, but may be {it}: if so, {convert}"
            )),
            Likeness::Unlike => {}
        }
        let wide = (likeness == Likeness::Marked).then_some(it);
        // A terminal reports the end only once, and would wait again if it were asked again.
        let rest = io::stdin().take(if has_ended { 0 } else { u64::MAX });
        Ok(Self { input: BufReader::new(Cursor::new(start).chain(rest)), wide, max_len, number: 0 })
    }

    /// The next line without its end: text if it is UTF-8, and else binary.
    pub fn read<'a>(&mut self, buffer: &'a mut Vec<u8>) -> io::Result<Option<Message<'a>>> {
        buffer.clear();
        self.number += 1;
        let (number, limit) = (self.number, self.max_len.saturating_add(b"\r\n".len()));
        match self.wide {
            None => drop(self.input.by_ref().take(limit as u64).read_until(b'\n', buffer)?),
            Some(wide) => self.decode(wide, limit, buffer).map_err(|error| match error.kind() {
                ErrorKind::InvalidData | ErrorKind::UnexpectedEof => {
                    Error::other(format!("line {number} is not valid {wide}"))
                }
                _ => error,
            })?,
        }
        if buffer.is_empty() {
            return Ok(None);
        }
        let buffer: &'a [u8] = buffer;
        let line = buffer.strip_suffix(b"\n").unwrap_or(buffer);
        let text = str::from_utf8(line).map(|text| text.strip_suffix('\r').unwrap_or(text));
        let message = text.map_or(Message::from(line), Message::from);
        if message.as_bytes().len() > self.max_len {
            return Err(Error::other(format!("line {number} is longer than --max-message")));
        }
        Ok(Some(message))
    }

    /// Whether another line can probably be read without waiting.
    pub fn has_more_at_hand(&self) -> bool {
        self.input.buffer().contains(&b'\n')
    }

    fn decode(&mut self, wide: Wide, limit: usize, line: &mut Vec<u8>) -> io::Result<()> {
        while line.len() < limit
            && line.last() != Some(&b'\n')
            && let Some(char) = wide.read_char(&mut self.input)?
        {
            line.extend_from_slice(char.encode_utf8(&mut [0; 4]).as_bytes());
        }
        Ok(())
    }
}

/// Reads up to a line end, and on while the encoding is in doubt and more follows. Also says
/// whether the input has ended.
fn read_start() -> io::Result<(Vec<u8>, bool)> {
    let (mut buffer, mut len) = ([0; SAMPLE], 0);
    loop {
        let start = &buffer[..len];
        let is_settled = || Wide::guess(start).1 != Likeness::Possible || !more_follows();
        if len == SAMPLE || (start.contains(&b'\n') && is_settled()) {
            return Ok((start.to_vec(), false));
        }
        match io::stdin().read(&mut buffer[len..]) {
            Ok(0) => return Ok((buffer[..len].to_vec(), true)),
            Ok(count) => len += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

/// Whether standard input has more, or ends, within a moment. What comes stays in its buffer.
fn more_follows() -> bool {
    let (filled, outcome) = mpsc::channel();
    std::thread::spawn(move || filled.send(io::stdin().lock().fill_buf().is_ok()));
    outcome.recv_timeout(HESITATION).is_ok()
}
