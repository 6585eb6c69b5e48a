//! Takes a joining member's copy of a block, where the chain's own may have lost a write.

use bytes::Bytes;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::Page;
use ringfs_common::wire::copies::Adopt;
use ringfs_common::wire::scrub::VerifyBlock;

use super::Replica;

impl Replica {
    /// The caller has shown that the joining member has missed no change to the block.
    pub(crate) async fn adopt(&self, Adopt { key, epoch }: Adopt) -> Result<(), Error> {
        self.await_epoch(epoch).await;
        let mut block = self.lock_as_head(key, epoch).await?;
        let joining = block.view.chain().joining.ok_or(Error::Malformed)?;
        let verify = VerifyBlock { key, epoch };
        let (verified, _) =
            self.call_member(joining, (key.chain(), epoch), &verify, Bytes::new()).await?;
        let Some(theirs) = verified.copy else { return Ok(()) };
        let is_sound = !theirs.pages.iter().any(|page| matches!(page, Page::Damaged(_)));
        if block.state.as_ref().is_some_and(|ours| ours.stamp >= theirs.state.stamp || !is_sound) {
            return Ok(());
        }
        let ours = self.store.inventory(key).await?;
        self.replace_with_copy_of(&block.lock, joining, &theirs, ours.as_ref()).await?;
        log::warn!("took {key} from server {}, whose copy was newer", block.view.map.name(joining));
        block.state = Some(theirs.state);
        self.restamp(block).await
    }
}
