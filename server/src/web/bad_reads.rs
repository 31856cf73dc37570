//! Downloads that broke off at a bad sector. Their status was sent by then, so only the retry can be told.
//! Otherwise a client would take the damage for a fault of the network, and could never repair it.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};

const MOST: usize = 1024;

/// An object's path, and the part of it that was asked for.
pub(super) type Read = (String, Option<Range<u64>>);

#[derive(Default)]
pub(super) struct BadReads(Mutex<HashSet<Read>>);

impl BadReads {
    pub(super) fn note(&self, read: Read) {
        let mut reads = self.lock();
        if reads.len() >= MOST {
            reads.clear();
        }
        reads.insert(read);
    }

    /// Whether `read` failed last time. It says so once, since the disk may recover.
    pub(super) fn take(&self, read: &Read) -> bool {
        self.lock().remove(read)
    }

    fn lock(&self) -> MutexGuard<'_, HashSet<Read>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
