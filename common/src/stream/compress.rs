//! Compression of a stream, as standard gzip or Zstandard.

use std::io::{self, Chain, Cursor, Read, Write};

use super::{Fuse, Stage, StreamError, invalid};
use crate::compression::Compression;

/// The most input taken in one call, which bounds the output that waits.
const STEP: usize = 128 * 1024;

/// Compresses what is written. [`Compression::None`] is gzip with stored blocks, so that every output
/// names its codec.
pub struct Compress<W> {
    // It writes to a buffer because flate2 completes a stream when it is dropped, which would make an
    // abandoned stream look whole.
    encoder: Encoder,
    inner: W,
    fuse: Fuse,
}

enum Encoder {
    Gzip(flate2::write::GzEncoder<Vec<u8>>),
    Zstd(zstd::Encoder<'static, Vec<u8>>),
}

impl<W: Stage> Compress<W> {
    /// Starts a stream in `inner`.
    pub fn new(inner: W, compression: Compression) -> io::Result<Self> {
        let gzip = |level| flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(level));
        let encoder = match compression {
            Compression::None => Encoder::Gzip(gzip(0)),
            Compression::Gzip(level) => Encoder::Gzip(gzip(level.min(9).into())),
            Compression::Zstd(level) => {
                let mut encoder = zstd::Encoder::new(Vec::new(), level.into())?;
                encoder.include_checksum(true)?;
                Encoder::Zstd(encoder)
            }
        };
        Ok(Self { encoder, inner, fuse: Fuse::default() })
    }

    fn encoder(&mut self) -> &mut dyn Write {
        match &mut self.encoder {
            Encoder::Gzip(encoder) => encoder,
            Encoder::Zstd(encoder) => encoder,
        }
    }

    fn pass_on(&mut self) -> io::Result<()> {
        let output = match &mut self.encoder {
            Encoder::Gzip(encoder) => encoder.get_mut(),
            Encoder::Zstd(encoder) => encoder.get_mut(),
        };
        let result = self.fuse.write_all(&mut self.inner, output);
        output.clear();
        result
    }
}

impl<W: Stage> Write for Compress<W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let taken = self.encoder().write(&data[..data.len().min(STEP)])?;
        self.pass_on()?;
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.encoder().flush()?;
        self.pass_on()?;
        self.inner.flush()
    }
}

impl<W: Stage> Stage for Compress<W> {
    type Output = W::Output;

    fn finish(mut self) -> io::Result<W::Output> {
        let rest = match self.encoder {
            Encoder::Gzip(encoder) => encoder.finish()?,
            Encoder::Zstd(encoder) => encoder.finish()?,
        };
        self.fuse.write_all(&mut self.inner, &rest)?;
        self.inner.finish()
    }
}

/// Decompresses gzip or Zstandard, whichever the stream begins as. It reads its input to the end.
pub struct Decompress<R: Read> {
    decoder: Decoder<Chain<Cursor<[u8; 2]>, R>>,
    fuse: Fuse,
}

enum Decoder<R: Read> {
    Gzip(Box<flate2::read::MultiGzDecoder<R>>),
    Zstd(zstd::Decoder<'static, io::BufReader<R>>),
}

impl<R: Read> Decompress<R> {
    /// Reads the first bytes of `inner` to learn the codec.
    pub fn new(mut inner: R) -> io::Result<Self> {
        let mut magic = [0; 2];
        inner.read_exact(&mut magic).map_err(cut_at_end)?;
        let whole = Cursor::new(magic).chain(inner);
        let decoder = match magic {
            [0x1f, 0x8b] => Decoder::Gzip(Box::new(flate2::read::MultiGzDecoder::new(whole))),
            [0x28, 0xb5] => Decoder::Zstd(zstd::Decoder::new(whole)?),
            _ => return Err(invalid("the data is neither gzip nor zstd")),
        };
        Ok(Self { decoder, fuse: Fuse::default() })
    }
}

impl<R: Read> Read for Decompress<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fuse.check()?;
        let result = match &mut self.decoder {
            _ if buffer.is_empty() => Ok(0),
            Decoder::Gzip(decoder) => decoder.read(buffer),
            Decoder::Zstd(decoder) => decoder.read(buffer),
        };
        match result {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Err(error),
            result => self.fuse.watch(result.map_err(cut_at_end)),
        }
    }
}

/// Turns an early end of input into [`StreamError::Cut`].
pub(super) fn cut_at_end(error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::UnexpectedEof { StreamError::Cut.into() } else { error }
}
