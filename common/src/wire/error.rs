//! Why a call fails.

use serde::{Deserialize, Serialize};

use super::method::PROTOCOL_VERSION;
use crate::cluster::ids::{Epoch, ServerId};
use crate::cluster::map::Refusal;

/// Why a call failed. Failures of a namespace operation itself are [`namespace::FsError`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Error {
    #[error("the server cannot be reached")]
    Unreachable,
    #[error("the certificate was refused: it is from another cluster, expired or revoked")]
    Untrusted,
    /// Also the answer, given without sending, to a call that the peer's version lacks.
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
    /// The chain has no such block. A client that then finds it to be a hole goes on.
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
