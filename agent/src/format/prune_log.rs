//! A record of the prune log. Each holds the whole state, so that a reader needs only the newest.

use std::collections::BTreeSet;

use coffer_common::store::Key;

use super::Fault;
use super::envelope::{Purpose, open_shared, seal_shared};
use super::id::{PackId, SnapshotId};
use super::keyring::Keyring;
use super::wire::{Decoder, Encode};

const AWAITED: u64 = 2;
const QUARANTINED: u64 = 3;
const REPAIRED: u64 = 4;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PruneRecord {
    /// Packs that a prune means to drop, and may still spare.
    pub condemned: BTreeSet<PackId>,
    /// Packs that are given up for good, and may vanish at any moment.
    pub deleted: BTreeSet<PackId>,
    /// The leases that were found after the packs were condemned. Later ones cannot rely on those packs.
    /// Nothing means that every lease has to be awaited.
    pub awaited: Option<BTreeSet<SnapshotId>>,
    /// Packs that are damaged or in doubt. They are still read, and never again relied on.
    pub quarantined: BTreeSet<PackId>,
    /// A repair has made up for whatever is lost among the records up to this number.
    pub repaired: u64,
}

impl PruneRecord {
    /// Whether a backup that read this record after taking its lease may rely on `pack`.
    pub fn allows(&self, pack: &PackId) -> bool {
        [&self.condemned, &self.deleted, &self.quarantined].iter().all(|packs| !packs.contains(pack))
    }

    pub fn seal(&self, keyring: &Keyring, key: &Key) -> Vec<u8> {
        let mut plain = Vec::new();
        for packs in [&self.condemned, &self.deleted] {
            plain.extend(encode_ids(packs, |pack| pack.0));
        }
        if let Some(leases) = &self.awaited {
            plain.field(AWAITED, &encode_ids(leases, |lease| lease.0));
        }
        if !self.quarantined.is_empty() {
            plain.field(QUARANTINED, &encode_ids(&self.quarantined, |pack| pack.0));
        }
        if self.repaired > 0 {
            let mut number = Vec::new();
            number.varint(self.repaired);
            plain.field(REPAIRED, &number);
        }
        seal_shared(keyring, Purpose::Prune, key.name(), &plain)
    }

    pub fn open(keyring: &Keyring, key: &Key, object: &mut [u8]) -> Result<Self, Fault> {
        let mut decoder = Decoder(open_shared(keyring, Purpose::Prune, key.name(), object)?);
        let mut record = Self {
            condemned: decode_ids(&mut decoder, PackId)?,
            deleted: decode_ids(&mut decoder, PackId)?,
            ..Self::default()
        };
        decoder.fields(|tag, value| {
            let value = &mut Decoder(value);
            match tag {
                AWAITED => record.awaited = Some(decode_ids(value, SnapshotId)?),
                QUARANTINED => record.quarantined = decode_ids(value, PackId)?,
                REPAIRED => record.repaired = value.varint()?,
                _ => return Ok(false),
            }
            Ok(true)
        })?;
        Ok(record)
    }
}

fn encode_ids<T>(ids: &BTreeSet<T>, bytes: fn(&T) -> [u8; 32]) -> Vec<u8> {
    let mut out = Vec::new();
    out.varint(ids.len() as u64);
    out.extend(ids.iter().flat_map(bytes));
    out
}

fn decode_ids<T: Ord>(decoder: &mut Decoder, id: fn([u8; 32]) -> T) -> Result<BTreeSet<T>, Fault> {
    decoder.list(|decoder| decoder.array().map(id)).map(BTreeSet::from_iter)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::keyring::Keys;

    #[test]
    fn records_round_trip_with_and_without_their_optional_fields() {
        let (keyring, key) = (Keys::generate().keyring, Key::prune_record(9));
        let full = PruneRecord {
            condemned: [PackId([1; 32]), PackId([2; 32])].into(),
            deleted: [PackId([3; 32])].into(),
            awaited: Some([SnapshotId([4; 32])].into()),
            quarantined: [PackId([5; 32])].into(),
            repaired: 300,
        };
        for record in [full, PruneRecord::default()] {
            assert_eq!(PruneRecord::open(&keyring, &key, &mut record.seal(&keyring, &key)), Ok(record));
        }
    }
}
