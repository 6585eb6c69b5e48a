//! The leader's loop for reliability targets: samples the servers, and commits the new plans.

use std::time::Duration;

use tokio::time::sleep;

use crate::membership::lease::LEASE_EXPIRY;
use crate::membership::service::MembershipService;
use crate::target_controller::{SAMPLES, TargetController};

/// Never returns.
pub async fn keep_targets(membership: &MembershipService, period: Duration) {
    let mut controller = TargetController::default();
    loop {
        sleep(period / SAMPLES).await;
        let Some((term, map, serving)) = membership.sample_serving_servers().await else {
            continue;
        };
        if term != controller.term {
            controller = TargetController::resume(term, &map);
            // A new leader has yet to hear from the others, which is no fault of theirs.
            sleep(LEASE_EXPIRY).await;
            continue;
        }
        for change in controller.sample(&map, &serving, period) {
            // A plan that is not committed is made again in the next period.
            let _ = membership.commit(term, change).await;
        }
    }
}
