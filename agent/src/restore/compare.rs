//! Whether something in the target is already right, so that a second restore skips it.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use rustix::fs::{FileType, Mode, OFlags};

use super::directory::Directory;
use super::metadata::Subject;
use super::{Context, Overwrite};
use crate::format::tree::{Entry, Metadata, Node};
use crate::system::Status;

impl Context<'_> {
    /// Whether `--overwrite` lets the snapshot's version take the place of `existing`.
    pub(super) fn may_replace(&self, existing: &Status, metadata: &Metadata) -> bool {
        match self.options.overwrite {
            Overwrite::Always | Overwrite::IfChanged => true,
            Overwrite::IfNewer => metadata.mtime > existing.mtime,
            Overwrite::Never => false,
        }
    }

    /// Whether `existing` can stay. A file with the right content has its metadata mended, unless it has
    /// other names: those may lie outside the target.
    pub(super) fn keep(&self, directory: &Directory, entry: &Entry, existing: &Status) -> io::Result<bool> {
        let (handle, name) = (directory.opened()?, entry.file_name());
        if existing.links > 1 && entry.link.is_none() {
            return Ok(false);
        }
        let Node::File(pieces) = &entry.node else {
            let node = match existing.kind {
                FileType::Symlink => {
                    Some(Node::Symlink(rustix::fs::readlinkat(handle, name, [])?.into_bytes()))
                }
                _ => existing.special_node(),
            };
            let subject = Subject::Named(handle, name, existing.kind);
            return Ok(
                node.as_ref() == Some(&entry.node) && self.has_metadata(subject, existing, &entry.metadata)
            );
        };
        if existing.kind != FileType::RegularFile || existing.size != entry.size() {
            return Ok(false);
        }
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::openat(handle, name, flags, Mode::empty())?);
        let is_trusted =
            self.options.overwrite == Overwrite::IfChanged && existing.mtime == entry.metadata.mtime;
        let keyring = self.reader.repository.keyring();
        if !is_trusted && !crate::read::has_content(keyring, &file, pieces, || self.is_stopped())? {
            return Ok(false);
        }
        // What was compared has to be what was listed, and still the same.
        if Status::of(&file)? != *existing {
            return Ok(false);
        }
        let subject = Subject::File(file.as_fd());
        if self.has_metadata(subject, existing, &entry.metadata) {
            return Ok(true);
        }
        let is_writable_by_us =
            existing.uid == rustix::process::geteuid().as_raw() && existing.mode & 0o200 != 0;
        let can_mend = existing.links == 1 && (self.is_root || is_writable_by_us);
        if can_mend && !self.options.dry_run {
            // chown drops capabilities, so what is present is read after it, inside `apply`.
            self.apply(subject, &directory.path.join(name), &entry.metadata, true);
        }
        Ok(can_mend)
    }
}
