//! Keeps a server out of its chains while its store answers nothing.

use std::pin::pin;

use tokio::time::timeout;

use super::lease::HEARTBEAT_PERIOD;
use crate::store::Store;

/// Holds the heartbeats back while the index is rebuilt. If that is over within the lease, nobody
/// notices. If not, the others go on as they would without a frozen server.
pub(crate) async fn pause_for_rebuilds(store: &dyn Store, heartbeats: impl Future<Output = ()>) {
    let mut heartbeats = pin!(heartbeats);
    while timeout(HEARTBEAT_PERIOD, &mut heartbeats).await.is_err() {
        store.wait_for_rebuild().await;
    }
}
