//! Writes a local copy of a file, from its blocks in the cluster and those that are set aside.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::{DirBuilder, File};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Component, Path, PathBuf};

use bytes::Bytes;
use serde::Serialize;

use super::{Salvage, SalvageError, SalvageFile};
use crate::cluster::ids::{BlockIndex, ERA_SHIFT, Ino, ServerId};
use crate::cluster::placement::BlockKey;
use crate::util::buffer::PAGE_BYTES;
use crate::wire::Error;
use crate::wire::block::{InspectBlock, ReadBlock, Source, Stamp};
use crate::wire::inode::Attr;
use crate::wire::namespace::{GetExtents, Ownership};
use crate::wire::salvage::{ListSetAsideBlocks, ReadSetAside, SetAsideBlock, SetAsideReason};

#[derive(Debug, Default, Serialize)]
pub struct Rebuilt {
    pub bytes: u64,
    /// From copies that were set aside, and so perhaps out of date.
    pub salvaged: Vec<Range<u64>>,
    /// No copy could be read, and they are zeros.
    pub missing: Vec<Range<u64>>,
}

/// The copies of each block that are set aside, newest last.
type Copies = BTreeMap<BlockIndex, Vec<(SetAsideBlock, ServerId)>>;

/// A block as its file has it now.
struct LiveBlock {
    stamp: Stamp,
    bytes: Vec<u8>,
    /// These pages are zeros in `bytes`.
    damaged: Vec<u32>,
}

impl LiveBlock {
    /// To a newer copy, or to the one from before a recovery trimmed it.
    fn gives_way_to(&self, copy: Stamp) -> bool {
        copy > self.stamp || copy.epoch.0 >> ERA_SHIFT < self.stamp.epoch.0 >> ERA_SHIFT
    }
}

impl SalvageFile {
    /// Where its copy goes: at its path below `files`, or else by its number below `inodes`.
    pub fn place_in(&self, folder: &Path) -> PathBuf {
        if let Ownership::File { path, .. } = &self.owner
            && let Ok(path) = Path::new(OsStr::from_bytes(path)).strip_prefix("/")
            && path.components().all(|part| matches!(part, Component::Normal(_)))
        {
            return folder.join("files").join(path);
        }
        folder.join("inodes").join(self.ino.to_string())
    }
}

