//! How a mount or a command comes by its origin. It then keeps it for as long as it runs.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, timeout_at};

use super::Quic;
use crate::cluster::ids::{DiskId, ServerId};
use crate::wire::cluster::Leader;
use crate::wire::origin::{GetOrigin, Origin, OriginReport};
use crate::wire::rpc::{Frame, Network, decode, encode};
use crate::wire::{Error, Method};

/// For the first answer. At least one server has just been heard.
const ANSWER_LIMIT: Duration = Duration::from_secs(1);
/// For the others, which may be dead.
const GRACE: Duration = Duration::from_millis(40);

impl Quic {
    /// For a process with no id yet, whose call a server has turned away.
    pub(super) async fn choose_and_repeat(
        &self,
        to: ServerId,
        method: Method,
        request: Frame,
    ) -> Result<Frame, Error> {
        let (began, known) = (Instant::now(), self.peer_filter.disks());
        // Whoever only looks for a leader can wait for the bootstrap that elects one.
        let needs_leader = method == Method::Locate && known.is_empty();
        let mut last_choice = self.last_choice.lock().await;
        let is_answered = needs_leader && last_choice.is_some_and(|at| at > began);
        if self.origins.own().id().is_none() && !is_answered {
            let reports = self.ask_origins(&known).await;
            choose(&reports, needs_leader).into_iter().for_each(|origin| self.origins.set(origin));
            if self.origins.own().id().is_none() {
                // The voters may all be servers that this process has not heard of.
                self.ask_for_addresses().await;
            }
            *last_choice = Some(Instant::now());
        }
        drop(last_choice);
        let (reply, is_foreign) = self.send(to, method, request).await?;
        if is_foreign && needs_leader && self.origins.own().id().is_none() {
            let head = encode(&Ok::<Option<Leader>, Error>(None));
            return Ok(Frame { head, payload: Bytes::new() });
        }
        Ok(reply)
    }

    /// Leaves out the servers that share none of the `known` disks, if there are any.
    async fn ask_origins(&self, known: &BTreeSet<DiskId>) -> Vec<OriginReport> {
        let ask = |server| async move {
            let request = Frame { head: encode(&GetOrigin), payload: Bytes::new() };
            let (reply, _) = self.send(server, Method::GetOrigin, request).await?;
            decode::<Result<OriginReport, Error>>(&reply.head)?
        };
        let mut calls: FuturesUnordered<_> = self.servers().into_iter().map(ask).collect();
        let (mut reports, mut deadline) = (Vec::new(), Instant::now() + ANSWER_LIMIT);
        while let Ok(Some(reply)) = timeout_at(deadline, calls.next()).await {
            let Ok(report) = reply else { continue };
            deadline = deadline.min(Instant::now() + GRACE);
            if report.origin == Origin::Blank
                || (!known.is_empty() && known.is_disjoint(&report.disks))
            {
                continue;
            }
            if report.has_leader {
                return vec![report];
            }
            reports.push(report);
        }
        reports
    }
}

/// The one with a leader, or else with the most servers, or else the oldest.
fn choose(reports: &[OriginReport], needs_leader: bool) -> Option<Origin> {
    let servers = |origin| reports.iter().filter(|report| report.origin == origin).count();
    let best =
        reports.iter().max_by_key(|r| (r.has_leader, servers(r.origin), Reverse(r.origin)))?;
    if best.sees_two && best.has_leader {
        log::warn!(
            "the servers are of two first starts: using {}; see `ringfs status`",
            best.origin
        );
    }
    (best.has_leader || !needs_leader).then_some(best.origin)
}
