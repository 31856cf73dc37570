//! Finds the chunks that the snapshots need. Marking again reads only the snapshots that are new.

use std::collections::{HashMap, HashSet};

use super::survey::Survey;
use super::walk::{Part, Walker};
use crate::error::{Error, Result};
use crate::format::id::{ChunkPrefix, SnapshotId};
use crate::format::snapshot::Snapshot;
use crate::format::tree::ChunkRef;
use crate::monitor::Monitor;
use crate::parallel;
use crate::repository::Repository;

/// How many snapshots are fetched together.
const BATCH: usize = 64;

#[derive(Default)]
pub struct Mark {
    /// Each needed chunk with its length.
    pub needed: HashMap<ChunkPrefix, u32>,
    /// The snapshots that are marked, with the sizes of their files added up.
    pub snapshots: HashMap<SnapshotId, u64>,
    /// Snapshots of which it is not known what they need.
    pub unreadable: Vec<(SnapshotId, Error)>,
    tombstones: HashSet<SnapshotId>,
    walker: Walker,
}

impl Mark {
    /// Lists the snapshots and then the packs, so that the survey has every pack that they rely on.
    pub fn update(&mut self, repository: &Repository, monitor: &Monitor) -> Result<Survey> {
        let mut ids = repository.snapshot_ids()?;
        ids.retain(|id| !self.snapshots.contains_key(id) && !self.tombstones.contains(id));
        let survey = Survey::take(repository, monitor)?;
        monitor.restart();
        each_snapshot(repository, &ids, |id, snapshot| {
            match snapshot {
                Ok(None) => _ = self.tombstones.insert(id),
                Ok(Some(snapshot)) => {
                    let need = |part: Part| {
                        let (Part::Tree(chunk) | Part::File(chunk)) = part;
                        self.needed.entry(chunk.id.prefix()).or_insert(chunk.len);
                        Ok(())
                    };
                    let harm = self.walker.walk(&survey.reader, &snapshot.root, 0, monitor, need);
                    let harm = harm.map_err(|error| error.in_snapshot(id))?;
                    self.unreadable.extend(harm.map(|(harm, _)| (id, harm.cause)));
                    self.snapshots.insert(id, snapshot.bytes);
                }
                Err(error) => self.unreadable.push((id, error)),
            }
            Ok(())
        })?;
        Ok(survey)
    }

    pub fn needs(&self, chunk: &ChunkRef) -> bool {
        self.needed.contains_key(&chunk.id.prefix())
    }
}

/// Shows `visit` each snapshot, tombstone or damaged object, in order. One that has gone is left out.
pub fn each_snapshot(
    repository: &Repository,
    ids: &[SnapshotId],
    mut visit: impl FnMut(SnapshotId, Result<Option<Snapshot>>) -> Result<()>,
) -> Result<()> {
    for batch in ids.chunks(BATCH) {
        let mut fetched = HashMap::new();
        parallel::for_each(
            batch,
            repository.tuning.requests,
            |&id| repository.read_snapshot(id),
            |&id, snapshot| {
                match snapshot {
                    Err(error) if error.is_not_found() => {}
                    Err(error) if !error.is_damage() => return Err(error),
                    snapshot => _ = fetched.insert(id, snapshot),
                }
                Ok(())
            },
        )?;
        batch.iter().filter_map(|id| fetched.remove_entry(id)).try_for_each(|(id, read)| visit(id, read))?;
    }
    Ok(())
}
