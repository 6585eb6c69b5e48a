//! The background work on a server's several disks: it tells the leader of those that are out of
//! service, gives up their chains, and moves blocks to where they belong.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::select_all;
use ringfs_common::cluster::ids::{DiskId, Incarnation};
use ringfs_common::cluster::map::{Chain, ClusterMap, GiveUp};
use ringfs_common::cluster::placement::scramble;
use ringfs_common::wire::Error;
use ringfs_common::wire::disks::ReportAbsent;
use tokio::time::{Instant, sleep, timeout};

use super::set::{DiskSet, Outage, State};
use super::table::Plan;
use crate::chain::Replica;
use crate::metadata::has_namespace;
use crate::repair::Repair;
use crate::store::{DiskStore, Store, StoreError};

/// The report is repeated, as an earlier one may reach the leader after it.
const REPORT_PERIOD: Duration = Duration::from_secs(5);
/// Maps come in bursts during a repair.
const MIN_PAUSE: Duration = Duration::from_millis(100);
const BALANCE_PERIOD: Duration = Duration::from_secs(1);
/// After this long the table is brought up to date, and the disks' room is looked at again.
const MOVING_TIME: Duration = Duration::from_secs(2);

pub(crate) const NEEDS_EVERY_DISK: &str =
    "one of its disks is out of service, and a cluster at level 1 cannot do without that";

pub(crate) struct DiskKeeper {
    pub set: Arc<DiskSet>,
    pub replica: Arc<Replica>,
    pub repair: Arc<Repair>,
    pub incarnation: Incarnation,
    /// A missing disk is waited for as long as a missing server.
    pub grace_period: Duration,
}

impl DiskKeeper {
    /// Returns, with the reason, only if the server cannot go on.
    pub async fn run(self) -> String {
        tokio::select! {
            reason = self.keep_reporting() => reason,
            never = self.watch_disks() => never,
            never = self.keep_placing() => never,
            never = self.keep_balancing() => never,
            never = self.keep_noting_namespace() => never,
        }
    }

    async fn watch_disks(&self) -> String {
        let mut changes = self.set.changed.subscribe();
        loop {
            let failure = |(disk, store): (DiskId, Arc<DiskStore>)| {
                Box::pin(async move { (disk, store.failure().await) })
            };
            let stores = Vec::from_iter(
                self.set.state().members.iter().map(|(&disk, it)| (disk, it.store.clone())),
            );
            if stores.is_empty() {
                return std::future::pending().await;
            }
            tokio::select! {
                ((disk, cause), ..) = select_all(stores.into_iter().map(failure)) => self.set.note_failure(disk, cause),
                _ = changes.changed() => {}
            }
        }
    }

    /// `None` while the disk is waited for.
    fn may_give_up(&self, state: &State, disk: DiskId) -> Option<GiveUp> {
        match (state.table.plan(disk), state.outages.get(&disk)) {
            (_, None) => Some(GiveUp::AcceptLoss),
            (Some(Plan::Remove(how)), _) => Some(how),
            (_, Some(Outage::Missing { since })) if since.elapsed() < self.grace_period => None,
            _ => Some(GiveUp::IfServed),
        }
    }

    /// With the disks that are out of service.
    fn report(&self) -> (ReportAbsent, BTreeSet<DiskId>) {
        let state = self.set.state();
        let absent = state.table.chains.iter().filter(|&(&chain, _)| state.is_absent(chain));
        let give_up = absent.clone().filter_map(|(&chain, disks)| {
            Some((chain, disks.iter().map(|&disk| self.may_give_up(&state, disk)).min()??))
        });
        let (chains, give_up) =
            (absent.clone().map(|(&chain, _)| chain).collect(), give_up.collect());
        (
            ReportAbsent { incarnation: self.incarnation, chains, give_up },
            state.outages.keys().copied().collect(),
        )
    }

    async fn keep_reporting(&self) -> String {
        let (cluster, mut changes) = (&self.replica.cluster, self.set.changed.subscribe());
        let mut last = None;
        loop {
            self.replica.lease.valid().await;
            changes.mark_unchanged();
            let ((report, gone), epoch) = (self.report(), cluster.map().epoch);
            let is_old_news = |(said, at): &(ReportAbsent, Instant)| {
                *said == report && at.elapsed() < REPORT_PERIOD
            };
            if !report.give_up.is_empty() || !last.as_ref().is_some_and(is_old_news) {
                match cluster.try_leader(&report, Duration::ZERO).await {
                    Ok((epoch, given_up)) => {
                        // Under an earlier map, a forgotten chain's blocks would be served as holes.
                        if timeout(REPORT_PERIOD, cluster.map_at(epoch)).await.is_err() {
                            continue;
                        }
                        let _ = self.set.update(|table, _| table.forget(&given_up, &gone)).await;
                    }
                    Err(error) if error.is_transient() => {
                        sleep(MIN_PAUSE).await;
                        continue;
                    }
                    Err(Error::UnknownProtocol(_) | Error::Refused(_))
                        if !report.chains.is_empty() =>
                    {
                        return NEEDS_EVERY_DISK.into();
                    }
                    Err(_) => {}
                }
                last = Some((report.clone(), Instant::now()));
            }
            let newer_map = async {
                cluster.map_at(epoch.next()).await;
                sleep(MIN_PAUSE).await;
            };
            tokio::select! {
                _ = changes.changed() => {}
                () = newer_map, if !report.give_up.is_empty() => {}
                () = sleep(BALANCE_PERIOD) => {}
            }
        }
    }

