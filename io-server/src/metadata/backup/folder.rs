//! The folder of a server's scheduled backups, and the limits on its size.

use std::fs;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use ringfs_common::util::units::format_size;
use ringfs_common::wire::backup::BackupFile;

use super::file::{DRAFT_PREFIX, Draft, Label, Reader};
use super::verify::verify;
use crate::metadata::disk::{numbered, space, sync_parent};
use crate::metadata::rows::Image;

/// Numbered, so that a clock that jumps cannot make a new one look like the oldest.
const PREFIX: &str = "namespace-";
/// Older backups go once all together take more than this part of the filesystem.
const MAX_SHARE: u64 = 20;

#[derive(Clone)]
pub struct BackupFolder {
    pub path: PathBuf,
    pub cluster_id: u64,
    pub keep: usize,
}

impl BackupFolder {
    fn files(&self) -> io::Result<Vec<(u64, PathBuf)>> {
        if self.path.try_exists()? { numbered(&self.path, PREFIX) } else { Ok(Vec::new()) }
    }

    pub fn newest(&self) -> Option<PathBuf> {
        Some(self.files().ok()?.pop()?.1)
    }

    /// Oldest first, and without those whose start cannot be read.
    pub fn list(&self) -> Vec<BackupFile> {
        let describe = |(_, path): (u64, PathBuf)| {
            let Label { made, .. } = Label::of(&Reader::open(&path).ok()?.next_page().ok()??)?;
            let bytes = fs::metadata(&path).ok()?.len();
            let path = std::path::absolute(path).ok()?.display().to_string();
            Some(BackupFile { path, made, bytes, is_current: false })
        };
        self.files().unwrap_or_default().into_iter().filter_map(describe).collect()
    }

    /// Fails if there is no room for another backup.
    pub fn prepare(&self) -> io::Result<()> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&self.path)?;
        sync_parent(&self.path)?;
        for (_, abandoned) in numbered(&self.path, DRAFT_PREFIX)? {
            fs::remove_file(abandoned)?;
        }
        check_room(&self.path, 0)
    }

    /// No backup is removed before the new one has been read back from the disk and verified.
    pub fn add(&self, image: &Image, label: &Label) -> io::Result<PathBuf> {
        let number = self.files()?.last().map_or(1, |(last, _)| last.saturating_add(1));
        let path = self.path.join(format!("{PREFIX}{number:06}"));
        let mut draft = Draft::create(&path, self.cluster_id)?;
        draft.add_image(image, label, |bytes| check_room(&self.path, bytes))?;
        verify(draft.flushed()?)?;
        draft.publish()?;
        self.prune(space(&self.path)?.0 / MAX_SHARE)?;
        Ok(path)
    }

    /// The newest always stays.
    fn prune(&self, max_bytes: u64) -> io::Result<()> {
        let mut bytes = 0;
        for (newer, (_, path)) in self.files()?.into_iter().rev().enumerate() {
            bytes += fs::metadata(&path)?.len();
            if newer >= self.keep || (newer > 0 && bytes > max_bytes) {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }
}

/// Leaves twice the block store's reserve, so a backup is never what makes a server full.
fn check_room(path: &Path, bytes: u64) -> io::Result<()> {
    let (total, free) = space(path)?;
    let floor = (total / 25).clamp((total / 2).min(64 << 20), 16 << 30);
    if free.saturating_sub(bytes) < floor {
        let message = format!("it would leave less than {} free on the disk", format_size(floor));
        return Err(io::Error::new(io::ErrorKind::StorageFull, message));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metadata::disk::SMALL_CACHE_BYTES;
    use crate::metadata::rows::Database;

    fn with_backups(path: &Path, keep: usize) -> BackupFolder {
        (1..=4).for_each(|n| fs::write(path.join(format!("{PREFIX}{n}")), [0; 100]).unwrap());
        BackupFolder { path: path.into(), cluster_id: 7, keep }
    }

    fn numbers(folder: &BackupFolder) -> Vec<u64> {
        folder.files().unwrap().into_iter().map(|(number, _)| number).collect()
    }

    #[test]
    fn the_oldest_go_by_count_and_by_size_and_the_newest_never() {
        let scratch = tempfile::tempdir().unwrap();
        let folder = with_backups(scratch.path(), 3);
        for (max_bytes, kept) in [(1000, &[2, 3, 4][..]), (250, &[3, 4]), (0, &[4])] {
            folder.prune(max_bytes).unwrap();
            assert_eq!(numbers(&folder), kept);
        }
        let error = check_room(scratch.path(), space(scratch.path()).unwrap().0).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
    }

    #[test]
    fn a_backup_that_fails_its_check_replaces_none() {
        let (scratch, elsewhere) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let folder = with_backups(scratch.path(), 1);
        let rootless = Database::create(&elsewhere.path().join("rows"), SMALL_CACHE_BYTES).unwrap();
        let label = Label { made: Default::default(), server: "s0".into() };
        assert_eq!(folder.add(&rootless, &label).unwrap_err().kind(), io::ErrorKind::InvalidData);
        assert_eq!(numbers(&folder), [1, 2, 3, 4]);
        assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 4);
    }
}
