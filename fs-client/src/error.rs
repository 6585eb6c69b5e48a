//! Why a call on the filesystem failed, and the one place where that becomes an errno.

use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::FsError;

pub type Result<T> = std::result::Result<T, CallError>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    #[error(transparent)]
    Namespace(#[from] FsError),
    #[error(transparent)]
    Cluster(#[from] Error),
    #[error("the servers did not answer in time")]
    TimedOut,
    #[error("a signal ended the wait")]
    Interrupted,
    #[error("this client was cut off for so long that its session expired")]
    SessionLost,
    #[error("the leader refused a change that the program had been told was made")]
    ChangeRefused,
    #[error("changes that were not yet published have been discarded")]
    WritesDiscarded,
    #[error("another client changed the name during the call")]
    Renamed,
    #[error("the descriptor is not open")]
    BadHandle,
    #[error("not supported")]
    Unsupported,
    #[error("nothing of that kind lies past the offset")]
    PastEnd,
    #[error("the work goes on; ask again")]
    InProgress,
    #[error("the lock's holder waits for one of the caller's")]
    Deadlock,
    #[error("the client is stopping")]
    Stopping,
    #[error("no such ioctl")]
    UnknownIoctl,
}

impl CallError {
    pub fn errno(&self) -> i32 {
        match self {
            Self::Namespace(error) => namespace_errno(*error),
            Self::Cluster(Error::NoSpace) => libc::ENOSPC,
            Self::Cluster(Error::Forbidden | Error::Untrusted) => libc::EACCES,
            Self::Cluster(Error::Refused(_)) => libc::EINVAL,
            Self::Cluster(_)
            | Self::TimedOut
            | Self::SessionLost
            | Self::ChangeRefused
            | Self::WritesDiscarded => libc::EIO,
            Self::Interrupted => libc::EINTR,
            // The kernel answers this by walking the path again.
            Self::Renamed => libc::ESTALE,
            Self::BadHandle => libc::EBADF,
            Self::Unsupported => libc::EOPNOTSUPP,
            Self::InProgress => libc::EINPROGRESS,
            Self::Deadlock => libc::EDEADLK,
            Self::Stopping => libc::ENOTCONN,
            Self::UnknownIoctl => libc::ENOTTY,
            Self::PastEnd => libc::ENXIO,
        }
    }
}

fn namespace_errno(error: FsError) -> i32 {
    match error {
        FsError::NotFound => libc::ENOENT,
        FsError::Stale => libc::ESTALE,
        FsError::Exists => libc::EEXIST,
        FsError::NotDirectory => libc::ENOTDIR,
        FsError::IsDirectory => libc::EISDIR,
        FsError::NotEmpty => libc::ENOTEMPTY,
        FsError::Invalid => libc::EINVAL,
        FsError::NameTooLong => libc::ENAMETOOLONG,
        FsError::TooManyLinks => libc::EMLINK,
        FsError::FileTooLarge => libc::EFBIG,
        FsError::NotPermitted => libc::EPERM,
        FsError::AccessDenied => libc::EACCES,
        FsError::ReadOnly => libc::EROFS,
        FsError::NoAttribute => libc::ENODATA,
        FsError::AttributeTooLarge => libc::E2BIG,
        FsError::NoSpace => libc::ENOSPC,
        FsError::Locked => libc::EAGAIN,
        FsError::TooManyLocks => libc::ENOLCK,
        FsError::OldGeneration => libc::EIO,
        FsError::Busy(_) => libc::EBUSY,
    }
}
