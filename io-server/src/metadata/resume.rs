//! The part of a recovery that needs the other servers. It takes effect or is cancelled, and until it
//! is sure to take effect they are left as they are.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::future::join_all;
use parking_lot::Mutex;
use ringfs_common::cluster::ids::{DiskId, Epoch, ServerId, Term};
use ringfs_common::cluster::map::{ClusterMap, Health, MapChange};
use ringfs_common::wire::Error;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::activity::{Activity, GetActivity, LogAtStart};
use super::blocking::blocking;
use super::namespace::{LeaderCommand, Recovery};
use super::pending;
use super::raft::messages::{
    Address, Candidate, Hello, HelloReply, RaftPreVote, RaftRejection, WireVote, WireVoteRequest,
};
use super::raft_node::RaftNode;
use super::stored::Position;

/// Longer than an election and than a server's lease, so two quiet rounds this far apart show that
/// the former cluster is dead and that nobody serves under its maps.
const ROUND_PAUSE: Duration = Duration::from_secs(1);
/// What an administrator knew of the lost servers is not trusted for longer.
const MAX_WAIT: Duration = Duration::from_secs(24 * 3600);
const ASK_LIMIT: Duration = Duration::from_secs(1);
/// For a server to make the new era's folder.
const ENTRY_LIMIT: Duration = Duration::from_secs(5);
const ENTRY_CHECK: Duration = Duration::from_millis(20);

/// What a node needs for its own recovery, and for another server's.
pub struct Resumption {
    pub log_at_start: LogAtStart,
    progress: Mutex<Progress>,
    /// Set to the reason, for the node's owner to act on.
    cancelled: watch::Sender<Option<String>>,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Progress {
    /// What it waits for.
    pub blockers: Vec<String>,
    /// Another server may have entered the new era, even if none has said so to this process.
    pub is_announced: bool,
    /// Another server has entered the new era, so there is no way back.
    pub is_decided: bool,
}

impl Resumption {
    pub fn new(era: &Path, last_entry: Option<Position>) -> Self {
        Self {
            log_at_start: LogAtStart::read(era, last_entry),
            progress: Mutex::new(Progress {
                is_announced: pending::is_announced(era),
                ..Progress::default()
            }),
            cancelled: watch::Sender::new(None),
        }
    }

    pub fn progress(&self) -> Progress {
        self.progress.lock().clone()
    }

    /// Returns the reason, once the recovery must be cancelled.
    pub async fn cancelled(&self) -> String {
        let mut reasons = self.cancelled.subscribe();
        let reason = reasons.wait_for(Option::is_some).await.expect("the sender outlives this");
        reason.clone().unwrap_or_default()
    }

    async fn cancel<T>(&self, reason: String) -> T {
        self.cancelled.send_replace(Some(reason));
        std::future::pending().await
    }
}

/// What one server says in one round.
struct Answer {
    hello: HelloReply,
    /// An earlier release cannot tell.
    activity: Option<Activity>,
    /// How long ago the recovery was asked for. `None` if the clock has gone back since.
    request_age: Option<Duration>,
}

impl Answer {
    fn has_leader(&self) -> bool {
        self.hello.is_leading || self.activity.as_ref().is_some_and(|now| now.has_leader)
    }

    /// Why the recovery must never take effect, to follow the server's name.
    fn objection(&self, recovery: &Recovery) -> Option<&'static str> {
        if self.has_leader() {
            return Some("shows that the cluster runs on, and has a leader");
        }
        if self.hello.is_recovering || self.hello.last_entry <= Some(recovery.source) {
            return None;
        }
        match &self.activity {
            _ if !recovery.discards_newer => {
                Some("has a newer namespace: recover there, or give it up with --discard-newer")
            }
            None => Some(
                "has a newer namespace, and its release cannot tell since when: run `ringfs \
                 metadata discard` there first",
            ),
            Some(activity) if self.request_age.is_some_and(|age| activity.idle >= age) => None,
            Some(_) => Some("has a namespace that may have changed after the command was given"),
        }
    }
}

