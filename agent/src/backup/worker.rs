//! A worker chunks, hashes and compresses. It takes whole batches of small files; of a large file, the
//! worker that reads it hands segments to the others.

use std::collections::VecDeque;
use std::io;

use crossbeam_channel::{Receiver, Sender, TrySendError, bounded, select_biased, unbounded};

use super::Pass;
use super::item::Item;
use crate::format::pack::PackKind;
use crate::format::tree::Piece;
use crate::write::Packer;

pub struct Batch {
    pub items: Vec<Item>,
    pub reply: Sender<Vec<Item>>,
}

/// Some whole chunks of a large file.
struct Segment {
    destination: usize,
    buffer: Vec<u8>,
    lens: Vec<usize>,
    reply: Sender<Vec<Piece>>,
}

#[derive(Clone)]
pub struct Queues {
    batches: Receiver<Batch>,
    segments: Receiver<Segment>,
    offer: Sender<Segment>,
    spare_buffers: (Sender<Vec<u8>>, Receiver<Vec<u8>>),
}

impl Queues {
    pub fn new(batches: Receiver<Batch>, threads: usize) -> Self {
        let (offer, segments) = bounded(if threads == 1 { 0 } else { threads.min(8) });
        Self { batches, segments, offer, spare_buffers: unbounded() }
    }
}

pub fn work(pass: &Pass, queues: Queues) {
    let Queues { batches, segments, offer, spare_buffers } = queues;
    let packers = pass.writers.iter().map(|writer| writer.packer(PackKind::Data)).collect();
    let mut worker = Worker { packers, segments, offer: Some(offer), spare_buffers, lanes: Vec::new() };
    worker.lanes.resize_with(pass.writers.len(), Lane::default);
    loop {
        select_biased! {
            recv(worker.segments) -> segment => segment.into_iter().for_each(|segment| worker.store(segment)),
            recv(batches) -> batch => {
                let Ok(Batch { mut items, reply }) = batch else { break };
                for item in &mut items {
                    if let Item::File(file) = item {
                        super::read::read(pass, &mut worker, file);
                    }
                }
                let _ = reply.send(items);
            }
        }
    }
    // Help those that are still on a large file, until the last of them is done.
    worker.offer = None;
    while let Ok(segment) = worker.segments.recv() {
        worker.store(segment);
    }
}

/// The file that is being read, as one destination chunks it.
#[derive(Default)]
struct Lane {
    buffer: Vec<u8>,
    filled: usize,
    pieces: Vec<Piece>,
    /// What follows `pieces`, in order, and is still being worked on.
    awaited: VecDeque<Receiver<Vec<Piece>>>,
}

impl Lane {
    fn push(&mut self, pieces: impl Iterator<Item = Piece>) {
        if self.awaited.is_empty() {
            return self.pieces.extend(pieces);
        }
        let (reply, ticket) = bounded(1);
        let _ = reply.send(pieces.collect());
        self.awaited.push_back(ticket);
    }
}

pub struct Worker<'a> {
    packers: Vec<Packer<'a>>,
    lanes: Vec<Lane>,
    segments: Receiver<Segment>,
    offer: Option<Sender<Segment>>,
    spare_buffers: (Sender<Vec<u8>>, Receiver<Vec<u8>>),
}

