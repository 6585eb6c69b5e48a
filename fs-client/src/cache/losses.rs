//! Why changes failed after their calls had returned, until a sync has reported it.

use std::collections::HashMap;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::FsError;

use crate::error::CallError;

/// A directory also has those of the files in it.
#[derive(Default)]
pub struct Losses(HashMap<Ino, CallError>);

impl Losses {
    pub fn record(&mut self, ino: Ino, error: &CallError) {
        self.0.entry(ino).or_insert(match error {
            CallError::Namespace(FsError::NoSpace)
            | CallError::Cluster(Error::NoSpace)
            | CallError::SessionLost
            | CallError::TimedOut
            | CallError::WritesDiscarded => error.clone(),
            _ => CallError::ChangeRefused,
        });
    }

    /// Has the next sync of `directory` report what a file that is now in it has lost.
    pub fn copy(&mut self, file: Ino, directory: Ino) {
        if let Some(error) = self.0.get(&file).cloned() {
            self.record(directory, &error);
        }
    }

    pub fn contains(&self, ino: Ino) -> bool {
        self.0.contains_key(&ino)
    }

    pub fn take(&mut self, ino: Ino) -> Option<CallError> {
        self.0.remove(&ino)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Ino, &CallError)> {
        self.0.iter().map(|(&ino, error)| (ino, error))
    }
}
