//! UTF-16 and UTF-32, as Windows programs save text: how to recognise them, and how to read them.

use std::fmt;
use std::io::{self, BufRead, ErrorKind};

/// The most that is looked at to find the encoding. It is a whole number of code units.
pub const SAMPLE: usize = 4096;

#[derive(Clone, Copy)]
pub struct Wide {
    /// The bytes in a code unit.
    pub width: usize,
    big_endian: bool,
}

/// How much the start of an input looks like text in one encoding.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Likeness {
    Unlike,
    /// It makes as much sense as lines of bytes.
    Possible,
    /// It has no byte-order mark, but leaves little doubt.
    Likely,
    Marked,
}

impl Wide {
    /// UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
    const ALL: [Self; 4] = [
        Self { width: 4, big_endian: false },
        Self { width: 4, big_endian: true },
        Self { width: 2, big_endian: false },
        Self { width: 2, big_endian: true },
    ];

    /// The encoding that `start`, which may end within a character, looks most like.
    pub fn guess(start: &[u8]) -> (Self, Likeness) {
        let guesses = Self::ALL.map(|wide| (wide, wide.likeness(start)));
        guesses.into_iter().fold(guesses[0], |best, it| if it.1 > best.1 { it } else { best })
    }

    fn likeness(self, start: &[u8]) -> Likeness {
        if !matches!(self.read_char(&mut &*start), Ok(Some('\u{feff}'))) {
            return self.likeness_without_mark(start);
        }
        // A binary line can begin as a mark does. Its one-byte line end then gives it away, unless
        // the unit before ends with that byte too, as all letters of Gurmukhi and Gujarati do.
        let is_letter = start.len().is_multiple_of(2) && matches!(start, [.., b'\n', _, _]);
        let is_binary_line = start.ends_with(b"\n") && !start.contains(&0) && !is_letter;
        if is_binary_line && start.len() < SAMPLE { Likeness::Possible } else { Likeness::Marked }
    }

    /// Many bytes can be read as UTF-16, so that alone proves nothing. The signs are the zero bytes
    /// of much ASCII, or those of a line end among bytes that would be no text in UTF-8.
    fn likeness_without_mark(self, start: &[u8]) -> Likeness {
        let (mut rest, mut text, mut flaws) = (start, Vec::new(), 0);
        loop {
            match self.read_char(&mut rest) {
                Ok(Some(char)) if is_text(char) => text.push(char),
                Ok(None) => break,
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => break,
                _ => flaws += 1,
            }
        }
        let ascii = text.iter().filter(|char| char.is_ascii()).count();
        let is_mostly_ascii = ascii >= 2 && 2 * ascii >= text.len() && 8 * flaws <= ascii;
        let is_utf8 =
            str::from_utf8(start).is_ok_and(|it| it.chars().all(|it| it == '\0' || is_text(it)));
        let has_lines = text.contains(&'\n');
        let is_likely = if is_mostly_ascii {
            has_lines || !start.contains(&b'\n')
        } else if flaws == 0 && has_lines && !is_utf8 {
            // A binary line that ends with a zero byte has the line end of UTF-16BE.
            self.width == 4 || !(self.big_endian || start.ends_with(b"\n"))
        } else {
            return Likeness::Unlike;
        };
        let is_whole = start.len().is_multiple_of(self.width);
        if is_likely && is_whole { Likeness::Likely } else { Likeness::Possible }
    }

    /// `None` is the end of the input. A character that is cut off gives `UnexpectedEof`, and one
    /// that is not valid gives `InvalidData`.
    pub fn read_char(self, input: &mut impl BufRead) -> io::Result<Option<char>> {
        if input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let char = match self.read_unit(input)? {
            high @ 0xd800..0xdc00 if self.width == 2 => {
                let pair = [high as u16, self.read_unit(input)? as u16];
                char::decode_utf16(pair).next().and_then(Result::ok)
            }
            unit => char::from_u32(unit),
        };
        char.map(Some).ok_or_else(|| ErrorKind::InvalidData.into())
    }

    fn read_unit(self, input: &mut impl BufRead) -> io::Result<u32> {
        let mut bytes = [0; 4];
        input.read_exact(&mut bytes[..self.width])?;
        if self.big_endian {
            bytes[..self.width].reverse();
        }
        Ok(u32::from_le_bytes(bytes))
    }
}

impl fmt::Display for Wide {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "UTF-{}{}", 8 * self.width, if self.big_endian { "BE" } else { "LE" })
    }
}

/// The escape character is there for coloured logs.
fn is_text(char: char) -> bool {
    !char.is_control() || char.is_whitespace() || char == '\x1b'
}
