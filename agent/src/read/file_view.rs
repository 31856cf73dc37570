//! A stored file as `Read + Seek`. Only the blocks that are read are fetched.

use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::ops::Deref;

use bytes::Bytes;

use super::Reader;
use crate::format::tree::Piece;

static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

/// Its errors wrap the library's [`crate::error::Error`]. `R` is a reference to a [`Reader`], or an `Arc`.
pub struct FileView<R> {
    reader: R,
    /// Each piece with the offset at which it ends.
    pieces: Vec<(u64, Piece)>,
    position: u64,
    /// The chunk that was read last, and its offset. It shares its block's memory.
    current: (u64, Bytes),
}

impl<R: Deref<Target = Reader>> FileView<R> {
    pub fn new(reader: R, pieces: &[Piece]) -> Self {
        let ends = pieces.iter().scan(0, |end, piece| {
            *end += piece.size();
            Some((*end, *piece))
        });
        Self { reader, pieces: ends.collect(), position: 0, current: (0, Bytes::new()) }
    }
}

impl<R: Deref<Target = Reader>> BufRead for FileView<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        let Some(&(end, piece)) =
            self.pieces.get(self.pieces.partition_point(|&(end, _)| end <= self.position))
        else {
            return Ok(&[]);
        };
        let Piece::Chunk(chunk) = piece else {
            return Ok(&ZEROS[..(end - self.position).min(ZEROS.len() as u64) as usize]);
        };
        let start = end - piece.size();
        if self.current.0 != start || self.current.1.is_empty() {
            self.current = (start, self.reader.chunk(&chunk).map_err(io::Error::other)?);
        }
        Ok(&self.current.1[(self.position - start) as usize..])
    }

    fn consume(&mut self, amount: usize) {
        self.position += amount as u64;
    }
}

impl<R: Deref<Target = Reader>> Read for FileView<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buffer)?;
        self.consume(len);
        Ok(len)
    }
}

impl<R> Seek for FileView<R> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(delta) => self.position.checked_add_signed(delta),
            SeekFrom::End(delta) => self.pieces.last().map_or(0, |&(end, _)| end).checked_add_signed(delta),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}
