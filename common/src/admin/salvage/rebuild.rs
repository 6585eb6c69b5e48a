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
use crate::cluster::ids::{BlockIndex, Generation, Ino, ServerId};
use crate::cluster::placement::BlockKey;
use crate::util::buffer::PAGE_BYTES;
use crate::wire::Error;
use crate::wire::block::{BlockRead, InspectBlock, ReadBlock, Source, Stamp};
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
    stamp: Option<Stamp>,
    generation: Generation,
    bytes: Bytes,
}

impl LiveBlock {
    /// To a newer copy, or to the one from before a recovery trimmed it.
    fn gives_way_to(&self, copy: Stamp) -> bool {
        Some(copy) > self.stamp || self.generation.since_recovery() == Some(0)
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
            let wanted = copies.get(&index).into_iter().flatten().rev().filter(is_wanted);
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
                None => live.map(|live| live.bytes).unwrap_or_else(|| {
                    if !is_hole || attr.is_none() {
                        extend(&mut rebuilt.missing, whole);
                    }
                    Bytes::new()
                }),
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

    /// `None` if no member that is up has it whole.
    async fn read_live(
        &self,
        attr: &Attr,
        index: BlockIndex,
    ) -> Result<Option<LiveBlock>, SalvageError> {
        let map = self.cluster.client.map();
        // During a move, the new class has the newer copy.
        for class in attr.class.into_iter().chain(attr.former_class) {
            let key = BlockKey { class, ino: attr.ino, index };
            let Some(chain) = map.chain(key.chain()) else { continue };
            let (epoch, bytes) = (chain.epoch, 0..map.block_size.bytes());
            let read = ReadBlock {
                key,
                epoch,
                bytes,
                source: Source::Member,
                feedback: Default::default(),
            };
            for &member in chain.readers() {
                match self.ask(member, &read).await {
                    Ok((BlockRead { generation: Some(generation), .. }, bytes)) => {
                        let (stamp, _) = self.ask(member, &InspectBlock { key }).await?;
                        return Ok(Some(LiveBlock { stamp, generation, bytes }));
                    }
                    Ok(_) | Err(SalvageError::Server(_, Error::Damaged)) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(None)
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

fn extend(ranges: &mut Vec<Range<u64>>, more: Range<u64>) {
    match ranges.last_mut() {
        Some(last) if last.end == more.start => last.end = more.end,
        _ => ranges.push(more),
    }
}
