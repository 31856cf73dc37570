//! A directory in the target. It stays writable while anything in it is unfinished, and gets its own
//! metadata when the last holder lets go.

use std::collections::hash_map::Entry::Vacant;
use std::ffi::OsStr;
use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;

use coffer_common::escape;
use rustix::fs::{AtFlags, FileType, Mode};

use super::metadata::Subject;
use super::{Context, Counted};
use crate::format::tree::Metadata;
use crate::monitor::{Action, Event};
use crate::parallel::lock;
use crate::system::xattrs::{DEFAULT_ACL, Holder};
use crate::system::{OpenDirectory, Status};

const OWNER_ALL: u32 = 0o700;

/// How much a restore has to say about a directory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    /// It is restored, in place of anything else of that name.
    Restored,
    /// It only leads to what is restored. One that exists stays as it is.
    OnTheWay,
}

pub struct Directory<'a> {
    context: &'a Context<'a>,
    /// Relative to the target.
    pub path: PathBuf,
    /// Nothing in a dry run, where the directory would have been created.
    pub handle: Option<OpenDirectory>,
    /// Whether this restore created it, so that nothing can be in the way.
    pub is_new: bool,
    /// Whether new files inherit an ACL, which they then have to lose.
    pub passes_on_acl: bool,
    finish: Finish,
    _counted: Counted<'a>,
}

enum Finish {
    Nothing,
    Apply(Metadata),
    PutBackMode(u32),
}

impl<'a> Directory<'a> {
    /// The target itself. It takes `metadata` only if nothing else lives in it, or is to stay in it:
    /// restoring a private directory's contents into `/tmp` must not make `/tmp` private.
    pub fn target(context: &'a Context<'a>, metadata: Option<&Metadata>) -> io::Result<Self> {
        let (path, options) = (&context.options.target, context.options);
        let is_new = !path.try_exists()?;
        if is_new && options.dry_run {
            return Ok(Self::new(context, PathBuf::new(), None, true));
        }
        if is_new {
            std::fs::create_dir_all(path)?;
        }
        let mut directory = Self::new(context, PathBuf::new(), Some(OpenDirectory::open(path)?), is_new);
        let is_ours = is_new || options.delete || path.read_dir()?.next().is_none();
        let status = Status::at(path)?;
        let may_change = context.is_root || status.uid == rustix::process::geteuid().as_raw();
        directory.prepare(metadata.filter(|_| is_ours && may_change), Claim::OnTheWay, &status)?;
        Ok(directory)
    }

    pub fn child(&self, name: &OsStr, metadata: &Metadata, claim: Claim) -> io::Result<Option<Self>> {
        let (context, path) = (self.context, self.path.join(name));
        let existing = self.existing(name)?;
        if let (Some(parent), Some(status)) =
            (&self.handle, existing.filter(|status| status.kind == FileType::Directory))
        {
            if self.may_unlock(&status) && status.mode & 0o500 != 0o500 {
                Subject::Named(parent, name, FileType::Directory).chmod(status.mode | OWNER_ALL)?;
            }
            let handle = parent.open_child(name)?;
            if context.reader.repository.is_stored_in(&handle) {
                return Err(io::Error::other("it is the repository, and is left as it is"));
            }
            if context.own_directories.contains(&status.inode) {
                let text = format!("{} is coffer's own directory, and is left as it is", escape::path(&path));
                context.monitor.report(Event::Warning(&text));
                return Ok(None);
            }
            let mut directory = Self::new(context, path, Some(handle), false);
            let applies = claim == Claim::Restored && context.may_replace(&status, metadata);
            directory.prepare(applies.then_some(metadata), Claim::Restored, &status)?;
            return Ok(Some(directory));
        }
        match existing {
            Some(status) if !context.may_replace(&status, metadata) => return Ok(None),
            Some(_) if claim == Claim::OnTheWay => {
                return Err(io::Error::other(
                    "a symlink or file is in the way of this directory, and is neither followed nor replaced; \
                     restore SNAPSHOT:PATH with the real directory as the target",
                ));
            }
            _ => {}
        }
        let parent = self.handle.as_ref().filter(|_| !context.options.dry_run);
        if let Some(status) = existing {
            parent.map(|parent| rustix::fs::unlinkat(parent, name, AtFlags::empty())).transpose()?;
            context.done(&path, Action::Deleted, status.size);
        }
        let Some(parent) = parent else { return Ok(Some(Self::new(context, path, None, true))) };
        rustix::fs::mkdirat(parent, name, Mode::from_raw_mode(OWNER_ALL))?;
        let handle = parent.open_child(name)?;
        let status = Status::of(&handle)?;
        let mut directory = Self::new(context, path, Some(handle), true);
        directory.prepare(Some(metadata), claim, &status)?;
        Ok(Some(directory))
    }

