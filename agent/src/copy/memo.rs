//! What the files and directories of the source became in the destination, so that each is read once.
//! The files are kept in the cache between runs.

use std::collections::HashMap;

use crate::format::Fault;
use crate::format::tree::{ChunkRef, Entry, Piece};
use crate::format::wire::{Decoder, Encode};
use crate::repository::Repository;
use crate::repository::cache::{Cache, Shelf};
use crate::write::ChunkSet;

/// Stands for the content of a file or a directory in the source.
pub type Content = [u8; 16];

pub fn content_of(entry: &Entry) -> Content {
    let mut bytes = Vec::new();
    Piece::encode_list(entry.pieces(), &mut bytes);
    for chunk in entry.tree().unwrap_or_default() {
        bytes.varint(chunk.len.into());
        bytes.extend(chunk.id.0);
    }
    let hash = blake3::hash(&bytes);
    std::array::from_fn(|at| hash.as_bytes()[at])
}

pub struct Memo {
    pub files: HashMap<Content, Box<[Piece]>>,
    pub trees: HashMap<Content, Box<[ChunkRef]>>,
    cache: Cache,
    /// Keys the checksum, so that a file about other repositories, or from another release, is not believed.
    key: [u8; 32],
}

impl Memo {
    /// [`Self::keep_only`] has to follow, before any of it is relied on.
    pub fn load(source: &Repository, destination: &Repository) -> Self {
        let pair = [source.config.id.0, destination.config.id.0];
        let key = destination.keyring().derive("coffer copy cache 1", pair.as_flattened()).into();
        let mut memo =
            Self { files: HashMap::new(), trees: HashMap::new(), cache: destination.cache.clone(), key };
        let stored = memo.cache.get(Shelf::Copies, &memo.name()).unwrap_or_default();
        if let Some((bytes, checksum)) = stored.split_last_chunk::<32>()
            && blake3::keyed_hash(&key, bytes) == *checksum
        {
            memo.files = decode(bytes).unwrap_or_default();
        }
        memo
    }

    fn name(&self) -> String {
        blake3::hash(&self.key).to_string()
    }

    /// Forgets the files that need a chunk outside `stored`, and every tree: a tree can outlast what is in it.
    pub fn keep_only(&mut self, stored: &ChunkSet) {
        self.trees.clear();
        self.files.retain(|_, pieces| {
            pieces.iter().filter_map(Piece::chunk).all(|chunk| stored.contains(&chunk.id))
        });
    }

    pub fn save(&self) {
        let mut bytes = Vec::new();
        for (content, pieces) in &self.files {
            bytes.extend(content);
            Piece::encode_list(pieces, &mut bytes);
        }
        bytes.extend(*blake3::keyed_hash(&self.key, &bytes).as_bytes());
        self.cache.put(Shelf::Copies, &self.name(), &bytes);
    }
}

fn decode(bytes: &[u8]) -> Result<HashMap<Content, Box<[Piece]>>, Fault> {
    let (mut decoder, mut files) = (Decoder(bytes), HashMap::new());
    while !decoder.is_empty() {
        files.insert(decoder.array()?, Piece::decode_list(&mut decoder)?.into());
    }
    Ok(files)
}
