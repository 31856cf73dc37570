//! Moves what has arrived to its real names, and then gives the directories their modes and times.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::{self, AtFlags, FileType, Mode, Timespec, Timestamps};
use rustix::io::Errno;

use crate::error::{Error, Result};
use crate::format::tree::Time;
use crate::system::{Inode, OpenDirectory, Status};

/// A directory that was received. It stays private and writable until everything is in place.
pub struct Folder {
    pub name: OsString,
    pub mode: u32,
    pub mtime: Time,
    pub folders: Vec<Folder>,
}

pub struct Placer {
    overwrite: bool,
    /// Directories that were there before. They keep their own modes.
    merged: HashSet<Inode>,
}

impl Placer {
    pub fn new(overwrite: bool) -> Self {
        Self { overwrite, merged: HashSet::new() }
    }

    /// `path` is that of `to`.
    pub fn move_contents(&mut self, from: &OpenDirectory, to: &OpenDirectory, path: &Path) -> Result<()> {
        let names = from.names().map_err(|error| Error::io("write", path, error))?;
        for (name, _) in names.iter() {
            let path = path.join(name);
            let unwritable = |error| Error::io("write", &path, error);
            if let Some((from, to)) = self.move_one(from, to, name).map_err(unwritable)? {
                let status = Status::of(&to).map_err(unwritable)?;
                self.merged.insert(status.inode);
                // A read-only directory of our own opens for the moment. Any other fails below.
                let mode = Mode::from_raw_mode(status.mode);
                let was_opened = !mode.contains(Mode::RWXU) && fs::fchmod(&to, mode | Mode::RWXU).is_ok();
                let moved = self.move_contents(&from, &to, &path);
                if was_opened {
                    fs::fchmod(&to, mode).map_err(|errno| unwritable(errno.into()))?;
                }
                moved?;
            }
        }
        Ok(())
    }

    /// Returns two directories of that name instead, if they have to be merged.
    fn move_one(
        &self,
        from: &OpenDirectory,
        to: &OpenDirectory,
        name: &OsStr,
    ) -> io::Result<Option<(OpenDirectory, OpenDirectory)>> {
        let is_directory = |status: Status| status.kind == FileType::Directory;
        let Some(existing) = to.status_of(name).ok().filter(|_| self.overwrite) else {
            return from.rename_to_free_name(name, to, name).map(|()| None);
        };
        match (is_directory(from.status_of(name)?), is_directory(existing)) {
            (true, true) => return Ok(Some((from.open_child(name)?, to.open_child(name)?))),
            (true, false) => fs::unlinkat(to, name, AtFlags::empty())?,
            (false, true) => fs::unlinkat(to, name, AtFlags::REMOVEDIR)?,
            (false, false) => {}
        }
        fs::renameat(from, name, to, name)?;
        Ok(None)
    }

    pub fn finish(&self, parent: &OpenDirectory, path: &Path, folders: &[Folder]) -> Result<()> {
        for Folder { name, mode, mtime, folders } in folders {
            let path = path.join(name);
            let unwritable = |error| Error::io("write", &path, error);
            let directory = parent.open_child(name).map_err(unwritable)?;
            self.finish(&directory, &path, folders)?;
            if !self.merged.contains(&Status::of(&directory).map_err(unwritable)?.inode) {
                set_mode_and_time(&directory, *mode, *mtime).map_err(unwritable)?;
            }
        }
        Ok(())
    }
}

pub fn times(mtime: Time) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
        last_modification: Timespec { tv_sec: mtime.seconds, tv_nsec: mtime.nanoseconds.into() },
    }
}

/// A stranger's set-id bits would hand out the receiver's rights, and are dropped.
pub fn set_mode_and_time(file: impl AsFd, mode: u32, mtime: Time) -> io::Result<()> {
    match fs::fchmod(&file, Mode::from_raw_mode(mode & 0o1777)) {
        // FAT and the like hold no modes.
        Ok(()) | Err(Errno::PERM | Errno::NOTSUP | Errno::NOSYS) => Ok(fs::futimens(&file, &times(mtime))?),
        Err(errno) => Err(errno.into()),
    }
}
