//! The relay: a pipe in both directions between two agents. Each end holds one long reply open, which
//! brings it frames, and uploads its own bytes in pieces, so that a proxy that buffers uploads does no harm.

use std::time::Duration;

/// The most that one upload may hold.
pub const MAX_UPLOAD: usize = 8 << 20;
/// The most that one frame may hold.
pub const MAX_FRAME: usize = 1 << 20;
/// On the upload after which an end has no more to say.
pub const LAST_HEADER: &str = "coffer-last";
/// An end with nothing to say uploads nothing this often, to show that it is there.
pub const PING: Duration = Duration::from_secs(10);
/// A frame's kind, and the length of what follows as 32 bits, big-endian.
pub(crate) const HEAD_LEN: usize = 5;

/// One of the two agents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// Opens the transfer, and waits.
    Sender,
    /// Joins it.
    Receiver,
}

impl End {
    /// Its name in a route.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Sender => "sender",
            Self::Receiver => "receiver",
        }
    }

    /// The opposite end.
    pub fn peer(self) -> Self {
        match self {
            Self::Sender => Self::Receiver,
            Self::Receiver => Self::Sender,
        }
    }
}

/// The kinds of frame. An agent skips any other.
pub mod frame {
    /// Bytes from the peer.
    pub const DATA: u8 = b'D';
    /// The peer is there.
    pub const JOINED: u8 = b'J';
    /// The peer has no more to say.
    pub const LAST: u8 = b'L';
    /// Nothing has happened for a second.
    pub const IDLE: u8 = b'I';
    /// The transfer is over. It holds the reason, for people.
    pub const CLOSED: u8 = b'C';
}
