//! Records removed blocks as missed by former members. A head cannot always: once an interrupted
//! job has removed its copy and not a former member's, the next attempt finds nothing to do.

use std::sync::Arc;

use ringfs_common::cluster::ids::{BlockIndex, Generation, Ino};
use ringfs_common::cluster::map::{ClusterMap, CopyRecords, RecordChange};
use ringfs_common::cluster::placement::{BlockKey, Class};
use ringfs_common::wire::Error;
use ringfs_common::wire::block::BlockJob;
use ringfs_common::wire::copies::RecordMissed;
use ringfs_common::wire::inode::MAX_FILE_BYTES;
use ringfs_common::wire::namespace::GetExtents;

use super::Leadership;
use super::block_jobs::{PlacedJob, first_blocks};
use crate::metadata::namespace::LeaderCommand;

/// Its blocks stand for unknown ones. They take one bit of a chain's record, however many files move.
const NO_FILE: Ino = Ino(0);

impl Leadership {
    /// Runs jobs that may remove `blocks`.
    pub(super) async fn run_removals(
        &self,
        map: &ClusterMap,
        jobs: Vec<PlacedJob>,
        blocks: impl Iterator<Item = BlockKey>,
    ) -> Result<(), Error> {
        if jobs.is_empty() {
            return Ok(());
        }
        self.run_block_jobs(map, jobs).await?;
        self.record_missed(map, blocks).await
    }

    /// Afterwards no former member can pass an old block off as one that has been moved there.
    pub(super) async fn remove_leftovers(
        &self,
        map: &ClusterMap,
        (ino, class): (Ino, Class),
        before: Generation,
    ) -> Result<(), Error> {
        // The file may have been longer, so any chain may have held a block of it.
        let unknown = first_blocks(map, NO_FILE, class, 0..MAX_FILE_BYTES);
        let job = PlacedJob::anywhere(BlockJob::Delete { ino, class, before });
        self.run_removals(map, vec![job], unknown).await?;
        // Catch-up and an accepted loss go by each block's own bit.
        let mut from = BlockIndex(0);
        while self.records_of_outage().is_some() {
            let written = self.written_blocks(map, ino, from)?;
            let Some(last) = written.last() else { break };
            from = last.next();
            let key = |index| BlockKey { class, ino, index };
            self.record_missed(map, written.into_iter().map(key)).await?;
        }
        self.check_is_latest(map)
    }

    /// The next few that hold data.
    fn written_blocks(
        &self,
        map: &ClusterMap,
        ino: Ino,
        from: BlockIndex,
    ) -> Result<Vec<BlockIndex>, Error> {
        let block_pages = u64::from(map.block_size.pages());
        let pages = from.0 * block_pages..u64::MAX;
        let call = GetExtents { ino, pages, limit: GetExtents::MAX_EXTENTS };
        let extents = self.query(|namespace| namespace.get_extents(&call))?;
        let written = extents.into_iter().flat_map(|extents| extents.written);
        let indexes = written.flat_map(|it| it.start / block_pages..it.end.div_ceil(block_pages));
        let mut blocks: Vec<_> = indexes.take(RecordMissed::MAX_BLOCKS).map(BlockIndex).collect();
        blocks.dedup();
        Ok(blocks)
    }

    fn records_of_outage(&self) -> Option<Arc<CopyRecords>> {
        let records = self.node.machine.summary.borrow().records.clone();
        records.filter(|records| !records.former_members.is_empty())
    }

    async fn record_missed(
        &self,
        map: &ClusterMap,
        mut blocks: impl Iterator<Item = BlockKey>,
    ) -> Result<(), Error> {
        while let Some(records) = self.records_of_outage() {
            let some: Vec<_> = blocks.by_ref().take(RecordMissed::MAX_BLOCKS).collect();
            if some.is_empty() {
                break;
            }
            let new = records.unrecorded(map, some);
            if !new.is_empty() {
                let change = RecordChange::Missed(new);
                self.commit_as_leader(LeaderCommand::ChangeRecords(change)).await?;
            }
            tokio::task::yield_now().await;
        }
        self.check_is_latest(map)
    }

    /// Under a newer map, a former member may have taken over before its record was made.
    fn check_is_latest(&self, map: &ClusterMap) -> Result<(), Error> {
        match self.node.machine.map().epoch {
            epoch if epoch == map.epoch => Ok(()),
            newer => Err(Error::WrongEpoch(newer)),
        }
    }
}
