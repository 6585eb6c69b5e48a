//! Answers `ringfs salvage`.

use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::wire::namespace::DescribeFiles;
use ringfs_common::wire::rpc::{Frame, answer, answer_with, refusal};
use ringfs_common::wire::salvage::{
    DiscardSetAside, ListSetAside, ListSetAsideBlocks, ReadSetAside, SetAsideBlock, SetAsideFile,
    SetAsideReason,
};
use ringfs_common::wire::{Error, Method};

use super::SetAside;
use super::folder::{REASONS, Summary};

/// With a path for each reason, these fit in one message.
const FILES_AT_ONCE: usize = DescribeFiles::MAX_FILES_WITH_PATHS / 2;
const BLOCKS_AT_ONCE: usize = 65_536;

impl SetAside {
    pub async fn handle(
        self: &Arc<Self>,
        cluster: &ClusterClient,
        method: Method,
        request: Frame,
    ) -> Frame {
        match method {
            Method::ListSetAside => answer(request, |call| self.list(cluster, call)).await,
            Method::ListSetAsideBlocks => {
                answer(request, |call| self.on_thread(move |this| this.list_blocks(call))).await
            }
            Method::ReadSetAside => {
                let read = |ReadSetAside { ino, block }, _| async move {
                    let contents =
                        self.on_thread(move |this| this.folder.read().read(ino, block)).await?;
                    Ok((contents.damaged, contents.bytes))
                };
                answer_with(request, read).await
            }
            Method::DiscardSetAside => {
                let discard = |DiscardSetAside { ino }| {
                    self.on_thread(move |this| {
                        REASONS.into_iter().map(|reason| this.remove(ino, reason)).sum()
                    })
                };
                answer(request, discard).await
            }
            _ => refusal(Error::Malformed),
        }
    }

    async fn list(
        &self,
        cluster: &ClusterClient,
        call: ListSetAside,
    ) -> Result<Vec<SetAsideFile>, Error> {
        let mut page: Vec<(Ino, SetAsideReason, Summary)> = Vec::new();
        for (&(ino, reason), &summary) in self.files.lock().range((call.from, REASONS[0])..) {
            // A page ends between two files.
            if page.len() >= FILES_AT_ONCE && page.last().is_some_and(|&(last, ..)| last != ino) {
                break;
            }
            page.push((ino, reason, summary));
        }
        let inos = page.iter().map(|&(ino, ..)| ino).collect();
        let owners = cluster.call_leader(&DescribeFiles { inos, with_paths: true }).await?;
        let files = page.into_iter().zip(owners).map(|((ino, reason, summary), owner)| {
            let since_1970 = summary.last_added.duration_since(SystemTime::UNIX_EPOCH);
            let at_seconds = since_1970.unwrap_or_default().as_secs();
            SetAsideFile { ino, owner, reason, blocks: summary.blocks, at_seconds }
        });
        Ok(files.collect())
    }

    fn list_blocks(&self, call: ListSetAsideBlocks) -> io::Result<Vec<SetAsideBlock>> {
        let (folder, mut blocks) = (self.folder.read(), Vec::new());
        for reason in REASONS {
            blocks.extend(folder.blocks(call.ino, reason)?);
        }
        blocks.retain(|&block| Some(block) > call.after);
        blocks.sort_unstable();
        blocks.truncate(BLOCKS_AT_ONCE);
        Ok(blocks)
    }
}
