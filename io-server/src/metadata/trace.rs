//! Debug lines by which a batch can be followed: search the logs for `batch=SESSION:SEQUENCE`.

use std::fmt;

use log::{Level, debug, log_enabled};
use ringfs_common::cluster::ids::{Sequence, SessionId};
use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::{FsResult, Operation, Outcome, Submit};
use ringfs_common::wire::rpc::decode;

#[derive(Clone, Copy)]
pub struct BatchId(SessionId, Sequence);

impl fmt::Display for BatchId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "batch={}:{}", self.0.0, self.1.0)
    }
}

impl BatchId {
    pub fn of(batch: &Submit) -> Self {
        Self(batch.session, batch.sequence)
    }
}

pub fn batch_arrived(batch: &Submit) {
    if !log_enabled!(Level::Debug) {
        return;
    }
    let id = BatchId::of(batch);
    debug!("{id} arrived at the leader with {} operation(s)", batch.operations.len());
    for (index, timed) in batch.operations.iter().enumerate() {
        match &timed.operation {
            // The value is a user's data, and may be long.
            Operation::SetXattr { ino, name, .. } => {
                debug!("{id} operation {index}: SetXattr {{ ino: {ino:?}, name: {name:?}, .. }}");
            }
            operation => debug!("{id} operation {index}: {operation:?}"),
        }
    }
}

/// `reply` is encoded, as the client is to get it.
pub fn batch_ended(id: BatchId, reply: Result<&[u8], &Error>) {
    if !log_enabled!(Level::Debug) {
        return;
    }
    let outcomes = reply.map_err(Error::clone).and_then(|reply| decode(reply)?);
    let outcomes: Vec<FsResult<Outcome>> = match outcomes {
        Ok(outcomes) => outcomes,
        Err(error) => return debug!("{id} failed at the leader: {error}"),
    };
    debug!("{id} is committed");
    for (index, outcome) in outcomes.iter().enumerate() {
        match outcome {
            Ok(Outcome::Attrs(attrs)) => {
                let inos: Vec<_> = attrs.iter().map(|attr| attr.ino.0).collect();
                debug!("{id} outcome {index}: done, for inodes {inos:?}");
            }
            Ok(Outcome::Inodes(range)) => debug!("{id} outcome {index}: reserved inodes {range:?}"),
            Err(error) => debug!("{id} outcome {index}: {error:?}"),
        }
    }
}

/// Logs a query, and hands it back.
pub fn query<C: fmt::Debug>(call: C) -> C {
    debug!("query at the leader: {call:?}");
    call
}
