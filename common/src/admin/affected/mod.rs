//! Finds the files that an outage or a loss affects, a page of the namespace at a time.

mod exposure;

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use serde::Serialize;
use tokio::time::{Instant, sleep};

use self::exposure::Exposure;
use super::{Connection, ConnectionError};
use crate::cluster::ids::{BlockIndex, Ino};
use crate::cluster::map::Margin;
use crate::cluster::placement::BlockKey;
use crate::wire::Error;
use crate::wire::health::{FileBlocks, FilePosition, FindFiles, FindMissing};
use crate::wire::namespace::GetExtents;

const RETRY_PAUSE: Duration = Duration::from_millis(100);
const QUERIES_AT_ONCE: usize = 16;

/// What to look for, beside the files that cannot be read now.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Query {
    /// Files with a block that has too few copies.
    pub short: bool,
    /// Files that would be unreachable if these servers were lost too.
    pub without: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum AffectedError {
    #[error(transparent)]
    Connection(#[from] ConnectionError),
    #[error("the cluster has no server named {0:?}: `ringfs status` shows their names")]
    UnknownServer(String),
    #[error("cannot ask the servers which blocks they lack, as {0}: see `ringfs status`")]
    Unchecked(Error),
}

/// How many of a file's written blocks are in each state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct BlockCounts {
    /// No current copy is on a server that serves.
    pub unreachable: u64,
    /// No server has them any more.
    pub lost: u64,
    /// A copy has pages that could not be repaired.
    pub damaged: u64,
    pub short: u64,
    /// Their only copies are on the servers of [`Query::without`].
    pub at_risk: u64,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct AffectedFile {
    pub inode: Ino,
    /// One of its names, from the root of the filesystem. Empty if it is deleted, and still open.
    pub path: Bytes,
    pub links: u32,
    pub size: u64,
    pub blocks: BlockCounts,
}

/// A search that is under way.
pub struct AffectedFiles<'a> {
    connection: &'a Connection,
    exposure: Exposure,
    /// The next page. `None` at the end.
    call: Option<FindFiles>,
    /// The last file so far, which may go on in that page.
    unfinished: Option<AffectedFile>,
    /// The servers that could not say which of their copies are damaged.
    pub servers_unheard: Vec<String>,
    /// Whether a majority of the voters is left without the servers of [`Query::without`].
    pub keeps_quorum: bool,
}

impl Connection {
    pub async fn affected_files(&self, query: &Query) -> Result<AffectedFiles<'_>, AffectedError> {
        let (status, map) = self.settled_snapshot().await?;
        let find = |name: &String| map.find(name).ok_or(AffectedError::UnknownServer(name.clone()));
        let without = query.without.iter().map(find).collect::<Result<Vec<_>, _>>()?;
        let survey = self.survey(&status, &map).await;
        let exposure = Exposure::new(&map, &status, &survey, query.short, &without);
        let chains = exposure.chains();
        let spare = Margin::of(&map, &status.voters, |_| false).quorum.unwrap_or(0);
        let lost_votes = status.voters.iter().filter(|&&id| map.is_up(id) && without.contains(&id));
        let storing = map.servers.iter().filter(|(_, server)| !server.spec.witness);
        let unheard = storing.filter(|(id, _)| !survey.damage.contains_key(id));
        Ok(AffectedFiles {
            connection: self,
            exposure,
            call: (!chains.is_empty()).then(|| FindFiles { from: FilePosition::default(), chains }),
            unfinished: None,
            servers_unheard: unheard.map(|(_, server)| server.spec.name.clone()).collect(),
            keeps_quorum: lost_votes.count() <= spare,
        })
    }
}

impl AffectedFiles<'_> {
    /// In the order of their inode numbers. A page may be empty, and `None` is the end.
    pub async fn next_page(&mut self) -> Result<Option<Vec<AffectedFile>>, AffectedError> {
        let Some(call) = &self.call else { return Ok(None) };
        let found = self.connection.ask(call).await?;
        let lost = self.count_lost(&found.files).await?;
        let mut files = Vec::from_iter(self.unfinished.take());
        for (file, lost) in found.files.into_iter().zip(lost) {
            let FileBlocks { attr, path, .. } = &file;
            let earlier = files.pop_if(|last| last.inode == attr.ino);
            let mut blocks = earlier.map(|earlier| earlier.blocks).unwrap_or_default();
            blocks.lost += lost;
            self.exposure.count(&file, &mut blocks);
            if blocks != BlockCounts::default() {
                let (inode, links, size) = (attr.ino, attr.links, attr.size);
                files.push(AffectedFile { inode, path: path.clone(), links, size, blocks });
            }
        }
        self.unfinished =
            files.pop_if(|last| found.next.is_some_and(|next| next.ino == last.inode));
        self.call = self.call.take().zip(found.next).map(|(call, from)| FindFiles { from, ..call });
        Ok(Some(files))
    }

    /// For each file, how many of its written blocks no server has.
    async fn count_lost(&self, files: &[FileBlocks]) -> Result<Vec<u64>, AffectedError> {
        let mut suspects = files.iter().enumerate().flat_map(|(at, file)| {
            self.exposure.suspect_blocks(file).map(move |index| (at, index))
        });
        let mut lost = vec![0; files.len()];
        loop {
            let batch: Vec<_> = suspects.by_ref().take(FindMissing::MAX_BLOCKS).collect();
            if batch.is_empty() {
                break;
            }
            self.keep_missing(files, batch).await?.into_iter().for_each(|(at, _)| lost[at] += 1);
        }
        // A file that was deleted, truncated or moved meanwhile had its blocks freed with reason.
        let confirm = async |(file, lost): (&FileBlocks, u64)| {
            if lost == 0 {
                return Ok(0);
            }
            let call = GetExtents { ino: file.attr.ino, pages: 0..0, limit: 0 };
            let now = self.connection.ask(&call).await?;
            Ok(if now.is_ok_and(|now| now.attr.generation == file.attr.generation) {
                lost
            } else {
                0
            })
        };
        let confirmed = stream::iter(files.iter().zip(lost)).map(confirm).buffered(QUERIES_AT_ONCE);
        confirmed.collect::<Vec<_>>().await.into_iter().collect()
    }

    /// While a file changes its class, a block is first copied to the new one, then freed in the
    /// old. So it is gone only if it is in neither, and then still not in the new.
    async fn keep_missing(
        &self,
        files: &[FileBlocks],
        mut blocks: Vec<(usize, BlockIndex)>,
    ) -> Result<Vec<(usize, BlockIndex)>, AffectedError> {
        for round in 0..3 {
            let key = |&(at, index): &(usize, BlockIndex)| {
                let attr = &files[at].attr;
                let class = [attr.class, attr.former_class, attr.former_class.and(attr.class)];
                class[round].map(|class| BlockKey { class, ino: attr.ino, index })
            };
            let missing = self.missing(&blocks.iter().filter_map(key).collect::<Vec<_>>()).await?;
            blocks.retain(|block| key(block).is_none_or(|key| missing.contains(&key)));
        }
        Ok(blocks)
    }

    async fn missing(&self, blocks: &[BlockKey]) -> Result<BTreeSet<BlockKey>, AffectedError> {
        let began = Instant::now();
        loop {
            match self.connection.client.missing_blocks(blocks).await {
                Err(error) if error.is_transient() && began.elapsed() < self.connection.timeout => {
                    sleep(RETRY_PAUSE).await
                }
                result => return result.map_err(AffectedError::Unchecked),
            }
        }
    }
}
