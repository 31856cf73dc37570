//! Bytes on their way out, from memory or from a file, handed over in pieces.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, stream};

/// A body of known length. A clone shares the bytes.
#[derive(Clone, Debug)]
pub enum Payload {
    /// Bytes in memory.
    Memory(Bytes),
    /// A stretch of an open file, which is never in memory as a whole.
    File(Arc<File>, Range<u64>),
}

impl Payload {
    pub(super) fn len(&self) -> u64 {
        match self {
            Self::Memory(bytes) => bytes.len() as u64,
            Self::File(_, range) => range.end - range.start,
        }
    }

    /// The bytes, at most `piece` at a time.
    pub fn pieces(self, piece: usize) -> impl Stream<Item = io::Result<Bytes>> + Send + 'static {
        stream::try_unfold(self, move |mut rest| async move {
            let length = rest.len().min(piece as u64) as usize;
            let next = match &mut rest {
                _ if length == 0 => return Ok(None),
                Self::Memory(bytes) => bytes.split_to(length),
                Self::File(file, range) => {
                    let (file, offset, mut buffer) = (file.clone(), range.start, vec![0; length]);
                    range.start += length as u64;
                    let read = move || file.read_exact_at(&mut buffer, offset).map(|()| buffer);
                    tokio::task::spawn_blocking(read).await??.into()
                }
            };
            Ok(Some((next, rest)))
        })
    }
}
