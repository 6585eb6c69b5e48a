//! Answers the calls and the scrapes that ask how this server is.

use std::sync::Arc;

use ringfs_common::net::metrics::Readings;
use ringfs_common::wire::health::{GetDamage, GetVoters};
use ringfs_common::wire::rpc::{Frame, answer, refusal};
use ringfs_common::wire::{Error, Method};

use crate::metadata::Metadata;
use crate::repair::scrub::Scrubber;

#[derive(Clone)]
pub(crate) struct HealthService {
    pub metadata: Arc<Metadata>,
    pub scrubber: Arc<Scrubber>,
}

impl HealthService {
    pub async fn handle(&self, method: Method, request: Frame) -> Frame {
        let monitor = &self.scrubber.monitor;
        match method {
            Method::GetVoters => {
                answer(request, |_: GetVoters| async { Ok(self.metadata.voter_view()) }).await
            }
            Method::GetDamage => {
                answer(request, |_: GetDamage| async { Ok(self.scrubber.known_damage()) }).await
            }
            Method::FindMissing => answer(request, |call| monitor.find_missing(call)).await,
            Method::ReportLost => answer(request, |call| monitor.report_lost(call)).await,
            _ => refusal(Error::Malformed),
        }
    }

    pub fn add_readings(&self, readings: &Readings) {
        let Some(history) = self.scrubber.history() else { return };
        let finished = history.last_complete.and_then(|at| at.seconds.try_into().ok());
        readings.add(
            "ringfs_last_scrub_timestamp_seconds",
            "The end of this server's last complete scrub, or 0",
            finished.unwrap_or(0),
        );
        readings.add(
            "ringfs_scrub_age_seconds",
            "Since that scrub, or else since the server first ran",
            history.age().as_secs(),
        );
    }
}
