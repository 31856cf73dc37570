//! The named sources, checked and arranged as a tree below `/`, so that those that overlap are saved once.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Mutex;

use super::{Options, Source, StreamSlot};
use crate::error::{Error, Result, describe};
use crate::format::snapshot::MAX_LABELS;
use crate::format::tree::is_valid_name;
use crate::monitor::{Event, Monitor};

/// Leaves room in a snapshot for all else.
const MAX_PATH_BYTES: u64 = 60 << 20;

/// A path in the snapshot that is a source, or leads to one.
#[derive(Default)]
pub struct Planned {
    pub origin: Option<Origin>,
    pub children: BTreeMap<Vec<u8>, Planned>,
}

pub enum Origin {
    /// The real path, with no symlink in it.
    Disk(PathBuf),
    Stream,
}

pub struct Sources {
    pub root: Planned,
    pub stream: Option<StreamSlot>,
    /// Each source's path in the snapshot, and whether it is empty.
    recorded: BTreeMap<PathBuf, bool>,
}

impl Sources {
    pub fn resolve(source: Source, options: &Options, monitor: &Monitor) -> Result<Self> {
        let mut sources = Self { root: Planned::default(), stream: None, recorded: BTreeMap::new() };
        match (source, &options.as_path) {
            (Source::Stream { name, reader }, _) => {
                if name.file_name().is_none() {
                    return Err(Error::Usage(format!("{:?} is not a file name", name.display().to_string())));
                }
                sources.add(&Path::new("/").join(name), Origin::Stream, false)?;
                sources.stream = Some(Mutex::new(Some(reader)));
            }
            (Source::Paths(paths), _) if !(1..=MAX_LABELS).contains(&paths.len()) => {
                return Err(Error::Usage(format!("a backup needs from 1 to {MAX_LABELS} paths to save")));
            }
            (Source::Paths(paths), Some(recorded)) => {
                if paths.len() > 1 || !recorded.is_absolute() {
                    return Err(Error::Usage(
                        "--as-path takes an absolute path, and goes with exactly one source".to_owned(),
                    ));
                }
                sources.add_from_disk(recorded, &paths[0], options)?;
            }
            (Source::Paths(paths), None) => {
                for path in without_nested_symlinks(&paths, monitor)? {
                    sources.add_from_disk(&path, &path, options)?;
                }
            }
        }
        // Each path is in the snapshot itself, with a mark. It is better to say so now than after the upload.
        if sources.paths().map(|path| path.as_os_str().len() as u64 + 20).sum::<u64>() > MAX_PATH_BYTES {
            return Err(Error::Usage(
                "the list of paths is too long for one snapshot; name their directories".into(),
            ));
        }
        sources.warn_of_nodes(monitor);
        Ok(sources)
    }

    /// Whoever names a disk, or only a pipe, most likely wants what is in it.
    fn warn_of_nodes(&self, monitor: &Monitor) {
        let mut pending = vec![&self.root];
        while let Some(Planned { origin, children }) = pending.pop() {
            pending.extend(children.values());
            if let Some(Origin::Disk(real)) = origin
                && let Ok(kind) = real.metadata().map(|metadata| metadata.file_type())
                && (kind.is_block_device() || self.recorded.len() == 1 && !kind.is_dir() && !kind.is_file())
            {
                let path = real.display();
                let text = format!(
                    "{path} is no file, and its contents are not saved; for those, pass it to --stdin"
                );
                monitor.report(Event::Warning(&text));
            }
        }
    }

    fn add_from_disk(&mut self, recorded: &Path, path: &Path, options: &Options) -> Result<()> {
        let real = path.canonicalize().map_err(|error| missing(path, error))?;
        let metadata = real.metadata().map_err(|error| missing(path, error))?;
        let mut own = options.selection.own_directories.iter().filter_map(|own| own.canonicalize().ok());
        if own.any(|own| real.starts_with(own)) {
            return Err(Error::Usage(format!(
                "{} is part of the repository or the cache; nothing was backed up",
                path.display()
            )));
        }
        if recorded.parent().is_none() && !metadata.is_dir() {
            return Err(Error::Usage("only a directory can be recorded as /".to_owned()));
        }
        let empty = match metadata.is_dir() {
            true => real.read_dir().is_ok_and(|mut entries| entries.next().is_none()),
            false => metadata.is_file() && metadata.len() == 0,
        };
        self.add(recorded, Origin::Disk(real), empty)
    }

    fn add(&mut self, recorded: &Path, origin: Origin, empty: bool) -> Result<()> {
        let mut node = &mut self.root;
        for name in recorded.components().skip(1).map(|component| component.as_os_str().as_bytes()) {
            if !is_valid_name(name) || recorded.as_os_str().len() > 4096 {
                return Err(Error::Usage(format!("{} cannot be a path in a snapshot", recorded.display())));
            }
            node = node.children.entry(name.to_vec()).or_default();
        }
        node.origin = Some(origin);
        self.recorded.insert(recorded.components().collect(), empty);
        Ok(())
    }

    pub fn is_stream(&self) -> bool {
        self.stream.is_some()
    }

    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.recorded.keys().map(PathBuf::as_path)
    }

    pub fn emptiness(&self) -> impl Iterator<Item = (&Path, bool)> {
        self.recorded.iter().map(|(path, &empty)| (path.as_path(), empty))
    }
}

pub fn missing(path: &Path, error: io::Error) -> Error {
    Error::Failed(format!("cannot back up {}: {}; nothing was backed up", path.display(), describe(error)))
}

/// The absolute form of `path`. Symlinks stay as the user wrote them, except before a `..`, whose meaning
/// depends on them.
fn absolute(path: &Path) -> io::Result<PathBuf> {
    let mut clean = PathBuf::new();
    for component in std::path::absolute(path)?.components() {
        clean.push(component);
        if component == Component::ParentDir {
            clean = clean.canonicalize()?;
        }
    }
    Ok(clean)
}

/// A symlink below one source is saved as a symlink. Another source that is reached through it cannot have
/// the same place in the snapshot, so it is recorded under its real path.
fn without_nested_symlinks(paths: &[PathBuf], monitor: &Monitor) -> Result<BTreeSet<PathBuf>> {
    let mut paths = paths
        .iter()
        .map(|path| absolute(path).map_err(|error| missing(path, error)))
        .collect::<Result<BTreeSet<_>>>()?;
    loop {
        let crosses_symlink = |path: &&PathBuf| {
            let outermost = path.ancestors().skip(1).filter(|outer| paths.contains(*outer)).last();
            outermost
                .is_some_and(|outer| path.ancestors().take_while(|&step| step != outer).any(Path::is_symlink))
        };
        let nested: Vec<_> = paths.iter().filter(crosses_symlink).cloned().collect();
        if nested.is_empty() {
            return Ok(paths);
        }
        for path in nested {
            let real = path.canonicalize().map_err(|error| missing(&path, error))?;
            let text = format!(
                "{} lies behind a symlink in another source, and is saved as {}",
                path.display(),
                real.display()
            );
            monitor.report(Event::Notice(&text));
            paths.remove(&path);
            paths.insert(real);
        }
    }
}
