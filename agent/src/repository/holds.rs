//! Holds, and the removal of snapshots, which they forbid.
//!
//! Both want the name `holds/ID`: a hold to keep it, and a forget to claim it while the snapshot goes.
//! The store lets only one of them create it, so a hold that succeeded is never overtaken.

use std::collections::HashSet;

use coffer_common::crypto::random;
use coffer_common::store::{Key, Kind, StoreError};

use super::{Repository, list_keys};
use crate::error::{Error, Result};
use crate::format::envelope::{Purpose, open_shared, seal_shared};
use crate::format::id::SnapshotId;
use crate::parallel;

/// What stands at a snapshot's name in `holds/`.
#[derive(Debug)]
pub enum Marker {
    Hold,
    /// A forget is removing the snapshot.
    Claim,
    /// It may have been a hold, so it counts as one.
    Damaged(Error),
}

fn key(id: SnapshotId) -> Key {
    Key::from_id(Kind::Holds, &id.0)
}

impl Repository {
    /// The snapshots that are held.
    pub fn holds(&self) -> Result<HashSet<SnapshotId>> {
        let markers = self.markers()?.into_iter();
        Ok(markers.filter(|(_, marker)| !matches!(marker, Marker::Claim)).map(|(id, _)| id).collect())
    }

    pub fn markers(&self) -> Result<Vec<(SnapshotId, Marker)>> {
        let listed = list_keys(&*self.store, Kind::Holds)?;
        let ids: Vec<SnapshotId> = listed.iter().filter_map(|(key, _)| key.name().parse().ok()).collect();
        let mut markers = Vec::new();
        parallel::for_each(
            &ids,
            self.tuning.requests,
            |&id| self.marker(id),
            |&id, marker| marker.map(|marker| markers.extend(marker.map(|marker| (id, marker)))),
        )?;
        Ok(markers)
    }

    /// Holds a snapshot. Returns false if it was held already.
    pub fn hold(&self, id: SnapshotId) -> Result<bool> {
        self.read_key()?;
        let found = self.place(id, Purpose::Hold)?;
        if matches!(found, Some(Marker::Claim)) {
            return Err(Error::Failed(format!(
                "snapshot {id:.8} is not held, because a forget is removing it; if that forget was killed, \
                 run `coffer hold --release {id:.8}` and hold it again"
            )));
        }
        match self.read_snapshot(id) {
            Ok(Some(_)) => Ok(found.is_none()),
            Err(error) if !error.is_not_found() => Err(error),
            _ => {
                self.store.delete(&key(id))?;
                Err(Error::Failed(format!("snapshot {id:.8} was forgotten before it could be held")))
            }
        }
    }

    /// Ends a hold, or withdraws the claim of a killed forget. Returns false if there was neither.
    pub fn release(&self, id: SnapshotId) -> Result<bool> {
        self.read_key()?;
        let found = self.marker(id)?.is_some();
        if found {
            self.store.delete(&key(id))?;
        }
        Ok(found)
    }

    /// Fails unless the key and the account may remove snapshots. It changes nothing.
    pub fn require_right_to_remove(&self) -> Result<()> {
        self.read_key()?;
        Ok(self.store.delete(&SnapshotId(random()).key())?)
    }

    /// Removes a snapshot. Returns false, and leaves it, if it is held.
    pub fn remove_snapshot(&self, id: SnapshotId) -> Result<bool> {
        let found = match self.place(id, Purpose::Claim) {
            // Forgetting is how room is made. Where no claim fits, no new hold does either.
            Err(Error::Store(StoreError::Full(_))) => self.marker(id)?,
            other => other?,
        };
        if matches!(found, Some(Marker::Hold | Marker::Damaged(_))) {
            return Ok(false);
        }
        self.store.delete(&id.key())?;
        self.store.delete(&key(id))?;
        Ok(true)
    }

    /// Creates a marker, or returns the one that is in its way.
    fn place(&self, id: SnapshotId, purpose: Purpose) -> Result<Option<Marker>> {
        let key = key(id);
        for _ in 0..8 {
            let sealed = seal_shared(self.keyring(), purpose, key.name(), &[]);
            match self.store.create(&key, sealed.into()) {
                Err(StoreError::Exists(_)) => {}
                other => return Ok(other.map(|()| None)?),
            }
            if let Some(marker) = self.marker(id)? {
                return Ok(Some(marker));
            }
        }
        Err(Error::Failed(format!("{key} keeps coming and going; try again")))
    }

    fn marker(&self, id: SnapshotId) -> Result<Option<Marker>> {
        let key = key(id);
        let object = match self.store.read(&key, None).map_err(Error::from) {
            Ok(object) => object,
            Err(error) if error.is_not_found() => return Ok(None),
            Err(error) if error.is_damage() => return Ok(Some(Marker::Damaged(error))),
            Err(error) => return Err(error),
        };
        let open = |purpose| open_shared(self.keyring(), purpose, key.name(), &mut object.clone()).map(drop);
        Ok(Some(match open(Purpose::Hold) {
            Ok(()) => Marker::Hold,
            Err(_) if open(Purpose::Claim).is_ok() => Marker::Claim,
            Err(fault) => Marker::Damaged(fault.at(&key)),
        }))
    }
}
