//! Authenticated encryption of a stream, in numbered frames of which the last is marked. A reader
//! returns no byte that it has not verified. `docs/streams.md` gives the layout.

use std::io::{self, Read, Write};

use zeroize::Zeroizing;

use super::compress::cut_at_end;
use super::{Fuse, Stage, StreamError, invalid};
use crate::crypto::{self, BadCost, Cipher, Cost, Password, SecretKey, TAG_LEN};

/// How a sealed stream begins.
pub const SEALED_MAGIC: [u8; 8] = *b"COFFSEAL";
const VERSION: u8 = 1;
const BY_PASSWORD: u8 = 1;
const BY_KEY: u8 = 2;
/// Magic, version, kind of secret, Argon2id cost and salt.
const HEADER_LEN: usize = 8 + 1 + 1 + 12 + 16;
/// A checksum without a key, which tells a damaged header from a wrong secret.
const CHECK_LEN: usize = 4;
const MAX_FRAME: usize = 64 * 1024;
const PREFIX_LEN: usize = 4;
const LAST: u32 = 1 << 31;

/// What a stream is sealed under.
#[derive(Clone, Copy)]
pub enum Secret<'a> {
    /// A password, stretched with Argon2id.
    Password(&'a Password),
    /// A random key. It may seal any number of streams.
    Key(&'a [u8; 32]),
}

impl Secret<'_> {
    fn kind(self) -> u8 {
        match self {
            Self::Password(_) => BY_PASSWORD,
            Self::Key(_) => BY_KEY,
        }
    }

    fn cipher(self, cost: Cost, salt: &[u8; 16]) -> io::Result<Cipher> {
        let master = match self {
            Self::Password(password) => cost.derive(password, salt).map_err(|bad| match bad {
                BadCost::Absurd(_) => invalid(bad.to_string()),
                BadCost::NoMemory(_) => io::Error::new(io::ErrorKind::OutOfMemory, bad),
            })?,
            Self::Key(key) => SecretKey::new(*key),
        };
        let material = Zeroizing::new([&master[..], salt].concat());
        Ok(Cipher::new(&SecretKey::new(blake3::derive_key("coffer sealed stream 1", &material))))
    }
}

fn checksum(header: &[u8]) -> Vec<u8> {
    blake3::hash(header).as_bytes()[..CHECK_LEN].into()
}

/// Encrypts what is written. Flushing ends a frame early, so the reader can have all that was written.
pub struct Seal<W> {
    inner: W,
    cipher: Cipher,
    frames: u64,
    /// Room for the prefix, then the plaintext that waits.
    frame: Vec<u8>,
    fuse: Fuse,
}

impl<W: Stage> Seal<W> {
    /// Writes a header with a fresh salt to `inner`.
    pub fn new(mut inner: W, secret: Secret<'_>) -> io::Result<Self> {
        let cost = match secret {
            Secret::Password(_) => Cost::DEFAULT,
            Secret::Key(_) => Cost { memory_kib: 0, passes: 0, lanes: 0 },
        };
        let salt = crypto::random();
        let cipher = secret.cipher(cost, &salt)?;
        let costs = [cost.memory_kib, cost.passes, cost.lanes].map(u32::to_be_bytes);
        let mut header = [&SEALED_MAGIC[..], &[VERSION, secret.kind()], costs.as_flattened(), &salt].concat();
        header.extend(cipher.seal(0, &header, &mut []));
        header.extend(checksum(&header));
        inner.write_all(&header)?;
        Ok(Self { inner, cipher, frames: 0, frame: vec![0; PREFIX_LEN], fuse: Fuse::default() })
    }

    fn waiting(&self) -> usize {
        self.frame.len() - PREFIX_LEN
    }

    fn write_frame(&mut self, mark: u32) -> io::Result<()> {
        let prefix = (self.waiting() as u32 | mark).to_be_bytes();
        self.frames += 1;
        let tag = self.cipher.seal(self.frames, &prefix, &mut self.frame[PREFIX_LEN..]);
        self.frame[..PREFIX_LEN].copy_from_slice(&prefix);
        self.frame.extend(tag);
        let result = self.fuse.write_all(&mut self.inner, &self.frame);
        self.frame.truncate(PREFIX_LEN);
        result
    }
}

