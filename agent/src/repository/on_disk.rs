//! Knows a repository's directory by what is in it. That also finds it in the data of a server on this machine.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::fd::AsFd;

use coffer_common::store::Kind;
use rustix::fs::{AtFlags, FileType, Mode, OFlags};

use super::Repository;

impl Repository {
    /// Whether `directory` holds this repository, and not just a spare copy of its config and keys.
    pub fn is_stored_in(&self, directory: impl AsFd) -> bool {
        let has = |name: Kind, kind| {
            let stat = rustix::fs::statat(&directory, name.as_str(), AtFlags::SYMLINK_NOFOLLOW);
            stat.is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode) == kind)
        };
        let is_our_config = |file| {
            let (config, mut stored) = (self.config.encode(), Vec::new());
            File::from(file).take(config.len() as u64 + 1).read_to_end(&mut stored).is_ok()
                && stored == config
        };
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        has(Kind::Config, FileType::RegularFile)
            && (has(Kind::Packs, FileType::Directory) || has(Kind::Leases, FileType::Directory))
            && rustix::fs::openat(&directory, Kind::Config.as_str(), flags, Mode::empty())
                .is_ok_and(is_our_config)
    }
}

/// Whether a repository's directory has entries of this name.
pub fn belongs(name: &OsStr) -> bool {
    name.to_str().is_some_and(|name| Kind::parse(name).is_some() || ["tmp", "lost+found"].contains(&name))
}
