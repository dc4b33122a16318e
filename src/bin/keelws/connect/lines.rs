//! Splits input into lines of UTF-8, however it was saved.
//!
//! The start of the input decides its encoding. A byte-order mark is believed and dropped. UTF-16
//! or UTF-32 without one is refused, since a wrong guess would send garbage.

use super::encoding::Wide;
use keelws::Message;
use std::io::{self, BufRead, BufReader, Chain, Cursor, Error, ErrorKind, Read, Take};

/// The most that is looked at to find the encoding. It is a whole number of code units.
const SAMPLE: usize = 4096;

pub struct Lines<R> {
    input: BufReader<Chain<Cursor<Vec<u8>>, Take<R>>>,
    wide: Option<Wide>,
    max_len: usize,
    number: u64,
}

impl<R: Read> Lines<R> {
    /// Waits for the first line, but for no more than that needs.
    pub fn new(mut source: R, max_len: usize) -> io::Result<Self> {
        let (mut start, has_ended) = read_start(&mut source)?;
        let is_whole = |wide: &Wide| start.len().is_multiple_of(wide.width);
        // A binary line can begin as a mark does. Its one-byte line end then gives it away.
        let is_binary_line = start.ends_with(b"\n") && !start.contains(&0);
        let wide = Wide::ALL.into_iter().find(|wide| wide.marks(&start));
        let wide = wide.filter(|wide| is_whole(wide) || !is_binary_line);
        if let Some(wide) = wide {
            start.drain(..wide.width);
        } else if let Some(rest) = start.strip_prefix("\u{feff}".as_bytes()) {
            start = rest.to_vec();
        } else if let Some(it) = Wide::ALL.iter().find(|it| is_whole(it) && it.resembles(&start)) {
            return Err(Error::other(format!(
                "it looks like {it} without a byte-order mark: \
                 convert it with `iconv -f {it} -t UTF-8`, or send it as it is with --binary"
            )));
        }
        // A terminal reports the end only once, and would wait again if it were asked again.
        let rest = source.take(if has_ended { 0 } else { u64::MAX });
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

/// Reads up to a line end, and on to the end of a code unit if the text may be wide. Also says
/// whether the input has ended.
fn read_start(source: &mut impl Read) -> io::Result<(Vec<u8>, bool)> {
    let (mut buffer, mut len) = ([0; SAMPLE], 0);
    loop {
        let start = &buffer[..len];
        let is_cut = |wide: &Wide| {
            !len.is_multiple_of(wide.width) && (wide.marks(start) || wide.resembles(start))
        };
        if len == SAMPLE || (start.contains(&b'\n') && !Wide::ALL.iter().any(is_cut)) {
            return Ok((start.to_vec(), false));
        }
        match source.read(&mut buffer[len..]) {
            Ok(0) => return Ok((buffer[..len].to_vec(), true)),
            Ok(count) => len += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}
