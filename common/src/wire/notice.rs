//! What a server knows to be wrong with itself, beyond what the map shows.

use serde::{Deserialize, Serialize};

/// Any server answers from memory, with or without a leader.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetNotices;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Severity {
    /// The cluster is not healthy while it stands.
    Problem,
    Warning,
}

/// It is text, so that an older command can show a newer server's. Any client may read it, so it
/// names no user's file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Notice {
    /// A fixed word in snake case, for scripts and metrics.
    pub kind: String,
    pub severity: Severity,
    /// A whole clause, which names the servers concerned.
    pub what: String,
    /// What the administrator should do.
    pub next: String,
}

impl Notice {
    /// The kind that says that missing copies wait for room, and do not come by themselves.
    pub const COPYING_PAUSED: &str = "copying_paused";
    /// As a problem, it says that some chains wait for one of a server's disks.
    pub const DISK_OUT_OF_SERVICE: &str = "disk_out_of_service";

    pub fn problem(kind: &str, what: String, next: impl Into<String>) -> Self {
        Self { kind: kind.into(), severity: Severity::Problem, what, next: next.into() }
    }

    pub fn warning(kind: &str, what: String, next: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, ..Self::problem(kind, what, next) }
    }
}

crate::calls! {
    GetNotices => Vec<Notice>;
}
