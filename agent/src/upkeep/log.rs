//! The prune log. Record n + 1 can be created only once, and only by someone who has read record n, so
//! whoever appends knows that nothing was given up since they looked.

use coffer_common::store::{Key, Kind, StoreError};

use crate::error::{Error, Result};
use crate::format::prune_log::PruneRecord;
use crate::format::wire::NEWER_FEATURE;
use crate::parallel;
use crate::repository::Repository;

/// The newest record that its holder knows of.
#[derive(Default)]
pub struct Log {
    pub number: u64,
    pub record: PruneRecord,
}

impl Log {
    pub fn read(repository: &Repository) -> Result<Self> {
        repository.prune_state().map(|(number, record)| Self { number, record })
    }

    /// Fails with [`StoreError::Exists`] if someone else was first.
    pub fn append(&mut self, repository: &Repository, record: PruneRecord) -> Result<()> {
        let number = self.number.checked_add(1).ok_or_else(|| {
            Error::Failed(format!("coffer did not write prune/{}; remove it from the store", self.number))
        })?;
        let key = Key::prune_record(number);
        repository.store.create(&key, record.seal(repository.keyring(), &key).into())?;
        // A free number may also be the gap that a lost record left.
        if newest(repository)? > number {
            return Err(StoreError::Exists(key).into());
        }
        *self = Self { number, record };
        Ok(())
    }

    pub fn has_moved(&self, repository: &Repository) -> Result<bool> {
        Ok(newest(repository)? != self.number)
    }
}

/// The whole log, as check and repair see it.
#[derive(Default)]
pub struct Audit {
    /// The newest number, with the newest record that can be read.
    pub log: Log,
    /// Whether that record is an older one.
    pub newest_is_lost: bool,
    /// Gaps and damaged records that no repair has made up for.
    pub faults: Vec<Error>,
}

/// Reads every record, and shows each to `visit`.
pub fn audit(repository: &Repository, mut visit: impl FnMut(&PruneRecord)) -> Result<Audit> {
    // A listing can miss a record that is created meanwhile, but a second one shows it.
    let last = newest(repository)?;
    let mut listed = numbers(repository)?;
    listed.retain(|&number| number <= last);
    listed.sort_unstable();
    let mut faults = Vec::new();
    for (before, &number) in [0].iter().chain(&listed).zip(&listed).filter(|(a, b)| **a + 1 < **b) {
        let cause = format!("it is missing from the prune log, which goes on at {number}");
        faults.push((number - 1, Error::Damaged { object: Key::prune_record(before + 1), cause }));
    }
    let mut readable = Log::default();
    let read = |&number: &u64| {
        let key = Key::prune_record(number);
        match PruneRecord::open(repository.keyring(), &key, &mut repository.store.read(&key, None)?) {
            Err(NEWER_FEATURE) => Err(Error::Failed(format!("cannot read {key}: {}", NEWER_FEATURE.0))),
            opened => opened.map_err(|fault| fault.at(&key)),
        }
    };
    parallel::for_each(&listed, repository.tuning.requests, read, |&number, record| {
        match record {
            Ok(record) => {
                visit(&record);
                if number > readable.number {
                    readable = Log { number, record };
                }
            }
            Err(error) if error.is_damage() => faults.push((number, error)),
            Err(error) => return Err(error),
        }
        Ok(())
    })?;
    faults.retain(|(number, _)| *number > readable.record.repaired);
    Ok(Audit {
        newest_is_lost: readable.number != last,
        log: Log { number: last, ..readable },
        faults: faults.into_iter().map(|(_, error)| error).collect(),
    })
}

fn numbers(repository: &Repository) -> Result<Vec<u64>> {
    Ok(repository.store.list(Kind::Prune)?.iter().filter_map(|entry| entry.name.parse().ok()).collect())
}

fn newest(repository: &Repository) -> Result<u64> {
    Ok(numbers(repository)?.into_iter().max().unwrap_or(0))
}
