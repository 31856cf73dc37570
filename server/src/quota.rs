//! How much each repository holds, and may hold. Use is counted from the storage, so it survives a restart.
//! Uploads book their length before the first byte, and every race errs on the high side.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use coffer_common::store::Kind;

use crate::repository::Repository;
use crate::storage::{Result, Storage};
use crate::trash;
use crate::words::bytes;

/// The least that an object counts for, or empty ones could use up a disk's inodes for free.
const SMALLEST: u64 = 4096;
/// Beyond a tenth of the quota, how far upkeep may pass it.
const UPKEEP_ROOM: u64 = 16 << 20;
/// A count shows what other processes did. It is trusted for this long, or for 20 times what it took.
const TRUSTED_FOR: Duration = Duration::from_secs(5);

pub(crate) async fn get(storage: &Storage, repository: &Repository) -> Result<Option<u64>> {
    storage.read_json(&format!("quotas/{repository}")).await
}

pub(crate) async fn set(storage: &Storage, repository: &Repository, quota: Option<u64>) -> Result<()> {
    let path = format!("quotas/{repository}");
    match quota {
        Some(quota) => storage.replace(&path, &quota).await,
        None => storage.remove(&path).await,
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tally {
    packs: u64,
    records: u64,
}

impl Tally {
    fn of(kind: Kind, size: u64) -> Self {
        let size = size.max(SMALLEST);
        if kind == Kind::Packs { Self { packs: size, records: 0 } } else { Self { packs: 0, records: size } }
    }

    pub(crate) fn total(self) -> u64 {
        self.packs + self.records
    }

    fn plus(self, other: Self) -> Self {
        Self { packs: self.packs + other.packs, records: self.records + other.records }
    }

    fn minus(self, other: Self) -> Self {
        Self {
            packs: self.packs.saturating_sub(other.packs),
            records: self.records.saturating_sub(other.records),
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    pub live: Tally,
    pub trash: Tally,
    /// A kind without which nothing can be restored, and of which there are objects only in the trash.
    pub wiped: Option<Kind>,
}

impl Usage {
    pub(crate) async fn count(storage: &Storage, repository: &Repository) -> Result<Self> {
        let (mut usage, mut absent) =
            (Self::default(), vec![Kind::Config, Kind::Keys, Kind::Snapshots, Kind::Packs]);
        // Live objects first: one that is deleted meanwhile counts twice rather than not at all.
        for (key, entry) in repository.objects(storage).await? {
            usage.live = usage.live.plus(Tally::of(key.kind(), entry.size));
            absent.retain(|kind| *kind != key.kind());
        }
        for item in trash::list(storage, repository).await? {
            usage.trash = usage.trash.plus(Tally::of(item.key.kind(), item.size));
            usage.wiped = usage.wiped.or(absent.iter().copied().find(|kind| *kind == item.key.kind()));
        }
        Ok(usage)
    }

    /// Why `more` does not fit, if it does not. The trash gets as much room again as the quota: a prune makes
    /// room at once, yet uploading and deleting in a loop cannot fill the disk.
    fn objection(self, more: u64, quota: u64, upkeep: bool) -> Option<String> {
        let base = quota.max(self.live.packs);
        let (ceiling, trash) = match upkeep {
            true => (base.saturating_add(base / 10 + UPKEEP_ROOM), self.trash.records),
            false => (quota, self.trash.total()),
        };
        let (wanted, quota) = (self.live.total() + more, bytes(quota));
        if wanted > ceiling {
            let used = bytes(self.live.total());
            Some(format!(
                "the quota of {quota} is reached ({used} used, {} more asked for); forget and prune, or have \
                 the operator raise it",
                bytes(more)
            ))
        } else if wanted + trash > ceiling.saturating_mul(2) {
            Some(format!(
                "with {} in the trash, twice the quota of {quota} is reached; wait for the trash to expire, or \
                 have the operator purge it",
                bytes(self.trash.total())
            ))
        } else {
            None
        }
    }
}

#[derive(Default)]
struct Figures {
    usage: Usage,
    /// Uploads in progress.
    booked: u64,
    /// Uploads that finished since the last count began, which that count may have missed.
    added: Tally,
    /// When the last count ended, and how long it took.
    counted: Option<(Instant, Duration)>,
}

/// One repository's running figures.
#[derive(Default)]
pub(crate) struct Meter {
    figures: Mutex<Figures>,
    counting: tokio::sync::Mutex<()>,
}

/// Room for one upload. Dropping it gives the room back.
pub(crate) struct Booking {
    meter: Arc<Meter>,
    size: Tally,
}

impl Booking {
    /// The object is stored.
    pub(crate) fn keep(mut self) {
        let mut figures = self.meter.figures();
        figures.usage.live = figures.usage.live.plus(self.size);
        figures.added = figures.added.plus(self.size);
        figures.booked -= std::mem::take(&mut self.size).total();
    }
}

impl Drop for Booking {
    fn drop(&mut self) {
        self.meter.figures().booked -= self.size.total();
    }
}

impl Meter {
    fn figures(&self) -> MutexGuard<'_, Figures> {
        self.figures.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Counts again, unless the last count is younger than `trusted` says for the time that it took.
    async fn refresh(
        &self,
        storage: &Storage,
        repository: &Repository,
        trusted: fn(Duration) -> Duration,
    ) -> Result<()> {
        let before = self.figures().counted;
        if before.is_some_and(|(end, took)| end.elapsed() < trusted(took)) {
            return Ok(());
        }
        let _counting = self.counting.lock().await;
        if self.figures().counted != before {
            return Ok(());
        }
        let start = Instant::now();
        self.figures().added = Tally::default();
        let usage = Usage::count(storage, repository).await?;
        let mut figures = self.figures();
        figures.usage = Usage { live: usage.live.plus(figures.added), ..usage };
        figures.counted = Some((Instant::now(), start.elapsed()));
        Ok(())
    }

    pub(crate) async fn usage(&self, storage: &Storage, repository: &Repository) -> Result<Usage> {
        self.refresh(storage, repository, |took| TRUSTED_FOR.max(took * 20)).await?;
        Ok(self.figures().usage)
    }

    /// Books room for an object, or says why there is none. `upkeep` is what a prune must write at the quota.
    pub(crate) async fn book(
        self: &Arc<Self>,
        storage: &Storage,
        repository: &Repository,
        (kind, size): (Kind, u64),
        upkeep: bool,
    ) -> Result<std::result::Result<Booking, String>> {
        let (quota, size) = (get(storage, repository).await?, Tally::of(kind, size));
        let attempt = || {
            let mut figures = self.figures();
            let more = figures.booked + size.total();
            if let Some(objection) = quota.and_then(|quota| figures.usage.objection(more, quota, upkeep)) {
                return Err(objection);
            }
            figures.booked = more;
            Ok(Booking { meter: self.clone(), size })
        };
        if quota.is_some() {
            self.usage(storage, repository).await?;
        }
        if let Ok(booking) = attempt() {
            return Ok(Ok(booking));
        }
        // The figures may be too high, or another process may have freed space.
        self.refresh(storage, repository, |took| took).await?;
        Ok(attempt())
    }

    /// Runs a deletion, which returns the size of what it removed, and accounts for it.
    pub(crate) async fn deduct(
        &self,
        kind: Kind,
        delete: impl Future<Output = Result<Option<u64>>>,
    ) -> Result<()> {
        let before = self.figures().counted;
        let Some(size) = delete.await? else { return Ok(()) };
        let (size, mut figures) = (Tally::of(kind, size), self.figures());
        // A count that ended meanwhile may have left the object out already.
        if figures.counted == before {
            figures.usage.live = figures.usage.live.minus(size);
        }
        if trash::keeps(kind) {
            figures.usage.trash = figures.usage.trash.plus(size);
        }
        Ok(())
    }
}

/// The meters of all repositories.
#[derive(Default)]
pub(crate) struct Meters(Mutex<HashMap<Repository, Arc<Meter>>>);

impl Meters {
    pub(crate) fn of(&self, repository: &Repository) -> Arc<Meter> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).entry(repository.clone()).or_default().clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: u64 = 1 << 30;

    fn usage(packs: u64, records: u64, trash: u64) -> Usage {
        Usage { live: Tally { packs, records }, trash: Tally { packs: trash, records: 0 }, wiped: None }
    }

    #[test]
    fn upkeep_fits_however_the_quota_was_reached() {
        for full in [usage(GIB, 0, 0), usage(0, GIB, 0), usage(50 * GIB, 1 << 20, 0), usage(0, 0, 50 * GIB)] {
            assert!(full.objection(4096, GIB, false).is_some(), "{full:?}");
            assert_eq!(full.objection(1 << 20, GIB, true), None, "{full:?}");
        }
    }

    #[test]
    fn upkeep_and_the_trash_are_bounded_too() {
        assert!(usage(GIB, GIB / 5, 0).objection(4096, GIB, true).is_some());
        assert_eq!(usage(0, 0, GIB).objection(GIB, GIB, false), None);
        assert!(usage(0, 0, GIB + 1).objection(GIB, GIB, false).unwrap().contains("trash"));
    }
}
