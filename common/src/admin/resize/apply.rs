//! Takes the steps of a proposal, one after another.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::config_files::{ConfigFiles, FileError};
use super::error::ResizeError;
use super::event::Event;
use super::progress::Progress;
use super::proposal::{Proposal, Request};
use crate::admin::connection::{Connection, ConnectionError};
use crate::cluster::ids::ServerId;
use crate::cluster::map::{AdminChange, ClusterMap, Refusal};
use crate::wire::cluster::Administer;

/// Often enough for a progress bar, and seldom enough that fetching the map costs little.
const POLL_PERIOD: Duration = Duration::from_millis(250);

#[derive(Debug, thiserror::Error)]
pub enum ApplyError {
    #[error(transparent)]
    Connection(#[from] ConnectionError),
    #[error(transparent)]
    Resize(#[from] ResizeError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error("another command changed the layout meanwhile: run this one again to check it")]
    LayoutChanged,
    #[error("a new server was removed before it had started")]
    ServerRemoved,
    #[error("{0} has started, and is not admitted: {1}")]
    NotAdmitted(String, Refusal),
}

/// How far a request has come.
#[derive(Clone, Copy, Debug, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Planned,
    AwaitingServers,
    Moving,
    Done,
}

pub struct Resizer<'a> {
    pub connection: &'a Connection,
    pub files: ConfigFiles,
    /// Whether to wait for new servers to start and for data to move.
    pub waits: bool,
    pub report: &'a dyn Fn(Event),
}

impl Resizer<'_> {
    pub async fn propose(&self, request: &Request) -> Result<Proposal, ApplyError> {
        let (status, map) = self.connection.snapshot().await?;
        Ok(Proposal::new(&map, &status, request)?)
    }

    pub async fn progress(&self) -> Result<Progress, ConnectionError> {
        let (status, map) = self.connection.snapshot().await?;
        Ok(Progress::of(&map, &status))
    }

    /// Makes `proposal` again once any new servers have started.
    pub async fn apply(
        &self,
        request: &Request,
        proposal: &mut Proposal,
    ) -> Result<Outcome, ApplyError> {
        for change in &proposal.preparations {
            self.administer(change.clone()).await?;
        }
        if !proposal.newcomers.is_empty() {
            self.files.write_for(proposal, self.report)?;
            if !self.await_start(&proposal.newcomers).await? {
                return Ok(Outcome::AwaitingServers);
            }
            // That may have taken hours, and the new disks' sizes are known only now.
            *proposal = self.propose(request).await?;
            self.files.refresh_seeds(&proposal.next, &[], self.report);
        }
        self.administer(proposal.set_layout()).await?;
        if !self.waits && !self.progress().await?.is_done() {
            return Ok(Outcome::Moving);
        }
        let map = self.await_move().await?;
        if map.layout != proposal.next.layout {
            return Err(ApplyError::LayoutChanged);
        }
        if !proposal.leavers.is_empty() {
            self.files.refresh_seeds(&map, &proposal.leavers, self.report);
        }
        for &server in &proposal.leavers {
            self.administer(AdminChange::RemoveServer(server)).await?;
        }
        Ok(Outcome::Done)
    }

    /// The servers move the data by themselves, so this only watches.
    pub async fn await_move(&self) -> Result<Arc<ClusterMap>, ConnectionError> {
        loop {
            let (status, map) = self.connection.snapshot().await?;
            let progress = Progress::of(&map, &status);
            if progress.is_done() {
                (self.report)(Event::Moved);
                return Ok(map);
            }
            (self.report)(Event::Moving(&map, &progress));
            sleep(POLL_PERIOD).await;
        }
    }

    async fn administer(&self, change: AdminChange) -> Result<(), ConnectionError> {
        self.connection.ask(&Administer { change }).await.map(drop)
    }

    /// Whether the servers are all up, which they are unless the caller would not wait.
    async fn await_start(&self, servers: &[ServerId]) -> Result<bool, ApplyError> {
        let mut announced = Vec::new();
        loop {
            let (status, map) = self.connection.snapshot().await?;
            let absent: Vec<_> = servers.iter().copied().filter(|&id| !map.is_up(id)).collect();
            for id in &absent {
                if !map.servers.contains_key(id) {
                    return Err(ApplyError::ServerRemoved);
                }
                if let Some(refusal) = status.refusals.get(id) {
                    return Err(ApplyError::NotAdmitted(map.name(*id), refusal.clone()));
                }
            }
            if absent.is_empty() || !self.waits {
                return Ok(absent.is_empty());
            }
            if absent != announced {
                (self.report)(Event::AwaitingStart(&map, &absent));
                announced = absent;
            }
            sleep(POLL_PERIOD).await;
        }
    }
}
