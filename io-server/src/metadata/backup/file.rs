//! A backup's file: a header, then checksummed pages of rows.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, PosixFadviseAdvice, RenameFlags, posix_fadvise, renameat2};
use ringfs_common::wire::inode::Timestamp;
use ringfs_common::wire::rpc::{MAX_PAYLOAD_BYTES, decode, encode};
use serde::{Deserialize, Serialize};

use crate::metadata::disk::{Format, checksum, damaged, sync_parent};
use crate::metadata::rows::{Image, Row};

const FORMAT: Format = Format { name: "metadata backup", magic: *b"ringfsBK", version: 1 };
pub const DRAFT_PREFIX: &str = ".ringfs-backup-";
/// It sorts before every table of the namespace.
const LABEL_KEY: &[u8] = b"B";

/// A backup's first row. 0.1.0 writes none, and restores it as a row that nothing reads.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub made: Timestamp,
    /// Whose copy of the namespace it is.
    pub server: String,
}

impl Label {
    pub fn before(&self, first_page: &[Row]) -> Vec<Row> {
        [&[(Bytes::from_static(LABEL_KEY), encode(self))], without_label(first_page)].concat()
    }

    pub(super) fn of(page: &[Row]) -> Option<Self> {
        decode(&page.first().filter(|(key, _)| key == LABEL_KEY)?.1).ok()
    }
}

pub fn without_label(page: &[Row]) -> &[Row] {
    &page[usize::from(page.first().is_some_and(|(key, _)| key == LABEL_KEY))..]
}

/// A backup that is being written, under a name of its own. Dropping it removes it.
pub struct Draft {
    file: File,
    path: PathBuf,
    target: PathBuf,
    /// Of the last page.
    sum: [u8; 4],
}

impl Draft {
    pub fn create(target: &Path, cluster_id: u64) -> io::Result<Self> {
        let path = target.with_file_name(format!("{DRAFT_PREFIX}{}", rand::random::<u64>()));
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        let mut draft = Self { file, path, target: target.into(), sum: [0; 4] };
        draft.file.write_all(&[&FORMAT.header()[..], &cluster_id.to_le_bytes()].concat())?;
        Ok(draft)
    }

    pub fn add_page(&mut self, page: &[u8]) -> io::Result<()> {
        // Each checksum covers the one before, so that no page can go missing unnoticed.
        self.sum = checksum(&[&self.sum, page]);
        self.file.write_all(&[&(page.len() as u32).to_le_bytes(), &self.sum, page].concat())
    }

    /// Writes all of `image`. `check` sees the length of each page first, and may end the work.
    pub fn add_image(
        &mut self,
        image: &Image,
        label: &Label,
        mut check: impl FnMut(u64) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut rows = label.before(&image.chunk_after(&[])?);
        loop {
            let page = encode(&rows);
            check(page.len() as u64)?;
            self.add_page(&page)?;
            // One flush of it all would hold up those of the log and of the blocks.
            self.file.sync_data()?;
            let Some((last, _)) = rows.last() else { return Ok(()) };
            rows = image.chunk_after(last)?;
        }
    }

    /// Its path, from which a reader now gets what the disk holds.
    pub fn flushed(&self) -> io::Result<&Path> {
        self.file.sync_all()?;
        let _ = posix_fadvise(&self.file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        Ok(&self.path)
    }

    /// Gives it its name and returns its length, or fails with `AlreadyExists`.
    pub fn publish(self) -> io::Result<u64> {
        self.file.sync_all()?;
        let flags = RenameFlags::RENAME_NOREPLACE;
        match renameat2(AT_FDCWD, &self.path, AT_FDCWD, &self.target, flags) {
            // As on NFS. A link replaces nothing either.
            Err(Errno::EINVAL | Errno::ENOSYS) => fs::hard_link(&self.path, &self.target)?,
            result => result?,
        }
        sync_parent(&self.target)?;
        Ok(self.file.metadata()?.len())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

pub struct Reader {
    file: File,
    pub cluster_id: u64,
    /// Of the last page.
    sum: [u8; 4],
}

impl Reader {
    pub fn open(path: &Path) -> io::Result<Self> {
        let mut reader = Self { file: File::open(path)?, cluster_id: 0, sum: [0; 4] };
        let start = reader.take(FORMAT.header().len() + size_of::<u64>())?;
        let id =
            FORMAT.check(&start)?.try_into().map_err(|_| damaged("the backup is cut short"))?;
        reader.cluster_id = u64::from_le_bytes(id);
        Ok(reader)
    }

    fn take(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        (&mut self.file).take(length as u64).read_to_end(&mut bytes).map(|_| bytes)
    }

    /// `None` at the end of a whole backup.
    pub fn next_page(&mut self) -> io::Result<Option<Vec<Row>>> {
        let [l0, l1, l2, l3, stored @ ..] =
            <[u8; 8]>::try_from(self.take(8)?).map_err(|_| damaged("the backup is cut short"))?;
        let page =
            self.take(MAX_PAYLOAD_BYTES.min(u32::from_le_bytes([l0, l1, l2, l3]) as usize))?;
        self.sum = checksum(&[&self.sum, &page]);
        let rows = decode::<Vec<Row>>(&page).ok().filter(|_| self.sum == stored);
        let rows = rows.ok_or_else(|| damaged("the backup is cut short, or fails its checksum"))?;
        Ok(Some(rows).filter(|rows| !rows.is_empty()))
    }
}

/// Passes each page to `visit`, and fails unless the file is a whole backup of this cluster.
pub fn read(
    path: &Path,
    cluster_id: u64,
    mut visit: impl FnMut(&[Row]) -> io::Result<()>,
) -> io::Result<()> {
    let mut reader = Reader::open(path)?;
    if reader.cluster_id != cluster_id {
        return Err(io::Error::other("the backup is of another cluster"));
    }
    while let Some(rows) = reader.next_page()? {
        visit(&rows)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_appears_meanwhile_is_not_replaced() {
        let scratch = tempfile::tempdir().unwrap();
        let path = scratch.path().join("backup");
        let draft = Draft::create(&path, 7).unwrap();
        fs::write(&path, "precious").unwrap();
        assert_eq!(draft.publish().unwrap_err().kind(), io::ErrorKind::AlreadyExists);
        assert_eq!(fs::read_to_string(&path).unwrap(), "precious");
        assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 1);
    }
}
