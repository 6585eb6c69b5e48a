//! Sees each recall through, until the kernel has nothing left of its item.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use ringfs_common::cluster::ids::RecallId;
use ringfs_common::wire::lease::{Item, LEASE_TIMEOUT};
use tokio::time::{sleep_until, timeout};

use super::Metadata;
use crate::cache::{Cache, KernelWork, Removal, Withdrawal};

/// Until the next renewal, in which the leader can send further recalls.
const REPORT_DELAY: Duration = Duration::from_millis(5);
/// The kernel renews a name without its directory's lock, and so may do it just after an expiry.
const RENEWAL_DELAY: Duration = Duration::from_millis(50);
/// Nothing is stale if a moved directory stays, so that is not worth the whole time-out.
const MOVE_TIMEOUT: Duration = Duration::from_millis(100);
/// Each takes a system call.
const INVALIDATED_AT_ONCE: usize = 256;
/// No entry has it, so the kernel only takes the directory's lock.
const NO_NAME: &[u8] = b"..";

#[derive(Default)]
pub struct Recalls {
    pub received: RecallId,
    unfinished: BTreeSet<RecallId>,
    running: FuturesUnordered<BoxFuture<'static, RecallId>>,
}

impl Recalls {
    pub fn start(&mut self, metadata: &Arc<Metadata>, cache: &mut Cache, id: RecallId, item: Item) {
        if id <= self.received {
            return;
        }
        log::debug!("recall {id}: {item:?}");
        self.received = id;
        let (unsent, work) = (cache.answered_through(&item), cache.recall(item.clone()));
        if let Some(withdrawal) = cache.begin_withdrawal(&item) {
            tokio::spawn(withdraw(metadata.clone(), withdrawal));
        }
        if unsent.is_some() || work.is_some() {
            let metadata = metadata.clone();
            let finish = timeout(LEASE_TIMEOUT, async move {
                metadata.session.queue.drain_through(unsent.unwrap_or_default()).await;
                if let Some(work) = work {
                    finish(&metadata, work).await;
                }
            });
            self.unfinished.insert(id);
            self.running.push(Box::pin(async move { finish.await.map_or(id, |()| id) }));
        }
    }

    /// Waits a moment for the latest.
    pub async fn unfinished(&mut self) -> Vec<RecallId> {
        let latest = self.unfinished.last().copied();
        let wait = async {
            while let Some(id) = self.running.next().await {
                self.unfinished.remove(&id);
                if Some(id) == latest {
                    break;
                }
            }
        };
        if latest.is_some() {
            let _ = timeout(REPORT_DELAY, wait).await;
        }
        self.unfinished.iter().copied().collect()
    }
}

async fn withdraw(metadata: Arc<Metadata>, withdrawal: Withdrawal) {
    let (kernel, Withdrawal { directory, names, inodes, .. }) = (&metadata.kernel, &withdrawal);
    if let Some(renewed) = withdrawal.name_renewed {
        sleep_until(renewed + RENEWAL_DELAY).await;
    }
    names.iter().for_each(|name| drop(kernel.invalidate_name(*directory, name, Removal::Expire)));
    // It follows them, and any answer that is on its way to the kernel.
    let _ = kernel.invalidate_name(*directory, NO_NAME, Removal::Expire).await;
    for some in inodes.chunks(INVALIDATED_AT_ONCE) {
        some.iter().for_each(|&ino| kernel.invalidate_attributes(ino));
        tokio::task::yield_now().await;
    }
    metadata.cache().finish_withdrawal(withdrawal);
}

async fn finish(metadata: &Metadata, work: KernelWork) {
    let kernel = &metadata.kernel;
    match work {
        KernelWork::Arriving { ino, parent } => {
            let _ = kernel.invalidate_name(parent, NO_NAME, Removal::Expire).await;
            kernel.invalidate_attributes(ino);
        }
        KernelWork::Name { parent, name, is_directory, renewed, until } => {
            // The change may yet fail, and must then leave mounts and working directories alone.
            let how = if is_directory { Removal::Expire } else { Removal::Drop };
            let _ = kernel.invalidate_name(parent, &name.0, how).await;
            if is_directory && let Some(renewed) = renewed {
                sleep_until(renewed + RENEWAL_DELAY).await;
                let _ = kernel.invalidate_name(parent, &name.0, how).await;
            }
            metadata.cache().finish_name_recall(parent, &name, until);
        }
        KernelWork::Move { parent, name } => {
            let _ =
                timeout(MOVE_TIMEOUT, kernel.invalidate_name(parent, &name.0, Removal::Drop)).await;
        }
    }
}