impl<W: Stage> Write for Seal<W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if self.waiting() == MAX_FRAME {
            self.write_frame(0)?;
        }
        let taken = data.len().min(MAX_FRAME - self.waiting());
        self.frame.extend_from_slice(&data[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.waiting() > 0 {
            self.write_frame(0)?;
        }
        self.inner.flush()
    }
}

impl<W: Stage> Stage for Seal<W> {
    type Output = W::Output;

    fn finish(mut self) -> io::Result<W::Output> {
        self.write_frame(LAST)?;
        self.inner.finish()
    }
}

/// Decrypts a sealed stream. It ends only at the marked frame, with nothing after it.
pub struct Open<R> {
    inner: R,
    cipher: Cipher,
    frames: u64,
    plain: io::Cursor<Vec<u8>>,
    saw_last: bool,
    fuse: Fuse,
}

impl<R: Read> Open<R> {
    /// Reads the header of `inner` and checks `secret` against it.
    pub fn new(mut inner: R, secret: Secret<'_>) -> io::Result<Self> {
        let mut whole = [0; HEADER_LEN + TAG_LEN + CHECK_LEN];
        inner.read_exact(&mut whole[..9]).map_err(cut_at_end)?;
        if whole[..8] != SEALED_MAGIC {
            return Err(invalid("the data was not sealed by coffer"));
        }
        if whole[8] > VERSION {
            return Err(invalid(format!("the data is sealed in format {}; upgrade coffer", whole[8])));
        }
        inner.read_exact(&mut whole[9..]).map_err(cut_at_end)?;
        let (checked, check) = whole.split_at_mut(HEADER_LEN + TAG_LEN);
        if checksum(checked) != check {
            return Err(invalid("the header of the data was altered"));
        }
        let (header, tag) = checked.split_at_mut(HEADER_LEN);
        if header[9] != secret.kind() {
            return Err(StreamError::WrongSecret.into());
        }
        let word = |at: usize| u32::from_be_bytes(std::array::from_fn(|i| header[at + i]));
        let cost = Cost { memory_kib: word(10), passes: word(14), lanes: word(18) };
        let cipher = secret.cipher(cost, &std::array::from_fn(|i| header[22 + i]))?;
        cipher.open(0, header, tag).map_err(|_| StreamError::WrongSecret)?;
        Ok(Self {
            inner,
            cipher,
            frames: 0,
            plain: Default::default(),
            saw_last: false,
            fuse: Fuse::default(),
        })
    }

    fn read_frame(&mut self) -> io::Result<()> {
        self.frames += 1;
        let altered = || invalid(format!("the data was altered or reordered, at frame {}", self.frames));
        let mut prefix = [0; PREFIX_LEN];
        self.inner.read_exact(&mut prefix).map_err(cut_at_end)?;
        let length = (u32::from_be_bytes(prefix) & !LAST) as usize;
        if length > MAX_FRAME {
            return Err(altered());
        }
        let frame = self.plain.get_mut();
        frame.resize(length + TAG_LEN, 0);
        self.inner.read_exact(frame).map_err(cut_at_end)?;
        self.cipher.open(self.frames, &prefix, frame).map_err(|_| altered())?;
        frame.truncate(length);
        self.plain.set_position(0);
        self.saw_last = u32::from_be_bytes(prefix) & LAST != 0;
        Ok(())
    }

    fn next(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.plain.read(buffer)? {
                0 if buffer.is_empty() => return Ok(0),
                0 if self.saw_last => break,
                0 => self.read_frame()?,
                length => return Ok(length),
            }
        }
        match io::copy(&mut self.inner.by_ref().take(1), &mut io::sink())? {
            0 => Ok(0),
            _ => Err(invalid("more bytes follow the end of the sealed data")),
        }
    }
}

impl<R: Read> Read for Open<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fuse.check()?;
        let result = self.next(buffer);
        self.fuse.watch(result)
    }
}
