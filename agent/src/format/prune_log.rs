//! A record of the prune log. Each holds the whole state, so that a reader needs only the newest.

use std::collections::BTreeSet;

use coffer_common::store::Key;

use super::Fault;
use super::envelope::{Purpose, open_shared, seal_shared};
use super::id::PackId;
use super::keyring::Keyring;
use super::wire::{Decoder, Encode};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PruneRecord {
    /// Packs that a prune means to drop, and may still spare.
    pub condemned: BTreeSet<PackId>,
    /// Packs that are given up for good, and may vanish at any moment.
    pub deleted: BTreeSet<PackId>,
}

impl PruneRecord {
    /// Whether a backup that read this record after taking its lease may rely on `pack`.
    pub fn allows(&self, pack: &PackId) -> bool {
        !self.condemned.contains(pack) && !self.deleted.contains(pack)
    }

    pub fn seal(&self, keyring: &Keyring, key: &Key) -> Vec<u8> {
        let mut plain = Vec::new();
        for packs in [&self.condemned, &self.deleted] {
            plain.varint(packs.len() as u64);
            plain.extend(packs.iter().flat_map(|pack| pack.0));
        }
        seal_shared(keyring, Purpose::Prune, key.name(), &plain)
    }

    pub fn open(keyring: &Keyring, key: &Key, object: &mut [u8]) -> Result<Self, Fault> {
        let mut decoder = Decoder(open_shared(keyring, Purpose::Prune, key.name(), object)?);
        let mut packs = || decoder.list(|decoder| decoder.array().map(PackId)).map(BTreeSet::from_iter);
        let record = Self { condemned: packs()?, deleted: packs()? };
        decoder.fields(|_, _| Ok(false))?;
        Ok(record)
    }
}