impl Salvage<'_> {
    /// `target` must not exist.
    pub async fn rebuild(
        &self,
        file: &SalvageFile,
        target: &Path,
    ) -> Result<Rebuilt, SalvageError> {
        let failed = |error| SalvageError::Output(target.into(), error);
        let (copies, size) = (self.copies(file).await?, self.map.block_size);
        let (attr, written) = self.written_blocks(file.ino).await?;
        let output = create(target).map_err(failed)?;
        let mut rebuilt =
            Rebuilt { bytes: attr.as_ref().map_or(0, |attr| attr.size), ..Rebuilt::default() };
        for &index in written.union(&copies.keys().copied().collect()) {
            let start = size.start_of(index);
            let whole = start..start + u64::from(size.bytes());
            let is_hole = !written.contains(&index);
            let live = match attr.as_ref().filter(|_| !is_hole) {
                Some(attr) => self.read_live(attr, index).await?,
                None => None,
            };
            let is_wanted = |(block, _): &&(SetAsideBlock, ServerId)| match &live {
                Some(live) => {
                    block.reason == SetAsideReason::Freed && live.gives_way_to(block.stamp)
                }
                None => !is_hole || attr.is_none() || block.reason == SetAsideReason::Freed,
            };
            let all = copies.get(&index).into_iter().flatten().rev();
            let wanted = all.clone().filter(is_wanted);
            let bytes = match self.read_first(file.ino, wanted.collect()).await? {
                Some((reason, damaged, bytes)) => {
                    if attr.is_none() || reason == SetAsideReason::Freed {
                        // No size is known but the last byte that is not zero.
                        let used = bytes.iter().rposition(|&byte| byte != 0);
                        rebuilt.bytes =
                            rebuilt.bytes.max(used.map_or(0, |at| start + at as u64 + 1));
                    }
                    extend(&mut rebuilt.salvaged, whole);
                    for at in damaged
                        .into_iter()
                        .map(|page| start + u64::from(page) * u64::from(PAGE_BYTES))
                    {
                        extend(&mut rebuilt.missing, at..at + u64::from(PAGE_BYTES));
                    }
                    bytes
                }
                None => match live {
                    Some(live) => {
                        self.fill_damage(file.ino, (start, live), all.collect(), &mut rebuilt)
                            .await?
                    }
                    None if is_hole && attr.is_some() => Bytes::new(),
                    None => {
                        extend(&mut rebuilt.missing, whole);
                        Bytes::new()
                    }
                },
            };
            output.write_all_at(&bytes, start).map_err(failed)?;
        }
        output.set_len(rebuilt.bytes).and_then(|()| output.sync_all()).map_err(failed)?;
        for ranges in [&mut rebuilt.salvaged, &mut rebuilt.missing] {
            ranges.iter_mut().for_each(|range| range.end = range.end.min(rebuilt.bytes));
            ranges.retain(|range| !range.is_empty());
        }
        Ok(rebuilt)
    }

    async fn copies(&self, file: &SalvageFile) -> Result<Copies, SalvageError> {
        let mut copies = Copies::new();
        for &server in &file.servers {
            let mut call = ListSetAsideBlocks { ino: file.ino, after: None };
            while let (page, _) = self.ask(server, &call).await?
                && let Some(&last) = page.last()
            {
                call.after = Some(last);
                page.into_iter()
                    .for_each(|block| copies.entry(block.index).or_default().push((block, server)));
            }
        }
        copies.values_mut().for_each(|copies| copies.sort_unstable());
        Ok(copies)
    }

    /// The file as it is now, if it exists, and the blocks in which it has data.
    async fn written_blocks(
        &self,
        ino: Ino,
    ) -> Result<(Option<Attr>, BTreeSet<BlockIndex>), SalvageError> {
        let block_pages = u64::from(self.map.block_size.pages());
        let (mut blocks, mut from) = (BTreeSet::new(), 0);
        loop {
            let call = GetExtents { ino, pages: from..u64::MAX, limit: GetExtents::MAX_EXTENTS };
            let Ok(extents) = self.cluster.ask(&call).await? else {
                return Ok((None, BTreeSet::new()));
            };
            let Some(last) = extents.written.last() else {
                return Ok((Some(extents.attr), blocks));
            };
            from = last.end;
            for pages in extents.written {
                blocks.extend(
                    (pages.start / block_pages..pages.end.div_ceil(block_pages)).map(BlockIndex),
                );
            }
        }
    }

    /// `None` if its chain lacks it, or is down.
    async fn read_live(
        &self,
        attr: &Attr,
        index: BlockIndex,
    ) -> Result<Option<LiveBlock>, SalvageError> {
        let map = self.cluster.client.map();
        // During a move, the new class has the newer copy.
        for class in attr.class.into_iter().chain(attr.former_class) {
            let key = BlockKey { class, ino: attr.ino, index };
            let Some((head, epoch)) =
                map.chain(key.chain()).and_then(|c| Some((c.head()?, c.epoch)))
            else {
                continue;
            };
            let (Some(stamp), _) = self.ask(head, &InspectBlock { key }).await? else { continue };
            let mut live = LiveBlock { stamp, bytes: Vec::new(), damaged: Vec::new() };
            // A range that is damaged is read again in halves.
            let mut ranges = Vec::from_iter(Some(0..map.block_size.bytes()));
            while let Some(bytes) = ranges.pop() {
                let (source, feedback) = (Source::Member, Default::default());
                let read = ReadBlock { key, epoch, bytes: bytes.clone(), source, feedback };
                match self.ask(head, &read).await {
                    Ok((_, data)) => put(&mut live.bytes, bytes.start, &data),
                    Err(SalvageError::Server(_, Error::Damaged))
                        if bytes.len() as u32 > PAGE_BYTES =>
                    {
                        let middle = bytes.start.midpoint(bytes.end);
                        ranges.extend([middle..bytes.end, bytes.start..middle]);
                    }
                    Err(SalvageError::Server(_, Error::Damaged)) => {
                        live.damaged.push(bytes.start / PAGE_BYTES)
                    }
                    Err(error) => return Err(error),
                }
            }
            return Ok(Some(live));
        }
        Ok(None)
    }

    /// Fills the block's damaged pages from a copy that is set aside, as far as there is one.
    async fn fill_damage(
        &self,
        ino: Ino,
        (start, mut live): (u64, LiveBlock),
        copies: Vec<&(SetAsideBlock, ServerId)>,
        rebuilt: &mut Rebuilt,
    ) -> Result<Bytes, SalvageError> {
        let copy =
            if live.damaged.is_empty() { None } else { self.read_first(ino, copies).await? };
        for page in live.damaged {
            let at = (page * PAGE_BYTES) as usize;
            let copy = copy.as_ref().filter(|(_, damaged, _)| !damaged.contains(&page));
            let ranges = match copy.and_then(|(.., bytes)| bytes.get(at..at + PAGE_BYTES as usize))
            {
                Some(data) => {
                    put(&mut live.bytes, page * PAGE_BYTES, data);
                    &mut rebuilt.salvaged
                }
                None => &mut rebuilt.missing,
            };
            extend(ranges, start + at as u64..start + at as u64 + u64::from(PAGE_BYTES));
        }
        Ok(live.bytes.into())
    }

    /// The first copy that can be read, with its damaged pages.
    async fn read_first(
        &self,
        ino: Ino,
        copies: Vec<&(SetAsideBlock, ServerId)>,
    ) -> Result<Option<(SetAsideReason, Vec<u32>, Bytes)>, SalvageError> {
        for &(block, server) in copies {
            match self.ask(server, &ReadSetAside { ino, block }).await {
                Ok((damaged, bytes)) => return Ok(Some((block.reason, damaged, bytes))),
                Err(SalvageError::Server(_, Error::Damaged | Error::Lost)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }
}

/// For the administrator alone, as the files are any user's.
fn create(path: &Path) -> io::Result<File> {
    if let Some(parent) = path.parent() {
        DirBuilder::new().recursive(true).mode(0o700).create(parent)?;
    }
    File::options().write(true).create_new(true).mode(0o600).open(path)
}

fn put(block: &mut Vec<u8>, at: u32, data: &[u8]) {
    let range = at as usize..at as usize + data.len();
    block.resize(block.len().max(range.end), 0);
    block[range].copy_from_slice(data);
}

fn extend(ranges: &mut Vec<Range<u64>>, more: Range<u64>) {
    match ranges.last_mut() {
        Some(last) if last.end == more.start => last.end = more.end,
        _ => ranges.push(more),
    }
}
