//! The stages of the chain, over [`Read`](std::io::Read) and [`Write`]. They stack in any order and use
//! constant memory.
//!
//! A writing chain ends in a [`Sink`]. [`Stage::finish`] on its outermost stage finishes all the inner
//! ones and reports their errors. A chain that is dropped instead leaves a stream that readers refuse.
//! A reading chain has verified the whole stream once it has returned end of file.
//!
//! ```
//! use std::io::{Read, Write};
//!
//! use coffer_common::stream::{
//!     Armor, Compress, Compression, Decompress, Open, Password, Seal, Secret, Sink, Stage, Unarmor,
//! };
//!
//! let password = Password::new("correct horse battery staple");
//!
//! let armor = Armor::new(Sink(Vec::new()), "NOTE", 76)?;
//! let mut chain = Compress::new(Seal::new(armor, Secret::Password(&password))?, Compression::Gzip(6))?;
//! chain.write_all(b"meet at noon")?;
//! let text = chain.finish()?;
//! assert!(text.starts_with(b"-----BEGIN COFFER NOTE-----\n"));
//!
//! let mut note = String::new();
//! let opened = Open::new(Unarmor::new(&text[..], "NOTE")?, Secret::Password(&password))?;
//! Decompress::new(opened)?.read_to_string(&mut note)?;
//! assert_eq!(note, "meet at noon");
//! # Ok::<(), std::io::Error>(())
//! ```

mod armor;
mod compress;
mod observe;
mod seal;
#[cfg(test)]
mod tests;

use std::io::{self, Write};

pub use armor::{ARMOR_WIDTH, Armor, Unarmor};
pub use compress::{Compress, Decompress};
pub use observe::{Checksum, Count, Tee};
pub use seal::{Open, SEALED_MAGIC, Seal, Secret};

#[doc(inline)]
pub use crate::{compression::Compression, crypto::Password};

/// A writer that has an end to write.
pub trait Stage: Write + Sized {
    /// What is left when the chain is done, such as the writer in its [`Sink`].
    type Output;

    /// Writes what is held back, then finishes the inner stages.
    fn finish(self) -> io::Result<Self::Output>;

    /// Hides the type, for a chain whose stages are chosen at run time.
    fn boxed<'a>(self) -> Boxed<'a, Self::Output>
    where
        Self: 'a,
    {
        Boxed(Box::new(self))
    }
}

/// Makes any writer the end of a chain. Finishing flushes it and gives it back.
pub struct Sink<W>(pub W);

impl<W: Write> Write for Sink<W> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.write(data)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl<W: Write> Stage for Sink<W> {
    type Output = W;

    fn finish(mut self) -> io::Result<W> {
        self.0.flush()?;
        Ok(self.0)
    }
}

/// Any chain that ends in an `O`. See [`Stage::boxed`].
pub struct Boxed<'a, O>(Box<dyn FinishBoxed<O> + 'a>);

trait FinishBoxed<O>: Write {
    fn finish_boxed(self: Box<Self>) -> io::Result<O>;
}

impl<S: Stage> FinishBoxed<S::Output> for S {
    fn finish_boxed(self: Box<Self>) -> io::Result<S::Output> {
        (*self).finish()
    }
}

impl<O> Write for Boxed<'_, O> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.write(data)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl<O> Stage for Boxed<'_, O> {
    type Output = O;

    fn finish(self) -> io::Result<O> {
        self.0.finish_boxed()
    }
}

/// Why a reading stage refused its input. It travels inside an [`io::Error`]; see [`StreamError::of`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StreamError {
    /// The stream is whole, but was sealed under another secret.
    #[error("wrong password or key")]
    WrongSecret,
    /// The stream ends before its end mark.
    #[error("the data is cut short")]
    Cut,
    /// The stream was changed, or is not of the expected kind.
    #[error("{0}")]
    Invalid(String),
}

impl StreamError {
    /// The refusal that `error` carries, if it is one.
    pub fn of(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }
}

impl From<StreamError> for io::Error {
    fn from(error: StreamError) -> Self {
        Self::new(io::ErrorKind::InvalidData, error)
    }
}

fn invalid(cause: impl Into<String>) -> io::Error {
    StreamError::Invalid(cause.into()).into()
}

/// Keeps a stage that has failed from going on: its place in the stream is lost.
#[derive(Default)]
struct Fuse {
    blown: bool,
}

impl Fuse {
    fn check(&self) -> io::Result<()> {
        if self.blown { Err(io::Error::other("the stream has already failed")) } else { Ok(()) }
    }

    fn watch<T>(&mut self, result: io::Result<T>) -> io::Result<T> {
        self.blown |= result.is_err();
        result
    }

    fn write_all(&mut self, writer: &mut impl Write, data: &[u8]) -> io::Result<()> {
        self.check()?;
        self.watch(writer.write_all(data))
    }
}
