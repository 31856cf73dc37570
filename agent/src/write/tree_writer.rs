//! Stores directories as they are walked. A large one is stored as it grows, never held whole.

use super::{Blob, Packer, Writer};
use crate::format::pack::PackKind;
use crate::format::tree::{ChunkRef, Entry};
use crate::format::wire::Encode;

pub struct TreeWriter<'a> {
    packer: Packer<'a>,
    open: Vec<Blob>,
    entry: Vec<u8>,
    counted: Vec<u8>,
}

impl<'a> TreeWriter<'a> {
    pub fn new(writer: &'a Writer) -> Self {
        Self {
            packer: writer.packer(PackKind::Tree),
            open: Vec::new(),
            entry: Vec::new(),
            counted: Vec::new(),
        }
    }

    pub fn begin_directory(&mut self) {
        self.open.push(Blob::default());
    }

    /// Adds to the innermost open directory. Entries have to come sorted by name.
    pub fn add(&mut self, entry: &Entry) {
        self.entry.clear();
        self.counted.clear();
        entry.encode(&mut self.entry);
        self.counted.counted(&self.entry);
        self.open.last_mut().expect("a directory is open").write(&mut self.packer, &self.counted);
    }

    /// Closes the innermost directory, and returns its tree.
    pub fn end_directory(&mut self) -> Vec<ChunkRef> {
        self.open.pop().expect("a directory is open").finish(&mut self.packer)
    }
}
