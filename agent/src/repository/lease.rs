//! The backup's side of the lease protocol. While a lease lives, no prune deletes a pack that its holder
//! may rely on. A prune that gives up on it puts a tombstone where the snapshot would go.

use std::thread::{self, JoinHandle};
use std::time::Duration;

use coffer_common::crypto::random;
use coffer_common::store::{Key, Kind, StoreError};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::Repository;
use crate::error::Result;
use crate::format::envelope::{Purpose, seal_shared};
use crate::format::id::SnapshotId;

/// How often a live lease shows that it is.
const HEARTBEAT: Duration = Duration::from_secs(60);

/// Ends when it is dropped.
pub struct Lease {
    repository: Repository,
    id: SnapshotId,
    heart: Option<(Sender<()>, JoinHandle<()>)>,
    /// A commit that got no answer may still land, so the lease must go on protecting its packs.
    commit_in_doubt: bool,
}

/// How an attempt to commit ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commit {
    Done(SnapshotId),
    /// A prune gave up on the lease. The work has to be done again under a new one.
    Revoked,
}

impl Lease {
    pub fn take(repository: &Repository) -> Result<Self> {
        let id = SnapshotId(random());
        write(repository, &Key::from_id(Kind::Leases, &id.0))?;
        let (stop, stopped) = crossbeam_channel::bounded(0);
        let beating = repository.clone();
        let heart = thread::spawn(move || beat(&beating, id, &stopped, HEARTBEAT));
        Ok(Self { repository: repository.clone(), id, heart: Some((stop, heart)), commit_in_doubt: false })
    }

    pub fn id(&self) -> SnapshotId {
        self.id
    }

    /// Creates the snapshot under the lease's id. Everything that it needs must be stored by now.
    pub fn commit(mut self, sealed_snapshot: Vec<u8>) -> Result<Commit> {
        match self.repository.store.create(&self.id.key(), sealed_snapshot.into()) {
            Ok(()) => Ok(Commit::Done(self.id)),
            Err(StoreError::Exists(_)) => Ok(Commit::Revoked),
            Err(error) => {
                self.commit_in_doubt = true;
                Err(error.into())
            }
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some((stop, heart)) = self.heart.take() {
            drop(stop);
            let _ = heart.join();
        }
        if !self.commit_in_doubt {
            // A lease that is left behind falls silent, and the next prune clears it.
            let _ = self.repository.store.delete(&Key::from_id(Kind::Leases, &self.id.0));
        }
    }
}

fn write(repository: &Repository, key: &Key) -> Result<()> {
    Ok(repository
        .store
        .create(key, seal_shared(repository.keyring(), Purpose::Lease, key.name(), &[]).into())?)
}

/// A missed heartbeat is never unsafe: at worst the lease is revoked, and the commit finds that out.
fn beat(repository: &Repository, id: SnapshotId, stopped: &Receiver<()>, interval: Duration) {
    let mut last = None;
    for number in 1.. {
        if stopped.recv_timeout(interval) != Err(RecvTimeoutError::Timeout) {
            break;
        }
        let key = Key::heartbeat(&id.0, number);
        if write(repository, &key).is_ok() {
            last.replace(key).iter().for_each(|old| drop(repository.store.delete(old)));
        }
    }
    last.iter().for_each(|key| drop(repository.store.delete(key)));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Fixture;

    #[test]
    fn heartbeats_replace_each_other_and_go_with_the_lease() {
        let repository = Fixture::new().repository;
        let (stop, stopped) = crossbeam_channel::bounded(0);
        thread::scope(|scope| {
            scope.spawn(|| beat(&repository, SnapshotId([7; 32]), &stopped, Duration::from_millis(1)));
            loop {
                let beats = repository.store.list(Kind::Leases).unwrap();
                assert!(beats.len() <= 2);
                if beats.iter().any(|beat| beat.name[65..].parse::<u64>().unwrap() > 3) {
                    break drop(stop);
                }
            }
        });
        assert_eq!(repository.store.list(Kind::Leases).unwrap(), []);
    }
}
