//! The files of the blocks that are set aside: `REASON/INODE/INDEX-EPOCH-COUNTER`. It blocks.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use bytes::Bytes;
use ringfs_common::cluster::ids::{BlockIndex, Epoch, Generation, Ino};
use ringfs_common::wire::block::Stamp;
use ringfs_common::wire::rpc::{decode, encode};
use ringfs_common::wire::salvage::{SetAsideBlock, SetAsideReason};
use serde::{Deserialize, Serialize};

use crate::store::page_sum;

const HEADER: &[u8] = b"ringfs-block 1\n";
pub const REASONS: [SetAsideReason; 2] = [SetAsideReason::Doubtful, SetAsideReason::Freed];

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contents {
    /// Pages that failed their checksum. They are zeros in `bytes`.
    pub damaged: Vec<u32>,
    /// Holes at the end are left off.
    pub bytes: Bytes,
    pub trim: Option<Trim>,
}

/// A recovery of this generation was about to drop the block's bytes from this one on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trim {
    pub from: u32,
    pub generation: Generation,
}

/// One file's blocks that are set aside for one reason.
#[derive(Clone, Copy)]
pub struct Summary {
    pub blocks: u64,
    pub last_added: SystemTime,
}

pub struct Folder(pub PathBuf);

impl Folder {
    fn reason_path(&self, reason: SetAsideReason) -> PathBuf {
        self.0.join(match reason {
            SetAsideReason::Doubtful => "doubtful",
            SetAsideReason::Freed => "freed",
        })
    }

    fn file_path(&self, ino: Ino, reason: SetAsideReason) -> PathBuf {
        self.reason_path(reason).join(ino.to_string())
    }

    fn block_path(&self, ino: Ino, block: SetAsideBlock) -> PathBuf {
        let SetAsideBlock { index, stamp: Stamp { epoch, counter }, reason } = block;
        self.file_path(ino, reason).join(format!("{index}-{epoch}-{counter}"))
    }

    /// Returns once it is on stable storage, and tells whether it is new.
    pub fn write(&self, ino: Ino, block: SetAsideBlock, contents: &Contents) -> io::Result<bool> {
        let (folder, path) = (self.file_path(ino, block.reason), self.block_path(ino, block));
        fs::create_dir_all(&folder)?;
        let is_new = !path.try_exists()?;
        // The copy that is there may have been taken before a page was damaged.
        if is_new || contents.damaged.is_empty() {
            let body = encode(contents);
            let mut draft = tempfile::NamedTempFile::new_in(&folder)?;
            [HEADER, &page_sum(&body).0.to_le_bytes(), &body]
                .into_iter()
                .try_for_each(|part| draft.write_all(part))?;
            draft.as_file().sync_all()?;
            // `persist` calls the kernel past libc, where a simulated disk would not see it.
            fs::rename(draft.path(), &path)?;
            draft.disable_cleanup(true);
        }
        // Up to the data folder, as any of them may be new.
        folder.ancestors().take(4).try_for_each(|folder| File::open(folder)?.sync_all())?;
        Ok(is_new)
    }

    pub fn read(&self, ino: Ino, block: SetAsideBlock) -> io::Result<Contents> {
        let bytes = fs::read(self.block_path(ino, block))?;
        let parts = bytes.strip_prefix(HEADER).and_then(<[u8]>::split_first_chunk);
        let body = parts.filter(|(sum, body)| u64::from_le_bytes(**sum) == page_sum(body).0);
        body.and_then(|(_, body)| decode(body).ok()).ok_or_else(|| {
            io::Error::new(io::ErrorKind::InvalidData, "it is damaged, or not of format version 1")
        })
    }

    pub fn inodes(&self, reason: SetAsideReason) -> io::Result<Vec<Ino>> {
        let names = names(&self.reason_path(reason))?;
        Ok(names.iter().filter_map(|name| name.parse().ok()).map(Ino).collect())
    }

    pub fn blocks(&self, ino: Ino, reason: SetAsideReason) -> io::Result<Vec<SetAsideBlock>> {
        let parse = |name: &String| {
            let numbers = name.split('-').map(|number| number.parse().ok());
            let [index, epoch, counter] = numbers.collect::<Option<Vec<u64>>>()?.try_into().ok()?;
            let stamp = Stamp { epoch: Epoch(epoch), counter };
            Some(SetAsideBlock { index: BlockIndex(index), stamp, reason })
        };
        Ok(names(&self.file_path(ino, reason))?.iter().filter_map(parse).collect())
    }

    pub fn summary(&self, ino: Ino, reason: SetAsideReason) -> io::Result<Summary> {
        let last_added = fs::metadata(self.file_path(ino, reason))?.modified()?;
        Ok(Summary { blocks: self.blocks(ino, reason)?.len() as u64, last_added })
    }

    pub fn bytes(&self, ino: Ino, reason: SetAsideReason) -> io::Result<u64> {
        let length = |block| Ok(fs::metadata(self.block_path(ino, block))?.len());
        self.blocks(ino, reason)?.into_iter().map(length).sum()
    }

    /// Makes the file's doubtful blocks freed ones, whose grace period starts now.
    pub fn free(&self, ino: Ino) -> io::Result<()> {
        fs::create_dir_all(self.file_path(ino, SetAsideReason::Freed))?;
        for block in self.blocks(ino, SetAsideReason::Doubtful)? {
            let freed = SetAsideBlock { reason: SetAsideReason::Freed, ..block };
            fs::rename(self.block_path(ino, block), self.block_path(ino, freed))?;
        }
        self.remove(ino, SetAsideReason::Doubtful)
    }

    pub fn remove(&self, ino: Ino, reason: SetAsideReason) -> io::Result<()> {
        match fs::remove_dir_all(self.file_path(ino, reason)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }
}

/// None if there is no such folder.
fn names(folder: &Path) -> io::Result<Vec<String>> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries?.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect(),
    }
}
