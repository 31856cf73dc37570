//! Users and groups by name and by number. Each is looked up once, since a lookup may cross a network.

use std::collections::BTreeMap;

use nix::unistd::{Gid, Group, Uid, User};

use crate::format::tree::Metadata;

#[derive(Default)]
pub struct Owners {
    user_names: BTreeMap<u32, Option<String>>,
    group_names: BTreeMap<u32, Option<String>>,
    uids: BTreeMap<String, Option<u32>>,
    gids: BTreeMap<String, Option<u32>>,
}

impl Owners {
    pub fn user_name(&mut self, uid: u32) -> Option<String> {
        self.user_names
            .entry(uid)
            .or_insert_with(|| Some(User::from_uid(Uid::from_raw(uid)).ok()??.name))
            .clone()
    }

    /// Fills in the names from the numbers.
    pub fn add_names(&mut self, metadata: &mut Metadata) {
        let look_up = || Some(Group::from_gid(Gid::from_raw(metadata.gid)).ok()??.name);
        metadata.group = self.group_names.entry(metadata.gid).or_insert_with(look_up).clone();
        metadata.user = self.user_name(metadata.uid);
    }

    /// Replaces the numbers with those that the names have on this machine, where it knows them.
    pub fn use_local_numbers(&mut self, metadata: &mut Metadata) {
        if let Some(name) = metadata.user.take() {
            let uid = self
                .uids
                .entry(name)
                .or_insert_with_key(|name| Some(User::from_name(name).ok()??.uid.as_raw()));
            metadata.uid = uid.unwrap_or(metadata.uid);
        }
        if let Some(name) = metadata.group.take() {
            let gid = self
                .gids
                .entry(name)
                .or_insert_with_key(|name| Some(Group::from_name(name).ok()??.gid.as_raw()));
            metadata.gid = gid.unwrap_or(metadata.gid);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_known_name_beats_its_old_number_and_an_unknown_one_keeps_it() {
        let (user, group) = (Some("root".to_owned()), Some("no such group".to_owned()));
        let mut metadata = Metadata { uid: 4321, gid: 4321, user, group, ..Metadata::default() };
        Owners::default().use_local_numbers(&mut metadata);
        assert_eq!((metadata.uid, metadata.gid), (0, 4321));
    }
}
