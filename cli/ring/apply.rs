//! Takes the steps of a proposal, one after another.

use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::{Result, bail};
use ringfs_common::ids::ServerId;
use ringfs_common::map::{AdminChange, ClusterMap};
use ringfs_common::resize::{Progress, Proposal, Request};
use ringfs_common::wire::cluster::Administer;
use serde_json::json;
use tokio::time::sleep;

use super::Manner;
use super::files::Files;
use super::show::{self, Meter, Outcome};
use crate::cluster::Cluster;

/// Often enough for a progress bar, and seldom enough that fetching the map costs little.
const POLL: Duration = Duration::from_millis(250);

pub struct Job<'a> {
    pub cluster: &'a Cluster,
    pub files: Files,
    pub manner: Manner,
}

impl Job<'_> {
    pub async fn carry_out(&self, request: &Request) -> Result<()> {
        let mut proposal = self.propose(request).await?;
        let paths = self.files.paths_for(&proposal)?;
        if !self.manner.json {
            print!("{}", show::proposal(&proposal));
        }
        let outcome = if self.manner.dry_run {
            Outcome::Planned
        } else {
            self.confirm(&proposal)?;
            self.apply(request, &mut proposal).await?
        };
        if self.manner.json {
            println!("{:#}", json!({"outcome": outcome, "plan": proposal.preview, "files": paths}));
        } else {
            println!("{}", outcome.describe(&proposal));
        }
        Ok(())
    }

    pub async fn watch(&self) -> Result<()> {
        let (status, map) = self.cluster.snapshot().await?;
        let mut chains_left = Progress::of(&map, &status).chains_left;
        if !self.manner.no_wait && !self.manner.dry_run {
            self.await_move().await?;
            chains_left = 0;
        }
        match chains_left {
            _ if self.manner.json => println!("{:#}", json!({"chains_left": chains_left})),
            0 => println!("Every copy is where it belongs."),
            _ => println!("{chains_left} chains have yet to move."),
        }
        Ok(())
    }

    async fn propose(&self, request: &Request) -> Result<Proposal> {
        let (status, map) = self.cluster.snapshot().await?;
        Ok(Proposal::new(&map, &status, request)?)
    }

    fn confirm(&self, proposal: &Proposal) -> Result<()> {
        if self.manner.yes || proposal.changes_nothing() || !io::stdin().is_terminal() {
            return Ok(());
        }
        if self.manner.json {
            eprint!("{}", show::proposal(proposal));
        }
        eprint!("Go ahead? [y/N] ");
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        if !matches!(&*answer.trim().to_lowercase(), "y" | "yes") {
            bail!("nothing was changed");
        }
        Ok(())
    }

    async fn apply(&self, request: &Request, proposal: &mut Proposal) -> Result<Outcome> {
        for change in &proposal.preparations {
            self.administer(change.clone()).await?;
        }
        if !proposal.newcomers.is_empty() {
            self.files.write_for(proposal)?;
            if !self.await_start(&proposal.newcomers).await? {
                return Ok(Outcome::AwaitingServers);
            }
            // That may have taken hours, and the new disks' sizes are known only now.
            *proposal = self.propose(request).await?;
            self.files.refresh_seeds(&proposal.next, &[]);
        }
        self.administer(proposal.set_layout()).await?;
        if self.manner.no_wait {
            let (status, map) = self.cluster.snapshot().await?;
            if !Progress::of(&map, &status).is_done() {
                return Ok(Outcome::Moving);
            }
        }
        let map = self.await_move().await?;
        if map.layout != proposal.next.layout {
            bail!("another command changed the layout meanwhile: run this one again to check it");
        }
        if !proposal.leavers.is_empty() {
            self.files.refresh_seeds(&map, &proposal.leavers);
        }
        for &server in &proposal.leavers {
            self.administer(AdminChange::RemoveServer(server)).await?;
        }
        Ok(Outcome::Done)
    }

    async fn administer(&self, change: AdminChange) -> Result<()> {
        self.cluster.ask(&Administer { change }).await.map(drop)
    }

    /// Whether the servers are all up, which they are unless the caller would not wait.
    async fn await_start(&self, servers: &[ServerId]) -> Result<bool> {
        let mut announced = Vec::new();
        loop {
            let (status, map) = self.cluster.snapshot().await?;
            let absent: Vec<_> = servers.iter().copied().filter(|&id| !map.is_up(id)).collect();
            for id in &absent {
                if !map.servers.contains_key(id) {
                    bail!("a new server was removed before it had started");
                }
                if let Some(refusal) = status.refusals.get(id) {
                    bail!("{} has started, and is not admitted: {refusal}", map.name(*id));
                }
            }
            if absent.is_empty() || self.manner.no_wait {
                return Ok(absent.is_empty());
            }
            if absent != announced {
                let names = show::names(&map, &absent);
                eprintln!("Waiting for {names} to start. You can interrupt this and run it again.");
                announced = absent;
            }
            sleep(POLL).await;
        }
    }

    /// The servers move the data by themselves, so this only watches.
    async fn await_move(&self) -> Result<std::sync::Arc<ClusterMap>> {
        let mut meter = Meter::new();
        loop {
            let (status, map) = self.cluster.snapshot().await?;
            let progress = Progress::of(&map, &status);
            if progress.is_done() {
                return Ok(map);
            }
            meter.show(&progress, &map);
            sleep(POLL).await;
        }
    }
}
