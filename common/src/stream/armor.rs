//! MIME Base64 between marker lines, and a reader that takes it as mail and editors leave it.

use std::io::{self, BufRead, BufReader, Read, Write};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{Fuse, Stage, StreamError, invalid};
use crate::escape;

/// The line length of MIME.
pub const ARMOR_WIDTH: usize = 76;
const BEGIN: &str = "-----BEGIN COFFER ";
const END: &str = "-----END COFFER ";
const DASHES: &str = "-----";
/// How much other text may stand before the first marker.
const MAX_PREAMBLE: u64 = 1 << 20;
const STEP: usize = 48 * 1024;

/// Encodes what is written, between `-----BEGIN COFFER LABEL-----` and `-----END COFFER LABEL-----`.
pub struct Armor<W> {
    inner: W,
    label: &'static str,
    width: usize,
    column: usize,
    /// Input that does not fill a group of three yet.
    waiting: Vec<u8>,
    fuse: Fuse,
}

impl<W: Stage> Armor<W> {
    /// Writes the first marker. Lines have `width` characters; 0 puts the body on one line.
    pub fn new(mut inner: W, label: &'static str, width: usize) -> io::Result<Self> {
        writeln!(inner, "{BEGIN}{label}{DASHES}")?;
        let width = if width == 0 { usize::MAX } else { width };
        Ok(Self { inner, label, width, column: 0, waiting: Vec::new(), fuse: Fuse::default() })
    }

    fn encode(&mut self, length: usize) -> io::Result<()> {
        let text = STANDARD.encode(&self.waiting[..length]);
        self.waiting.drain(..length);
        let mut lines = Vec::with_capacity(text.len() * 2);
        let mut rest = text.as_bytes();
        while !rest.is_empty() {
            let (line, after) = rest.split_at(rest.len().min(self.width - self.column));
            lines.extend_from_slice(line);
            self.column += line.len();
            if self.column == self.width {
                lines.push(b'\n');
                self.column = 0;
            }
            rest = after;
        }
        self.fuse.write_all(&mut self.inner, &lines)
    }
}

impl<W: Stage> Write for Armor<W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let taken = data.len().min(STEP);
        self.waiting.extend_from_slice(&data[..taken]);
        self.encode(self.waiting.len() / 3 * 3)?;
        Ok(taken)
    }

    /// Up to two bytes stay behind, since padding may come only at the end.
    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

impl<W: Stage> Stage for Armor<W> {
    type Output = W::Output;

    fn finish(mut self) -> io::Result<W::Output> {
        self.encode(self.waiting.len())?;
        let newline = if self.column > 0 { "\n" } else { "" };
        writeln!(self.inner, "{newline}{END}{}{DASHES}", self.label)?;
        self.inner.finish()
    }
}

/// Decodes armor. It ignores text around the markers, line lengths, white space and `>` quoting. It
/// also ignores NUL bytes, which is all that UTF-16 adds to ASCII.
pub struct Unarmor<R> {
    inner: BufReader<R>,
    label: &'static str,
    line: u64,
    /// Base64 that is not decoded yet.
    symbols: Vec<u8>,
    plain: io::Cursor<Vec<u8>>,
    ended: bool,
    fuse: Fuse,
}

fn is_filler(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0 || byte == b'>'
}

impl<R: Read> Unarmor<R> {
    /// Reads up to the first marker, which must carry `label`.
    pub fn new(inner: R, label: &'static str) -> io::Result<Self> {
        let inner = BufReader::with_capacity(STEP, inner);
        let (symbols, plain, fuse) = Default::default();
        let mut this = Self { inner, label, line: 1, symbols, plain, ended: false, fuse };
        if !this.skip_past(BEGIN, MAX_PREAMBLE)? {
            return Err(invalid(format!("there is no line {BEGIN}{label}{DASHES} in it")));
        }
        if !this.expect(&format!("{label}{DASHES}"))? {
            return Err(invalid(format!(
                "line {}: this armor holds something other than {label}",
                this.line
            )));
        }
        Ok(this)
    }

    fn next_byte(&mut self) -> io::Result<Option<u8>> {
        let byte = self.inner.by_ref().bytes().next().transpose()?;
        self.line += u64::from(byte == Some(b'\n'));
        Ok(byte)
    }

    /// Whether `marker` comes within `limit` bytes.
    fn skip_past(&mut self, marker: &str, limit: u64) -> io::Result<bool> {
        let marker: Vec<u8> = marker.bytes().filter(|&byte| !is_filler(byte)).collect();
        let mut window = vec![0; marker.len()];
        for _ in 0..limit {
            let Some(byte) = self.next_byte()? else { break };
            if !is_filler(byte) {
                window.rotate_left(1);
                window[marker.len() - 1] = byte;
                if window == marker {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Whether `text` comes next.
    fn expect(&mut self, text: &str) -> io::Result<bool> {
        for wanted in text.bytes().filter(|&byte| !is_filler(byte)) {
            let mut found = 0;
            while is_filler(found) {
                found = self.next_byte()?.ok_or(StreamError::Cut)?;
            }
            if found != wanted {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Moves one buffer of Base64 to `symbols`. True when it came to a dash.
    fn gather(&mut self) -> io::Result<bool> {
        let text = match self.inner.fill_buf() {
            Ok([]) => return Err(StreamError::Cut.into()),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(false),
            other => other?,
        };
        let dash = text.iter().position(|&byte| byte == b'-');
        let body = &text[..dash.unwrap_or(text.len())];
        for &byte in body {
            match byte {
                b'A'..=b'Z' | b'a'..=b'z' | b'0'..=b'9' | b'+' | b'/' | b'=' => self.symbols.push(byte),
                b'\n' => self.line += 1,
                _ if is_filler(byte) => {}
                _ => {
                    return Err(invalid(format!(
                        "line {}: `{}` is not Base64",
                        self.line,
                        escape::name([byte])
                    )));
                }
            }
        }
        let length = body.len();
        self.inner.consume(length);
        Ok(dash.is_some())
    }

    fn refill(&mut self) -> io::Result<()> {
        self.ended = self.gather()?;
        let line = self.line;
        if self.ended && !self.expect(&format!("{END}{}{DASHES}", self.label))? {
            return Err(invalid(format!("line {line}: expected Base64 or the end marker")));
        }
        if self.ended && self.skip_past(BEGIN, u64::MAX)? {
            return Err(invalid(format!(
                "line {}: a second armor begins; put each in its own file",
                self.line
            )));
        }
        // The last group waits for the end marker, since only it may be padded.
        let length =
            if self.ended { self.symbols.len() } else { self.symbols.len().saturating_sub(1) / 4 * 4 };
        let groups = &self.symbols[..length];
        match STANDARD.decode(groups) {
            Ok(plain) if self.ended || !groups.ends_with(b"=") => self.plain = io::Cursor::new(plain),
            _ => return Err(invalid(format!("Base64 characters are missing or misplaced by line {line}"))),
        }
        self.symbols.drain(..length);
        Ok(())
    }
}

impl<R: Read> Read for Unarmor<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            self.fuse.check()?;
            let length = self.plain.read(buffer)?;
            if length > 0 || self.ended || buffer.is_empty() {
                return Ok(length);
            }
            let result = self.refill();
            self.fuse.watch(result)?;
        }
    }
}
