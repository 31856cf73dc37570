//! `--delete`. It never follows a symlink or enters another file system, and it spares what is excluded,
//! sockets (which no snapshot holds), and coffer's own directories.

use std::ffi::OsStr;
use std::io;

use rustix::fs::{AtFlags, FileType};
use rustix::io::Errno;

use super::directory::{Claim, Directory};
use super::pending::Slot;
use super::{Choice, Context};
use crate::format::tree::MAX_DEPTH;
use crate::monitor::Action;
use crate::system::Status;

/// Removes `name` with all below it. Returns whether it is gone.
pub fn remove(context: &Context, directory: &Directory, name: &OsStr) -> bool {
    try_remove(context, directory, name).unwrap_or_else(|error| {
        context.problem(
            &directory.path.join(name),
            &format!("cannot delete it: {}", crate::error::describe(error)),
        );
        false
    })
}

fn try_remove(context: &Context, directory: &Directory, name: &OsStr) -> io::Result<bool> {
    let Some(status) = directory.existing(name)? else { return Ok(true) };
    let (handle, path, is_directory) =
        (directory.opened()?, directory.path.join(name), status.kind == FileType::Directory);
    let is_spared = context.is_stopped()
        || context.choose(&path, is_directory, Choice::Selected) != Choice::Selected
        || status.kind == FileType::Socket
        || context.own_directories.contains(&status.inode)
        || is_directory
            && handle.open_child(name).is_ok_and(|inside| context.reader.repository.is_stored_in(inside))
        || is_directory
            && (status.inode.device != Status::of(handle)?.inode.device || handle.is_mount_point(name));
    if is_spared || is_directory && !empty(context, directory, name, &status)? {
        return Ok(false);
    }
    if !context.options.dry_run {
        rustix::fs::unlinkat(handle, name, if is_directory { AtFlags::REMOVEDIR } else { AtFlags::empty() })?;
    }
    context.done(&path, Action::Deleted, if is_directory { 0 } else { status.size });
    Ok(true)
}

/// Removes what is in the directory `name`. Returns whether all of it is gone.
fn empty(context: &Context, parent: &Directory, name: &OsStr, status: &Status) -> io::Result<bool> {
    if parent.path.components().count() > MAX_DEPTH {
        return Err(io::Error::other("it is nested too deeply"));
    }
    let Some(directory) = parent.child(name, &status.metadata(), Claim::OnTheWay)? else { return Ok(false) };
    let names = directory.opened()?.names()?;
    Ok(names.iter().filter(|(name, _)| !remove(context, &directory, name)).count() == 0)
}

/// Removes the directory that has the name of a finished file. Without `--delete`, only an empty one.
pub fn make_way(slot: &Slot) -> io::Result<()> {
    match rustix::fs::unlinkat(slot.directory.opened()?, &slot.name, AtFlags::REMOVEDIR) {
        Err(Errno::NOTEMPTY | Errno::EXIST)
            if slot.context.options.delete && remove(slot.context, &slot.directory, &slot.name) =>
        {
            Ok(())
        }
        Err(Errno::NOTEMPTY | Errno::EXIST) => Err(io::Error::other(
            "a directory that is not empty has its name; move that away, or pass --delete",
        )),
        outcome => Ok(outcome?),
    }
}
