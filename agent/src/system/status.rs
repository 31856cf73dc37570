//! `stat`, with the same types on every architecture.

use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::{FileType, Stat};

use crate::format::tree::{Metadata, Node, Time};

/// Identifies a file on this machine while it exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Inode {
    pub device: u64,
    pub number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    pub kind: FileType,
    pub inode: Inode,
    pub links: u64,
    /// The twelve permission bits.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    /// Bytes taken on disk.
    pub allocated: u64,
    pub mtime: Time,
    pub ctime: Time,
    special_device: u64,
}

impl From<Stat> for Status {
    #[allow(clippy::unnecessary_cast, reason = "the fields' types differ between architectures")]
    fn from(stat: Stat) -> Self {
        // A network file system can report nanoseconds that no tree may hold.
        let time =
            |seconds, nanoseconds: u64| Time { seconds, nanoseconds: nanoseconds.min(999_999_999) as u32 };
        Self {
            kind: FileType::from_raw_mode(stat.st_mode),
            inode: Inode { device: stat.st_dev as u64, number: stat.st_ino as u64 },
            links: stat.st_nlink as u64,
            mode: stat.st_mode & 0o7777,
            uid: stat.st_uid,
            gid: stat.st_gid,
            size: stat.st_size as u64,
            allocated: (stat.st_blocks as u64).saturating_mul(512),
            mtime: time(stat.st_mtime as i64, stat.st_mtime_nsec as u64),
            ctime: time(stat.st_ctime as i64, stat.st_ctime_nsec as u64),
            special_device: stat.st_rdev as u64,
        }
    }
}

impl Status {
    pub fn of(file: impl AsFd) -> io::Result<Self> {
        Ok(rustix::fs::fstat(file)?.into())
    }

    /// Follows symlinks.
    pub fn at(path: &Path) -> io::Result<Self> {
        Ok(rustix::fs::stat(path)?.into())
    }

    /// A private file of this user's, for data that comes from no file.
    pub fn of_stream(time: jiff::Timestamp) -> Self {
        Self {
            kind: FileType::RegularFile,
            inode: Inode { device: 0, number: 0 },
            links: 1,
            mode: 0o600,
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            size: 0,
            allocated: 0,
            mtime: time.into(),
            ctime: time.into(),
            special_device: 0,
        }
    }

    /// Without the owners' names and the extended attributes.
    pub fn metadata(&self) -> Metadata {
        Metadata { mode: self.mode, uid: self.uid, gid: self.gid, mtime: self.mtime, ..Metadata::default() }
    }

    /// The node of a FIFO or a device.
    pub fn special_node(&self) -> Option<Node> {
        let (major, minor) = (rustix::fs::major(self.special_device), rustix::fs::minor(self.special_device));
        match self.kind {
            FileType::Fifo => Some(Node::Fifo),
            FileType::CharacterDevice => Some(Node::CharDevice { major, minor }),
            FileType::BlockDevice => Some(Node::BlockDevice { major, minor }),
            _ => None,
        }
    }
}
