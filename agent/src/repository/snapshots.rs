//! Listing snapshots, and finding the one that a user means.

use std::collections::HashMap;
use std::path::PathBuf;

use coffer_common::store::Kind;
use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::{Repository, list_keys};
use crate::error::{Error, Result};
use crate::format::id::SnapshotId;
use crate::format::snapshot::{self, Snapshot, SourceMark};
use crate::parallel;

/// Narrows a list of snapshots. An empty field lets all through.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    /// Any of these hosts.
    pub hosts: Vec<String>,
    /// All of these tags.
    pub tags: Vec<String>,
    /// Any of these jobs.
    pub jobs: Vec<String>,
    /// All of these sources.
    pub paths: Vec<PathBuf>,
    /// Made at or before this time.
    pub before: Option<Timestamp>,
}

impl Filter {
    pub fn matches(&self, snapshot: &Snapshot) -> bool {
        (self.hosts.is_empty() || self.hosts.contains(&snapshot.hostname))
            && self.tags.iter().all(|tag| snapshot.tags.contains(tag))
            && (self.jobs.is_empty() || snapshot.job.as_ref().is_some_and(|job| self.jobs.contains(job)))
            && self.paths.iter().all(|path| snapshot.paths.contains(path))
            && self.before.is_none_or(|time| snapshot.time <= time)
    }
}

#[derive(Default)]
pub struct Snapshots {
    /// Oldest first.
    pub readable: Vec<(SnapshotId, Snapshot)>,
    pub damaged: Vec<(SnapshotId, Error)>,
}

impl Repository {
    /// The names in `snapshots/`, tombstones among them, in the order in which they were stored.
    pub fn snapshot_ids(&self) -> Result<Vec<SnapshotId>> {
        Ok(list_keys(&*self.store, Kind::Snapshots)?
            .iter()
            .filter_map(|(key, _)| key.name().parse().ok())
            .collect())
    }

    /// The snapshot, or nothing for a tombstone.
    pub fn read_snapshot(&self, id: SnapshotId) -> Result<Option<Snapshot>> {
        let read_key = self.read_key()?;
        let mut object = self.store.read(&id.key(), None)?;
        Snapshot::open(self.keyring(), read_key, id, &mut object).map_err(|fault| fault.at(&id.key()))
    }

    pub fn snapshots(&self) -> Result<Snapshots> {
        self.read_key()?;
        let ids: Vec<_> = self.snapshot_ids()?.into_iter().enumerate().collect();
        let (mut readable, mut damaged) = (Vec::new(), Vec::new());
        parallel::for_each(
            &ids,
            self.tuning.requests,
            |&(_, id)| self.read_snapshot(id),
            |&(order, id), snapshot| {
                match snapshot {
                    Ok(snapshot) => readable.extend(snapshot.map(|snapshot| (order, id, snapshot))),
                    Err(error) if error.is_not_found() => {}
                    Err(error) if error.is_damage() => damaged.push((id, error)),
                    Err(error) => return Err(error),
                }
                Ok(())
            },
        )?;
        readable.sort_by_key(|(order, _, snapshot)| (snapshot.time, *order));
        Ok(Snapshots {
            readable: readable.into_iter().map(|(_, id, snapshot)| (id, snapshot)).collect(),
            damaged,
        })
    }

    /// The snapshot that `name` stands for: `latest` among those that pass `filter`, an id, or a unique prefix.
    pub fn find_snapshot(&self, name: &str, filter: &Filter) -> Result<(SnapshotId, Snapshot)> {
        self.read_key()?;
        if name == "latest" {
            return self.latest_snapshot(filter);
        }
        let prefix = name.to_ascii_lowercase();
        if prefix.is_empty() || !prefix.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(Error::Usage(format!(
                "{name:?} is no snapshot; give an id, the start of one, or `latest`"
            )));
        }
        let mut found = Vec::new();
        for id in self.snapshot_ids()?.into_iter().filter(|id| id.to_string().starts_with(&prefix)) {
            found.extend(self.read_snapshot(id)?.map(|snapshot| (id, snapshot)));
        }
        match (found.pop(), found.is_empty()) {
            (Some(only), true) => Ok(only),
            (Some(_), false) => {
                Err(Error::Failed(format!("several snapshots start with {name}; give more of the id")))
            }
            (None, _) => {
                Err(Error::Failed(format!("no snapshot starts with {name}; see `coffer snapshots`")))
            }
        }
    }

    fn latest_snapshot(&self, filter: &Filter) -> Result<(SnapshotId, Snapshot)> {
        let Snapshots { readable, damaged } = self.snapshots()?;
        let latest = readable.into_iter().rfind(|(_, snapshot)| filter.matches(snapshot));
        if !damaged.is_empty() {
            // An unreadable snapshot that was stored later may be the true latest, and an older one
            // must not quietly stand in for it.
            let order = self.snapshot_ids()?;
            let position = |id: &SnapshotId| order.iter().position(|other| other == id);
            let latest_at = latest.as_ref().and_then(|(id, _)| position(id));
            if let Some((_, error)) = damaged.iter().find(|(id, _)| position(id) > latest_at) {
                return Err(Error::Failed(format!(
                    "{error}; it may be the latest, so name a snapshot by its id"
                )));
            }
        }
        let until = filter
            .before
            .map(|time| format!(" up to {}", time.to_zoned(TimeZone::system()).strftime("%F %T")));
        let until = until.unwrap_or_default();
        latest
            .ok_or_else(|| Error::Failed(format!("there is no such snapshot{until}; see `coffer snapshots`")))
    }

    /// The place of a mark that is empty, although the last snapshot of its source found something there.
    pub fn find_emptied(&self, marks: &[SourceMark]) -> Result<Option<usize>> {
        let empty = marks.iter().enumerate().filter(|(_, mark)| mark.empty);
        let mut open: HashMap<_, _> = empty.map(|(at, mark)| (mark.source, at)).collect();
        let mut ids = if open.is_empty() { Vec::new() } else { self.snapshot_ids()? };
        while let Some(id) = ids.pop().filter(|_| !open.is_empty()) {
            let earlier = match self.store.read(&id.key(), None).map_err(Error::from) {
                Ok(mut object) => snapshot::marks(self.keyring(), id, &mut object).unwrap_or_default(),
                Err(error) if error.is_damage() => continue,
                Err(error) => return Err(error),
            };
            if let Some(at) =
                earlier.iter().find_map(|last| open.remove(&last.source).filter(|_| !last.empty))
            {
                return Ok(Some(at));
            }
        }
        Ok(None)
    }
}
