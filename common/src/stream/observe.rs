//! Stages that pass bytes on unchanged: count, checksum and tee. Each works for reading and for writing.

use std::io::{self, Read, Write};

use super::{Fuse, Stage};

/// Tells a function the length of each piece that passes.
pub struct Count<T, F> {
    inner: T,
    report: F,
}

impl<T, F: FnMut(u64)> Count<T, F> {
    /// Wraps a reader or a stage.
    pub fn new(inner: T, report: F) -> Self {
        Self { inner, report }
    }
}

impl<R: Read, F: FnMut(u64)> Read for Count<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner.read(buffer).inspect(|&length| (self.report)(length as u64))
    }
}

impl<W: Write, F: FnMut(u64)> Write for Count<W, F> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.inner.write(data).inspect(|&length| (self.report)(length as u64))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

impl<W: Stage, F: FnMut(u64)> Stage for Count<W, F> {
    type Output = W::Output;

    fn finish(self) -> io::Result<W::Output> {
        self.inner.finish()
    }
}

/// Computes the BLAKE3 hash of what passes.
pub struct Checksum<T> {
    inner: T,
    hasher: blake3::Hasher,
}

impl<T> Checksum<T> {
    /// Wraps a reader or a stage.
    pub fn new(inner: T) -> Self {
        Self { inner, hasher: blake3::Hasher::new() }
    }

    /// The hash of everything so far.
    pub fn digest(&self) -> [u8; 32] {
        self.hasher.finalize().into()
    }
}

impl<R: Read> Read for Checksum<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.inner.read(buffer)?;
        self.hasher.update(&buffer[..length]);
        Ok(length)
    }
}

impl<W: Write> Write for Checksum<W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let length = self.inner.write(data)?;
        self.hasher.update(&data[..length]);
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

impl<W: Stage> Stage for Checksum<W> {
    type Output = (W::Output, [u8; 32]);

    fn finish(self) -> io::Result<Self::Output> {
        let digest = self.digest();
        Ok((self.inner.finish()?, digest))
    }
}

/// Writes a copy of what passes to a second chain. A failure of either side fails the whole.
pub struct Tee<T, C> {
    inner: T,
    copy: C,
    fuse: Fuse,
}

impl<T, C: Stage> Tee<T, C> {
    /// Wraps a reader or a stage.
    pub fn new(inner: T, copy: C) -> Self {
        Self { inner, copy, fuse: Fuse::default() }
    }

    /// Finishes the copy and gives the inner reader or stage back.
    pub fn finish_copy(self) -> io::Result<(T, C::Output)> {
        self.fuse.check()?;
        Ok((self.inner, self.copy.finish()?))
    }
}

impl<R: Read, C: Stage> Read for Tee<R, C> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.inner.read(buffer)?;
        self.fuse.write_all(&mut self.copy, &buffer[..length])?;
        Ok(length)
    }
}

impl<W: Write, C: Stage> Write for Tee<W, C> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.fuse.write_all(&mut self.inner, data)?;
        self.fuse.write_all(&mut self.copy, data)?;
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush().and(self.copy.flush())
    }
}

impl<W: Stage, C: Stage> Stage for Tee<W, C> {
    type Output = (W::Output, C::Output);

    fn finish(self) -> io::Result<Self::Output> {
        let (inner, copy) = self.finish_copy()?;
        Ok((inner.finish()?, copy))
    }
}
