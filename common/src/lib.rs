//! What the agent and the server share: the stages of the chain, the protocol and the stores.

pub mod cancel;
pub mod compression;
pub mod crypto;
pub mod escape;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
pub mod protocol;
pub mod store;
pub mod stream;