impl RaftNode {
    pub async fn resume(&self, term: Term, recovery: &Recovery) -> Result<(), Error> {
        let (path, era) = (self.path.clone(), self.peers.era);
        let (cancelled, requested, overrules) = blocking(move || {
            let requested = pending::request_time(&path, era);
            (pending::cancellation(&path), requested, pending::overrules(&path))
        })
        .await;
        let overrules = overrules.map_err(|error| self.watchdog.fail_reading(&error))?;
        if let Some(reason) = cancelled {
            return self.resumption.cancel(reason).await;
        }
        let mut quiet_rounds = 0;
        loop {
            let (mut progress, present) = match self.ask_everyone(recovery, requested).await {
                Ok(round) => round,
                Err(reason) => return self.resumption.cancel(reason).await,
            };
            quiet_rounds = if progress.blockers.is_empty() { quiet_rounds + 1 } else { 0 };
            if quiet_rounds >= 2 {
                let Err(blocker) = self.announce_era(&present).await else { break };
                progress.blockers.push(blocker);
                progress.is_announced = self.resumption.progress().is_announced;
            }
            let former = std::mem::replace(&mut *self.resumption.progress.lock(), progress.clone());
            if former != progress && !progress.blockers.is_empty() {
                log::warn!("the recovery waits: {}", progress.blockers.join("; "));
            }
            sleep(ROUND_PAUSE).await;
        }
        let map = Arc::new(self.first_map_of_era(overrules));
        self.commit_as_leader(term, LeaderCommand::Resume(map)).await?;
        log::info!("the recovery is complete");
        Ok(())
    }

    async fn ask(&self, server: ServerId, epoch: Epoch, requested: SystemTime) -> Option<Answer> {
        let hello = self.send_hello(server, Hello::AskForMap(epoch)).await?;
        let request_age = requested.elapsed().ok();
        let call = self.peers.cluster.network().call(server, &GetActivity);
        let activity = match timeout(ASK_LIMIT, call).await.ok()? {
            Err(Error::UnknownProtocol(_)) => None,
            reply => Some(reply.ok()?),
        };
        Some(Answer { hello, activity, request_age })
    }

    /// Also returns the servers that answered and can vote, or else why the recovery must be cancelled.
    ///
    /// It gathers the servers' maps. Whoever took writes without another copy had the map that
    /// said so, so the newest of them tells which copies are current.
    async fn ask_everyone(
        &self,
        recovery: &Recovery,
        requested: SystemTime,
    ) -> Result<(Progress, Vec<ServerId>), String> {
        let (cluster, map) = (&self.peers.cluster, self.peers.cluster.map());
        let others = || map.servers.keys().copied().filter(|&id| id != self.id.server());
        let answers = join_all(others().map(|id| self.ask(id, map.epoch, requested))).await;
        let Progress { is_announced, is_decided, .. } = self.resumption.progress();
        let is_decided =
            is_decided || answers.iter().flatten().any(|answer| answer.hello.era == self.peers.era);
        let is_any_silent = others()
            .zip(&answers)
            .any(|(server, answer)| answer.is_none() && !recovery.lost.contains(&server));
        // A silent server may have entered the era, and would end the former cluster on its return.
        let may_cancel = !(is_decided || (is_announced && is_any_silent));
        if may_cancel && requested.elapsed().is_ok_and(|age| age > MAX_WAIT) {
            return Err("it did not take effect within a day of the command".into());
        }
        let (mut blockers, mut present) = (Vec::new(), Vec::new());
        for (server, answer) in others().zip(answers) {
            let name = map.name(server);
            let Some(answer) = answer else {
                let advice = format!("start {name:?}, or recover again with --lost {name:?}");
                blockers.extend((!recovery.lost.contains(&server)).then_some(advice));
                continue;
            };
            if let Some(objection) = answer.objection(recovery).filter(|_| may_cancel) {
                return Err(format!("{name:?} {objection}"));
            }
            if answer.has_leader() {
                blockers.push(format!("{name:?} has yet to give up the former leader"));
            } else if answer.hello.is_recovering {
                blockers.push(format!("{name:?} is recovering too: cancel one of the two"));
            }
            answer.hello.map.into_iter().for_each(|newer| cluster.offer_map(newer));
            present.extend(answer.activity.is_none_or(|now| now.can_vote).then_some(server));
        }
        if cluster.map().epoch != map.epoch {
            blockers.push("a server had a newer map, so all are asked again".into());
        }
        Ok((Progress { blockers, is_announced, is_decided }, present))
    }

