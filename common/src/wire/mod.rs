//! Every message. Variant and field order is the wire format: append, never reorder.

pub mod block;
pub mod cluster;
pub mod demand;
#[doc(hidden)]
pub mod exercise;
pub mod inode;
mod method;
pub mod namespace;
pub mod scrub;

use serde::{Deserialize, Serialize};

pub use self::method::Method;
use crate::ids::{Epoch, ServerId};
use crate::map::Refusal;

/// Named in the handshake; a peer with another is refused.
pub const PROTOCOL_VERSION: u32 = 1;

/// Why a call failed. Failures of a namespace operation itself are [`namespace::FsError`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Error {
    #[error("the server cannot be reached")]
    Unreachable,
    #[error("the certificate was refused: it is from another cluster, expired or revoked")]
    Untrusted,
    #[error("the peer speaks protocol version {0}, and this build speaks {PROTOCOL_VERSION}")]
    UnknownProtocol(u32),
    #[error("this credential's role may not make that call")]
    Forbidden,
    #[error("the message is malformed or too large")]
    Malformed,
    #[error("the server is not the leader")]
    NotLeader { hint: Option<ServerId> },
    #[error("the server is not ready; try again")]
    NotReady,
    #[error("the chain has changed; the server's map has epoch {0}")]
    WrongEpoch(Epoch),
    #[error("the file was truncated after this write was made")]
    OldGeneration,
    #[error("a disk is full")]
    NoSpace,
    #[error("the copy fails its checksum")]
    Damaged,
    #[error("every copy of the block is gone")]
    Lost,
    #[error("the disk has failed")]
    DiskFailed,
    #[error("the session has expired")]
    SessionExpired,
    #[error(transparent)]
    Refused(Refusal),
}

impl Error {
    /// Whether the same call may succeed later, or at another server.
    pub fn is_transient(&self) -> bool {
        matches!(
            self,
            Self::Unreachable
                | Self::NotLeader { .. }
                | Self::NotReady
                | Self::WrongEpoch(_)
                | Self::DiskFailed
        )
    }
}

/// Ties each request type to the method of the same name and to its reply type.
#[macro_export]
macro_rules! calls {
    ($($request:ident => $reply:ty;)*) => {$(
        impl $crate::rpc::Call for $request {
            const METHOD: $crate::wire::Method = $crate::wire::Method::$request;
            type Reply = $reply;
        }
    )*};
}
