//! Upkeep under faults: crashes, races, damage and hostile clients, on the real code over a store in memory.

mod crashes;
mod damage;
mod hostile;
mod interleavings;
mod pruning;
pub mod scene;
mod scheduler;