    fn new(context: &'a Context<'a>, path: PathBuf, handle: Option<OpenDirectory>, is_new: bool) -> Self {
        let passes_on_acl = handle.as_ref().is_some_and(|handle| {
            Holder::Open(handle.as_fd()).get(DEFAULT_ACL).is_ok_and(|acl| acl.is_some())
        });
        Self {
            context,
            path,
            handle,
            is_new,
            passes_on_acl,
            finish: Finish::Nothing,
            _counted: Counted::new(context),
        }
    }

    /// Makes the directory writable, and decides what happens to it at the end.
    fn prepare(&mut self, metadata: Option<&Metadata>, claim: Claim, status: &Status) -> io::Result<()> {
        let Some(handle) = self.handle.as_ref().filter(|_| !self.context.options.dry_run) else {
            return Ok(());
        };
        if let Vacant(entry) = lock(&self.context.file_systems).entry(status.inode.device) {
            entry.insert(handle.as_fd().try_clone_to_owned()?);
        }
        let subject = Subject::Directory(handle.as_fd());
        if self.may_unlock(status) && status.mode & OWNER_ALL != OWNER_ALL {
            subject.chmod(status.mode | OWNER_ALL)?;
            self.finish = Finish::PutBackMode(status.mode);
        }
        if let Some(metadata) = metadata {
            // A second run leaves such a directory alone, so it must look right even if this one is killed.
            if claim == Claim::OnTheWay {
                // What fails here is tried again, and reported, at the end.
                let _ = subject.chown(Some(metadata.uid), metadata.gid);
                let _ = subject.chmod(metadata.mode | OWNER_ALL);
            }
            self.finish = Finish::Apply(metadata.clone());
        }
        Ok(())
    }

    /// Whether the mode of a directory binds us, and is ours to change.
    fn may_unlock(&self, status: &Status) -> bool {
        !self.context.is_root
            && !self.context.options.dry_run
            && status.uid == rustix::process::geteuid().as_raw()
    }

    /// What has this name now.
    pub fn existing(&self, name: &OsStr) -> io::Result<Option<Status>> {
        match self.handle.as_ref().filter(|_| !self.is_new).map(|handle| handle.status_of(name)) {
            Some(Err(error)) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            status => status.transpose(),
        }
    }

    /// The open directory, which every directory has outside a dry run.
    pub fn opened(&self) -> io::Result<&OpenDirectory> {
        self.handle.as_ref().ok_or_else(|| io::ErrorKind::NotFound.into())
    }
}

impl Drop for Directory<'_> {
    fn drop(&mut self) {
        let Some(handle) = &self.handle else { return };
        let subject = Subject::Directory(handle.as_fd());
        match &self.finish {
            Finish::Nothing => {}
            Finish::Apply(metadata) => {
                let is_right = || {
                    Status::of(handle)
                        .is_ok_and(|status| self.context.has_metadata(subject, &status, metadata))
                };
                if self.is_new || !is_right() {
                    self.context.apply(subject, &self.path, metadata, !self.is_new || self.passes_on_acl);
                }
            }
            Finish::PutBackMode(mode) => {
                subject.chmod(*mode).unwrap_or_else(|error| self.context.cannot_write(&self.path, error));
            }
        }
    }
}