    /// Ahead of the first write to each chain, which would otherwise wait for the table.
    async fn keep_placing(&self) -> String {
        let (cluster, me) = (&self.replica.cluster, self.replica.me);
        loop {
            self.replica.lease.valid().await;
            let map = cluster.map();
            let ours = map.chains().filter(|&(id, chain)| {
                chain.members().any(|it| it == me) || map.wanted(id).contains(&me)
            });
            let wanted = Arc::new(BTreeSet::from_iter(ours.map(|(id, _)| id)));
            *self.set.wanted.lock() = wanted.clone();
            let _ = self.set.place(&wanted).await;
            let mut changes = self.set.changed.subscribe();
            tokio::select! {
                _ = cluster.map_at(map.epoch.next()) => {}
                _ = changes.changed() => {}
            }
        }
    }

    async fn keep_balancing(&self) -> String {
        loop {
            self.replica.lease.valid().await;
            let _ = self.direct_chains().await;
            let has_moved = self.move_blocks().await;
            let _ = self.set.forget_emptied().await;
            self.remove_strays().await;
            if !has_moved {
                let _ = timeout(BALANCE_PERIOD, self.set.changed.subscribe().changed()).await;
            }
        }
    }

    /// From then on, a namespace on any other disk lacks votes.
    async fn keep_noting_namespace(&self) -> String {
        loop {
            let state = self.set.state();
            let (home, noted) = (state.table.home, state.table.namespace_on);
            let Some(folder) = state.members.get(&home).map(|member| member.folder.metadata())
            else {
                break;
            };
            drop(state);
            if noted == home || self.set.metadata.is_some() {
                break;
            }
            if has_namespace(&folder) {
                let _ = self.set.update(|table, _| table.namespace_on = home).await;
            }
            sleep(MIN_PAUSE).await;
        }
        std::future::pending().await
    }

    async fn direct_chains(&self) -> Result<(), Error> {
        let state = self.set.state();
        let mut chains = Vec::from_iter(self.set.wanted.lock().iter().copied());
        // So that a new disk gets some of every run of slots.
        chains.sort_by_key(|chain| scramble(chain.slot.0.into()));
        let planned = self.set.plan(|planner, table| {
            let drains = |disk| table.plan(disk) == Some(Plan::Drain) && !state.takes_chains(disk);
            let leaving = table.chains.iter().filter(|(_, disks)| drains(disks[0]));
            for chain in Vec::from_iter(
                leaving.map(|(&chain, _)| chain).filter(|&chain| !state.is_absent(chain)),
            ) {
                planner.place(table, chain);
            }
            // While chains wait to be placed anew, the others' shares say little.
            if state.outages.keys().all(|&disk| !table.has_chains_on(disk)) {
                planner.balance(table, chains.into_iter());
            }
        });
        Ok(planned.await?)
    }

    /// Tells whether any were moved. Disks that are draining come first.
    async fn move_blocks(&self) -> bool {
        let mut moves = Vec::new();
        {
            let state = self.set.state();
            let rooms = state.rooms();
            for (&chain, disks) in
                state.table.chains.iter().filter(|&(&chain, _)| !state.is_absent(chain))
            {
                let Some(target) = rooms.get(&disks[0]) else { continue };
                let may_leave = |disk: &&DiskId| {
                    rooms.get(disk).is_none_or(|source| target.may_relieve(source))
                };
                moves.extend(
                    disks[1..]
                        .iter()
                        .filter(may_leave)
                        .map(|disk| (rooms.contains_key(disk), chain, *disk)),
                );
            }
        }
        moves.sort_unstable();
        let (end, mut has_moved) = (Instant::now() + MOVING_TIME, false);
        for (_, chain, source) in moves {
            while Instant::now() < end {
                let step = self.set.move_step(chain, source);
                match self.repair.throttle.run_background(step).await {
                    Ok(true) => has_moved = true,
                    Err(StoreError::NoSpace) => {
                        let _ = self.set.direct_to_room(chain).await;
                        break;
                    }
                    _ => break,
                }
            }
        }
        has_moved
    }

    /// They stay until their chain is whole, unless they keep it from having any disk here.
    async fn remove_strays(&self) {
        let members = self.set.state().members.clone();
        for (disk, member) in members {
            for chain in member.store.chains() {
                let may_go = |map: &ClusterMap| {
                    let state = self.set.state();
                    let lacks_disk = state.table.disks_of(chain).is_empty();
                    let is_due =
                        |it: &Chain| map.is_complete(chain) || lacks_disk && it.is_available();
                    state.has_strays(disk, chain) && map.chain(chain).is_none_or(is_due)
                };
                // After a failure the next round tries again.
                let _ = self.repair.evict_strays(&*member.store, chain, &may_go).await;
            }
        }
    }
}
