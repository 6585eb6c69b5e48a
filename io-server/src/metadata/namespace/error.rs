//! How an operation or a query fails.

use std::io;

use ringfs_common::wire::namespace::{FsError, FsResult};

/// Why an operation or a query has no result.
#[derive(Debug)]
pub enum OpError {
    Refused(FsError),
    Disk(io::Error),
}

impl From<FsError> for OpError {
    fn from(error: FsError) -> Self {
        Self::Refused(error)
    }
}

impl From<io::Error> for OpError {
    fn from(error: io::Error) -> Self {
        Self::Disk(error)
    }
}

pub type OpResult<T> = Result<T, OpError>;

/// Tells what the client is to hear from what must stop the server.
pub fn split_disk_error<T>(attempt: OpResult<T>) -> io::Result<FsResult<T>> {
    match attempt {
        Ok(value) => Ok(Ok(value)),
        Err(OpError::Refused(error)) => Ok(Err(error)),
        Err(OpError::Disk(error)) => Err(error),
    }
}

pub(super) fn require(condition: bool, error: FsError) -> OpResult<()> {
    if condition { Ok(()) } else { Err(error.into()) }
}
