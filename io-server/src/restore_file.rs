//! The file `restores`, which a data folder gets once it has been found put back.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};

use async_trait::async_trait;

use crate::data_folder::replace_file;
use crate::membership::disk_count::RestoreCount;

pub(crate) struct RestoreFile {
    path: PathBuf,
    stored: AtomicU32,
}

impl RestoreFile {
    /// One that is damaged counts as none, which errs towards "put back".
    pub fn open(path: PathBuf) -> Self {
        let text = std::fs::read_to_string(&path).unwrap_or_default();
        let restores = text.lines().next().and_then(|line| line.parse().ok());
        let restores = restores.filter(|&restores| text == contents(restores));
        Self { path, stored: restores.unwrap_or(0).into() }
    }
}

/// Twice, so that a flipped bit cannot raise it.
fn contents(restores: u32) -> String {
    format!("{restores}\n{restores}\n")
}

#[async_trait]
impl RestoreCount for RestoreFile {
    fn get(&self) -> u32 {
        self.stored.load(Ordering::Relaxed)
    }

    async fn raise_to(&self, restores: u32) {
        let path = self.path.clone();
        let write = move || replace_file(&path, contents(restores).as_bytes());
        match tokio::task::spawn_blocking(write).await {
            Ok(Ok(())) => self.stored.store(restores, Ordering::Relaxed),
            Ok(Err(error)) => log::error!("cannot write {:?}: {error}", self.path),
            // The runtime is shutting down.
            Err(_) => {}
        }
    }
}