impl Worker<'_> {
    /// Lets `read` add the next bytes of the current file, and returns how many it did.
    pub fn fill(&mut self, read: impl FnOnce(&mut [u8]) -> io::Result<usize>) -> io::Result<usize> {
        for (lane, packer) in self.lanes.iter_mut().zip(&self.packers) {
            let len = packer.writer().chunker.buffer_len();
            if lane.buffer.len() != len {
                lane.buffer = vec![0; len];
            }
        }
        let room = self.lanes.iter().map(|lane| lane.buffer.len() - lane.filled).min().unwrap_or(0);
        let Some((first, others)) = self.lanes.split_first_mut() else { return Ok(0) };
        let fresh = &mut first.buffer[first.filled..][..room];
        let len = read(fresh)?;
        others.iter_mut().for_each(|lane| lane.buffer[lane.filled..][..len].copy_from_slice(&fresh[..len]));
        for destination in 0..self.lanes.len() {
            let lane = &mut self.lanes[destination];
            lane.filled += len;
            if lane.filled == lane.buffer.len() {
                self.hand_over(destination);
            }
        }
        Ok(len)
    }

    /// Passes a full buffer on, or deals with it here when the others have enough to do.
    fn hand_over(&mut self, destination: usize) {
        let lane = &mut self.lanes[destination];
        let lens: Vec<_> =
            self.packers[destination].writer().chunker.split(&lane.buffer, false).map(<[u8]>::len).collect();
        let tail = &lane.buffer[lens.iter().sum()..];
        let spare = self.spare_buffers.1.try_recv().ok().filter(|spare| spare.len() == lane.buffer.len());
        let mut next = spare.unwrap_or_else(|| vec![0; lane.buffer.len()]);
        next[..tail.len()].copy_from_slice(tail);
        lane.filled = tail.len();
        while let Some(pieces) = lane.awaited.front().and_then(|ticket| ticket.try_recv().ok()) {
            lane.pieces.extend(pieces);
            lane.awaited.pop_front();
        }
        let (reply, ticket) = bounded(1);
        lane.awaited.push_back(ticket);
        let segment = Segment { destination, buffer: std::mem::replace(&mut lane.buffer, next), lens, reply };
        let declined = match &self.offer {
            Some(offer) => offer.try_send(segment).err().map(TrySendError::into_inner),
            None => Some(segment),
        };
        declined.into_iter().for_each(|segment| self.store(segment));
    }

    fn store(&mut self, Segment { destination, buffer, lens, reply }: Segment) {
        let mut rest = &buffer[..];
        let chunks = lens.into_iter().filter_map(|len| rest.split_off(..len));
        let _ = reply.send(chunks.map(|chunk| Piece::Chunk(self.packers[destination].add(chunk))).collect());
        let _ = self.spare_buffers.0.send(buffer);
    }

    /// Ends the current stretch of data, and adds a hole of `len` bytes if that is not zero.
    pub fn hole(&mut self, len: u64) {
        for (lane, packer) in self.lanes.iter_mut().zip(&mut self.packers) {
            let (buffer, filled) = (std::mem::take(&mut lane.buffer), std::mem::take(&mut lane.filled));
            let chunks = packer
                .writer()
                .chunker
                .split(&buffer[..filled], true)
                .map(|chunk| Piece::Chunk(packer.add(chunk)));
            lane.push(chunks.chain((len > 0).then_some(Piece::Hole(len))));
            lane.buffer = buffer;
        }
    }

    /// Ends the current file. Returns its content for each destination.
    pub fn finish_file(&mut self) -> io::Result<Vec<Vec<Piece>>> {
        self.hole(0);
        let (mut contents, mut is_whole) = (Vec::with_capacity(self.lanes.len()), true);
        for destination in 0..self.lanes.len() {
            while let Some(ticket) = self.lanes[destination].awaited.pop_front() {
                let pieces = loop {
                    select_biased! {
                        recv(ticket) -> pieces => break pieces,
                        recv(self.segments) -> segment => segment.into_iter().for_each(|segment| self.store(segment)),
                    }
                };
                is_whole &= pieces.map(|pieces| self.lanes[destination].pieces.extend(pieces)).is_ok();
            }
            let mut pieces = std::mem::take(&mut self.lanes[destination].pieces);
            // A file that is cut while it is read can show one hole as two.
            pieces.dedup_by(|next, kept| match (next, kept) {
                (Piece::Hole(next), Piece::Hole(kept)) => {
                    *kept += *next;
                    true
                }
                _ => false,
            });
            contents.push(pieces);
        }
        if is_whole { Ok(contents) } else { Err(io::Error::other("a worker ended in an internal error")) }
    }
}
