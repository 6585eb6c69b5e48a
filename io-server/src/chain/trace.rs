//! The tokens by which debug logs can be searched: `write=SESSION:SEQUENCE` and `block=INO:INDEX`.

use std::fmt;

use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::block::{Forward, WriteBlock, WriteId};

#[derive(Clone, Copy)]
pub(crate) struct TraceId {
    key: BlockKey,
    write: Option<WriteId>,
}

impl TraceId {
    pub fn of_block(key: BlockKey) -> Self {
        Self { key, write: None }
    }

    pub fn of_write(write: &WriteBlock) -> Self {
        Self { key: write.key, write: Some(write.id) }
    }

    /// Names the block's latest write, also where a truncate or a repair sends the forward.
    pub fn of_forward(forward: &Forward) -> Self {
        let write = forward.to.as_ref().and_then(|state| state.writers.first().copied());
        Self { key: forward.key, write }
    }
}

impl fmt::Display for TraceId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(WriteId { session, sequence }) = self.write {
            write!(formatter, "write={}:{} ", session.0, sequence.0)?;
        }
        write!(formatter, "block={}:{}", self.key.ino.0, self.key.index.0)
    }
}
