//! Fetches small files before they are opened, while a program reads through their directory.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use ringfs_common::cluster::ids::{BlockIndex, Generation, Ino, Version};
use ringfs_common::cluster::placement::{BlockKey, BlockSize};
use ringfs_common::wire::inode::{Attr, Kind};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout};

use super::read_order::{Confidence, ReadOrder, WINDOW};
use super::{File, FileContext};
use crate::routing::AwaitedBlock;

/// A larger file takes long enough to read that its round trip matters little.
const MAX_FILE_BYTES: u32 = 128 << 10;
/// For a fetched file that nobody reads, and for what is known of a directory's reader.
const KEPT_FOR: Duration = Duration::from_secs(3);
/// What a file costs beyond its bytes.
const OVERHEAD_BYTES: u32 = 512;
const MAX_SCORE: i32 = 4 * WINDOW as i32;
const CONFIDENT_SCORE: i32 = 8;

struct Fetched {
    /// The file's, from before the block was asked for.
    contents: (Version, Generation),
    block: AwaitedBlock,
    requested: Instant,
    _space: OwnedSemaphorePermit,
}

#[derive(Default)]
struct Readers {
    /// With the time of the last read.
    directories: HashMap<Ino, (ReadOrder, Instant)>,
    /// Rises with each fetched file that is read, and falls with each that is not.
    score: i32,
}

#[derive(Default)]
pub struct Prefetcher {
    /// Locked before the cache.
    readers: Mutex<Readers>,
    /// Locked after all else.
    files: Mutex<HashMap<Ino, Fetched>>,
}

impl Prefetcher {
    pub fn forget(&self, ino: Ino) {
        self.files.lock().remove(&ino);
    }

    pub fn clean_up(&self) {
        let (mut readers, mut files, now) =
            (self.readers.lock(), self.files.lock(), Instant::now());
        readers.directories.retain(|_, (_, used)| now < *used + KEPT_FOR);
        let unread = files.extract_if(|_, file| file.requested + KEPT_FOR <= now).count();
        readers.score = readers.score.saturating_sub(unread as i32).max(-CONFIDENT_SCORE);
    }
}

fn is_small(attr: &Attr, block_size: BlockSize) -> bool {
    (1..=MAX_FILE_BYTES.min(block_size.bytes()).into()).contains(&attr.size)
        && !attr.cutting
        && attr.former_class.is_none()
}

impl FileContext {
    fn prefetch_after(&self, ino: Ino, was_fetched: bool, block_size: BlockSize) {
        let wanted: Vec<_> = {
            let (mut readers, cache) = (self.prefetcher.readers.lock(), self.metadata.cache());
            let Some(directory) = cache.directory_of(ino) else { return };
            readers.score = MAX_SCORE.min(readers.score + i32::from(was_fetched));
            let confidence = match readers.score {
                ..0 => Confidence::Low,
                0..CONFIDENT_SCORE => Confidence::Usual,
                _ => Confidence::High,
            };
            let now = Instant::now();
            let (order, used) =
                readers.directories.entry(directory).or_insert((ReadOrder::default(), now));
            *used = now;
            let list =
                |order, first, limit| cache.entries_in(directory, Kind::File, order, first, limit);
            let next = order.note_read(ino, was_fetched, confidence, list).into_iter();
            next.filter_map(|ino| cache.closed_file_attr(ino)).collect()
        };
        let mut reads = Vec::new();
        for attr in wanted.iter().filter(|attr| is_small(attr, block_size)) {
            let (len, mut files) = (attr.size as u32, self.prefetcher.files.lock());
            let Some(class) = attr.class.filter(|_| !files.contains_key(&attr.ino)) else {
                continue;
            };
            let space =
                self.buffers.read_space.clone().try_acquire_many_owned(len + OVERHEAD_BYTES);
            let Ok(_space) = space else { break };
            let (sender, block) = AwaitedBlock::new();
            let (contents, requested) = ((attr.data_version, attr.generation), Instant::now());
            files.insert(attr.ino, Fetched { contents, block, requested, _space });
            reads.push((BlockKey { class, ino: attr.ino, index: BlockIndex(0) }, len, sender));
        }
        if !reads.is_empty() {
            let router = self.router.clone();
            tokio::spawn(async move { timeout(KEPT_FOR, router.read_together(reads)).await });
        }
    }
}

impl File {
    /// The whole of a small file, if it has been fetched. `bytes` are those that are read of it.
    pub(super) async fn take_prefetched(&self, bytes: &Range<u32>) -> Option<Bytes> {
        let contents = || {
            let state = self.state.lock();
            let attr = state.view.attr();
            let is_usable = state.changes.is_clean() && is_small(attr, self.block_size);
            is_usable.then_some(((attr.data_version, attr.generation), attr.size))
        };
        let (before, size) = contents()?;
        let block = {
            let mut files = self.context.prefetcher.files.lock();
            let found = files.get(&self.ino).filter(|file| file.contents == before);
            let block = found.map(|file| file.block.clone());
            if block.is_none() || u64::from(bytes.end) >= size {
                files.remove(&self.ino);
            }
            block
        };
        if bytes.start == 0 {
            self.context.prefetch_after(self.ino, block.is_some(), self.block_size);
        }
        let (read, data) = block?.wait().await?;
        // An absent block may be a loss, and a later generation has news. The usual read sees to both.
        let is_plain = read.generation? <= before.1 && contents()?.0 == before;
        is_plain.then_some(data)
    }
}