    /// Has the others enter the new era before it begins here, or else says why none has. If it began
    /// here first, a crash could leave the former cluster running, only to be replaced later.
    async fn announce_era(&self, servers: &[ServerId]) -> Result<(), String> {
        if servers.is_empty() {
            return Ok(());
        }
        let path = self.path.clone();
        let noted = blocking(move || pending::note_announced(&path)).await;
        noted.map_err(|error| format!("make {:?} writable: {error}", self.path))?;
        self.resumption.progress.lock().is_announced = true;
        // Every release enters the era that a Raft call names. Once it has, it finds this one to be
        // for another node, and does nothing.
        let era = self.peers.era;
        let vote =
            WireVote { term: era.first_term(), candidate: Candidate(self.id), has_won: false };
        let request = WireVoteRequest { vote, last_entry: None, is_transfer: false };
        let call = &RaftPreVote(Address { node: self.id, era }, request);
        let enter = |server| async move {
            let network = self.peers.cluster.network();
            while !matches!(network.call(server, call).await, Ok(Err(RaftRejection::WrongNode))) {
                sleep(ENTRY_CHECK).await;
            }
            self.resumption.progress.lock().is_decided = true;
        };
        let _ = timeout(ENTRY_LIMIT, join_all(servers.iter().copied().map(enter))).await;
        let has_any_entered = self.resumption.progress().is_decided.then_some(());
        has_any_entered.ok_or_else(|| "no other server enters the new era: read their logs".into())
    }

    /// The namespace's own map, as `newest` may be of the history that is given up. The other disks
    /// may hold that history's writes, whatever their counts and stamps say. So the map names disks
    /// that do not exist in their place, and each server is admitted as one with another disk.
    fn map_of_own_history(&self, newest: &ClusterMap) -> ClusterMap {
        let mut map = ClusterMap::clone(&self.machine.map());
        for (_, server) in map.servers.iter_mut().filter(|(id, _)| **id != self.id.server()) {
            server.disk = server.disk.map(|_| DiskId(rand::random()));
        }
        // Credentials outlive the history that has issued or revoked them.
        map.revoked.extend(&newest.revoked);
        map.next_server = map.next_server.max(newest.next_server);
        map
    }

    fn first_map_of_era(&self, overrules: bool) -> ClusterMap {
        let newest = self.peers.cluster.map();
        let mut map =
            if overrules { self.map_of_own_history(&newest) } else { ClusterMap::clone(&newest) };
        let processes = map.servers.iter().filter_map(|(&id, server)| match server.health {
            Health::Up(incarnation) => Some((id, incarnation)),
            _ => None,
        });
        let all_down = MapChange::Down(processes.collect());
        let files = self.machine.summary.borrow().header.counts.files.clone();
        for change in std::iter::once(all_down).chain(files.into_keys().map(MapChange::UseClass)) {
            match map.changed(&change) {
                Ok(changed) => map = changed,
                Err(refusal) => log::warn!("some restored files cannot be read: {refusal}"),
            }
        }
        let epoch = Epoch(self.peers.era.first_count());
        map.epoch = epoch;
        map.classes.values_mut().flatten().for_each(|chain| chain.epoch = epoch);
        map
    }
}
