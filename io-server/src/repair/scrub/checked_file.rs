//! A small file that is replaced whole: a line that names its format, a checksum, and one value.

#[cfg(test)]
mod golden;

use std::io;
use std::path::Path;

use ringfs_common::wire::rpc::{decode, encode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::data_folder::replace_file;
use crate::store::page_sum;

pub(super) trait CheckedFile: Serialize + DeserializeOwned + Send + 'static {
    const HEADER: &[u8];

    /// `None` if there is no such file.
    fn load(path: &Path) -> io::Result<Option<Self>> {
        let bytes = match std::fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            bytes => bytes?,
        };
        let parts = bytes.strip_prefix(Self::HEADER).and_then(<[u8]>::split_first_chunk);
        let sound = parts.filter(|(sum, body)| page_sum(body).0.to_le_bytes() == **sum);
        let value = sound.and_then(|(_, body)| decode(body).ok());
        value.map(Some).ok_or_else(|| io::Error::other("it is damaged, or of another version"))
    }

    fn save(&self, path: &Path) -> io::Result<()> {
        let body = encode(self);
        replace_file(path, &[Self::HEADER, &page_sum(&body).0.to_le_bytes(), &body].concat())
    }
}

/// Tells whether it was saved.
pub(super) async fn save_in_background(value: impl CheckedFile, path: &Path) -> bool {
    let owned = path.to_owned();
    let saved = tokio::task::spawn_blocking(move || value.save(&owned)).await;
    if let Ok(Err(error)) = &saved {
        log::error!("cannot save {path:?}: {error}");
    }
    matches!(saved, Ok(Ok(())))
}
