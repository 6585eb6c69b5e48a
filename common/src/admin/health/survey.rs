//! What the servers say of themselves, beyond the map and the leader's status.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Finding;
use crate::admin::Connection;
use crate::cluster::ids::ServerId;
use crate::cluster::map::ClusterMap;
use crate::util::text::printable;
use crate::wire::Error;
use crate::wire::cluster::Status;
use crate::wire::notice::{GetNotices, Notice, Severity};

/// The leader's notice of a server that it keeps out. Its text begins with "server NAME ".
const NOT_ADMITTED: &str = "not_admitted";

#[derive(Debug, Default)]
pub struct Survey {
    /// Of each server that answered.
    notices: BTreeMap<ServerId, Vec<Notice>>,
}

/// A notice, and the servers that gave it.
#[derive(Debug, Serialize)]
pub struct NoticeReport {
    pub kind: String,
    /// It keeps the cluster from being healthy.
    pub problem: bool,
    #[serde(flatten)]
    pub finding: Finding,
    pub servers: Vec<String>,
}

impl Connection {
    /// `status` and `map` are from [`Self::snapshot`]. It does not wait for dead servers.
    pub async fn survey(&self, status: &Status, map: &ClusterMap) -> Survey {
        let servers = map.servers.keys().copied();
        Survey::new(self.ask_all(servers, &status.serving, &GetNotices).await)
    }
}

impl Survey {
    fn new(replies: BTreeMap<ServerId, Result<Vec<Notice>, Error>>) -> Self {
        let notices = replies.into_iter().filter_map(|(server, reply)| match reply {
            // It runs, and its release has no notices.
            Err(Error::UnknownProtocol(1)) => Some((server, Vec::new())),
            reply => Some((server, reply.ok()?)),
        });
        Self { notices: notices.collect() }
    }

    pub(super) fn has_heard(&self, server: ServerId) -> bool {
        self.notices.contains_key(&server)
    }

    /// Whether a notice says why this server is not admitted.
    pub(super) fn explains_refusal(&self, name: &str) -> bool {
        let start = format!("server {name} ");
        let mut notices = self.notices.values().flatten();
        notices.any(|notice| notice.kind == NOT_ADMITTED && notice.what.starts_with(&start))
    }

    /// Each once, however many servers gave it.
    pub fn notices(&self, map: &ClusterMap) -> Vec<NoticeReport> {
        let mut reports: Vec<NoticeReport> = Vec::new();
        for (&server, notices) in &self.notices {
            for notice in notices {
                // It is another machine's text, on its way to a terminal.
                let (kind, what) = (printable(&notice.kind), printable(&notice.what));
                let same = reports.iter().position(|r| r.kind == kind && r.finding.what == what);
                let at = same.unwrap_or_else(|| {
                    let finding = Finding { what, next: printable(&notice.next) };
                    reports.push(NoticeReport { kind, problem: false, finding, servers: vec![] });
                    reports.len() - 1
                });
                reports[at].problem |= notice.severity == Severity::Problem;
                reports[at].servers.push(map.name(server));
                reports[at].servers.dedup();
            }
        }
        reports
    }
}
