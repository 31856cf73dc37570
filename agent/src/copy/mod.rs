//! Copies snapshots to another repository, whatever its keys. A copy is committed only when it is whole.

mod memo;
mod rewrite;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use self::memo::Memo;
use crate::error::{Error, Result};
use crate::format::id::SnapshotId;
use crate::format::snapshot::{self, Snapshot, SourceMark};
use crate::format::tree::Entry;
use crate::monitor::{Amount, Event, Monitor};
use crate::parallel;
use crate::read::Reader;
use crate::repository::Repository;
use crate::repository::lease::Commit;
use crate::write::{Encoding, Writer};

/// How often a copy starts again after a prune revoked its lease.
const ATTEMPTS: usize = 4;

#[derive(Clone, Copy, Debug)]
pub struct Copied {
    /// Its id in the destination.
    pub id: SnapshotId,
    /// The bytes that it added, or nothing if it was there already.
    pub stored: Option<u64>,
}

/// Dropping it keeps what it learned for the next run, also after a failure.
pub struct Copier<'a> {
    reader: Arc<Reader>,
    destination: &'a Repository,
    monitor: &'a Monitor,
    /// The destination's snapshots, by the ids under which they were first made.
    present: HashMap<SnapshotId, SnapshotId>,
    held_in_source: HashSet<SnapshotId>,
    held_in_destination: HashSet<SnapshotId>,
    /// The sizes of the snapshots that have been gone through.
    bytes_done: u64,
    memo: Option<Memo>,
    /// The length of the destination's prune log, if all of the memo was committed while it had that length.
    memo_holds_at: Option<u64>,
}

impl<'a> Copier<'a> {
    /// The destination's key may be write-only.
    pub fn new(source: &Repository, destination: &'a Repository, monitor: &'a Monitor) -> Result<Self> {
        Ok(Self {
            reader: Reader::new(source, monitor)?.into_shared(),
            destination,
            monitor,
            present: first_ids(destination)?,
            held_in_source: source.holds()?,
            held_in_destination: destination.holds()?,
            bytes_done: 0,
            memo: None,
            memo_holds_at: None,
        })
    }

    /// Tells the monitor how much there is to do. With `heal`, that includes the snapshots that are there.
    pub fn expect(&self, snapshots: &[(SnapshotId, Snapshot)], heal: bool) {
        let due = snapshots
            .iter()
            .filter(|(id, one)| heal || !self.present.contains_key(&one.origin.unwrap_or(*id)));
        let bytes = due.fold(0, |sum: u64, (_, snapshot)| sum.saturating_add(snapshot.bytes));
        self.monitor.set_total(Amount { files: 0, bytes });
    }

    /// Stores what the destination's copy of `snapshot` has lost. Returns the bytes added.
    pub fn heal(&mut self, snapshot: &Snapshot) -> Result<u64> {
        self.rewrite(snapshot)?.0.finish()
    }

    /// Copies a snapshot of the source, unless the destination has it in any of its guises.
    pub fn copy(&mut self, id: SnapshotId, snapshot: &Snapshot) -> Result<Copied> {
        let origin = snapshot.origin.unwrap_or(id);
        if let Some(&id) = self.present.get(&origin) {
            return Ok(Copied { id, stored: None });
        }
        let marks = self.marks(id, snapshot)?;
        for _ in 0..ATTEMPTS {
            if let (Commit::Done(id), stored) = self.attempt(snapshot, origin, &marks)? {
                self.present.insert(origin, id);
                return Ok(Copied { id, stored: Some(stored) });
            }
            self.monitor.report(Event::Notice("a prune took this copy for dead and revoked its lease"));
        }
        Err(Error::Failed("a prune revoked the lease, so the snapshot was not copied; copy again".to_owned()))
    }

    /// Holds `copy` if the source holds `id`.
    pub fn pass_on_hold(&self, id: SnapshotId, copy: SnapshotId) -> Result<()> {
        if self.held_in_source.contains(&id) && !self.held_in_destination.contains(&copy) {
            self.destination.hold(copy)?;
        }
        Ok(())
    }

    fn attempt(
        &mut self,
        snapshot: &Snapshot,
        origin: SnapshotId,
        marks: &[SourceMark],
    ) -> Result<(Commit, u64)> {
        let log_before = self.destination.prune_state()?.0;
        let (writer, root) = self.rewrite(snapshot)?;
        let outcome = writer.commit(&Snapshot { root, origin: Some(origin), ..snapshot.clone() }, marks)?;
        self.memo_holds_at = (outcome.0 != Commit::Revoked).then_some(log_before);
        Ok(outcome)
    }

    /// Returns a writer that has all that the destination lacks, and the snapshot's root there.
    fn rewrite(&mut self, snapshot: &Snapshot) -> Result<(Writer, Entry)> {
        let (destination, monitor) = (self.destination, self.monitor);
        let encoding = Encoding { compression: destination.config.compression, verify: true };
        let writer = Writer::begin(destination, encoding, monitor)?;
        let memo = self.memo.get_or_insert_with(|| Memo::load(&self.reader.repository, destination));
        // What the last lease relied on is good for this one, unless a prune has condemned anything since.
        if self.memo_holds_at.take() != Some(destination.prune_state()?.0) {
            memo.keep_only(writer.stored());
        }
        let root = rewrite::rewrite(&self.reader, &writer, memo, &snapshot.root, monitor)?;
        // What the memo knew was not read, and so not counted.
        self.bytes_done = self.bytes_done.saturating_add(snapshot.bytes);
        monitor.advance(0, self.bytes_done.saturating_sub(monitor.done().bytes));
        Ok((writer, root))
    }

    /// The snapshot's marks, under the destination's key.
    fn marks(&self, id: SnapshotId, snapshot: &Snapshot) -> Result<Vec<SourceMark>> {
        let source = &self.reader.repository;
        let marks = snapshot::marks(source.keyring(), id, &mut source.store.read(&id.key(), None)?);
        let marks = marks.map_err(|fault| fault.at(&id.key()))?;
        let emptiness: HashMap<_, _> = marks.iter().map(|mark| (mark.source, mark.empty)).collect();
        let translated = snapshot.paths.iter().filter_map(|path| {
            let mark = |repository: &Repository, empty| {
                SourceMark::new(repository.keyring(), &snapshot.hostname, path, empty)
            };
            Some(mark(self.destination, *emptiness.get(&mark(source, false).source)?))
        });
        Ok(translated.collect())
    }
}

impl Drop for Copier<'_> {
    fn drop(&mut self) {
        self.memo.iter().for_each(Memo::save);
    }
}

/// A snapshot that is damaged does not count, so it is copied again.
fn first_ids(repository: &Repository) -> Result<HashMap<SnapshotId, SnapshotId>> {
    let first_id = |&id: &SnapshotId| match repository.read_key() {
        Ok(_) => Ok(repository.read_snapshot(id)?.map(|snapshot| snapshot.origin.unwrap_or(id))),
        Err(_) => snapshot::first_id(repository.keyring(), id, &mut repository.store.read(&id.key(), None)?)
            .map_err(|fault| fault.at(&id.key())),
    };
    let mut present = HashMap::new();
    parallel::for_each(&repository.snapshot_ids()?, repository.tuning.requests, first_id, |&id, first| {
        match first {
            Ok(first) => present.extend(first.map(|first| (first, id))),
            Err(error) if error.is_damage() => {}
            Err(error) => return Err(error),
        }
        Ok(())
    })?;
    Ok(present)
}
