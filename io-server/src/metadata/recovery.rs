//! Offline ways back, for when a majority of voters is gone for good. Each starts a new era in a
//! folder of its own, and changes nothing that was there.

use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use ringfs_common::cluster::ids::{DiskId, Epoch, ServerId, Term};
use ringfs_common::cluster::map::ClusterMap;
use serde::Serialize;

use super::disk::{NAMESPACE_FILE, SMALL_CACHE_BYTES};
use super::era::Era;
use super::folder::Folder;
use super::namespace::{Header, Namespace, Recovery};
use super::node_id::NodeId;
use super::raft::log::Log;
use super::rows::Database;
use super::stored::{Content, Position};
use super::{backup, pending};
#[doc(hidden)]
pub use crate::deprecated::recovery::*;

/// A voter applies each map within moments of hearing of it. A failover makes a few in a row.
const MAX_MISSED_MAPS: u64 = 16;

pub enum Source {
    /// This server's own namespace, with everything in its log.
    OwnLog,
    Backup {
        path: PathBuf,
        cluster: u64,
    },
}

pub struct Plan {
    pub me: ServerId,
    pub disk: DiskId,
    pub folder: PathBuf,
    pub source: Source,
    /// The names of the servers not to wait for.
    pub lost: Vec<String>,
    /// Go on even if a server turns out to hold a newer namespace.
    pub discards_newer: bool,
}

/// What a stopped server holds. Of two, the one with the higher term, then index, is newer.
#[derive(Debug, Serialize)]
pub struct Inspection {
    pub term: Term,
    pub index: u64,
    pub voters: Vec<String>,
    pub is_recovering: bool,
}

#[derive(Debug, Serialize)]
pub struct Recovered {
    pub inodes: u64,
    /// The servers that must run before the cluster serves again.
    pub awaited: Vec<String>,
    /// Removing this before then undoes the recovery.
    pub folder: PathBuf,
}

#[derive(Debug, thiserror::Error)]
pub enum RecoveryError {
    #[error("this server holds no namespace: use one that was a voter, or restore a backup")]
    NoNamespace,
    #[error(
        "this server had stopped voting, so its namespace may be far out of date: use a voter, \
         restore a backup, or give up all later changes with --discard-newer"
    )]
    FormerVoter,
    #[error("the cluster has no other server named {0:?}: check the names given with --lost")]
    UnknownServer(String),
    #[error("cannot restore from {0:?}: {1}")]
    Backup(PathBuf, io::Error),
    #[error("cannot use this server's metadata: {0}")]
    Disk(#[from] io::Error),
}

#[derive(Debug, thiserror::Error)]
pub enum CancelError {
    #[error(
        "it is too late to cancel, as other servers may have given up the former cluster for this \
         recovery: start this server and all others, and it takes effect, or cancels itself if none has"
    )]
    Announced,
    #[error("cannot use this server's metadata: {0}")]
    Disk(#[from] io::Error),
}

/// `None` if the server holds no namespace.
pub fn inspect(folder: &Path) -> Result<Option<Inspection>, RecoveryError> {
    let folder = Folder(folder.into());
    let Some(era) = folder.latest_era()? else { return Ok(None) };
    let path = folder.era_path(era);
    let header = Header::of(&Database::open(&path.join(NAMESPACE_FILE), SMALL_CACHE_BYTES)?)?;
    let log = Log::read(&path)?;
    let logged = log.entries.iter().rev().find_map(|entry| match &entry.content {
        Content::Members(members) => Some(members.clone()),
        _ => None,
    });
    let members = logged.or(header.members.map(|(_, members)| members)).unwrap_or_default();
    let map = folder.last_map()?.unwrap_or_else(ClusterMap::unknown);
    let voters = members.voters.last().into_iter().flatten();
    let voters = voters.map(|voter| map.name(voter.server())).collect();
    let is_recovering = header.recovery.is_some() && Era::of(map.epoch) < era;
    let last = log.last().max(header.applied);
    Ok(last.map(|Position { term, index }| Inspection { term, index, voters, is_recovering }))
}

/// Makes this server the only voter. When it is next started, it waits for the others, takes the
/// newest map that any of them has, and then has them join it.
pub fn recover(plan: &Plan) -> Result<Recovered, RecoveryError> {
    let (folder, now) = (Folder(plan.folder.clone()), SystemTime::now());
    let last_map = sound_last_map(&folder)?;
    let own_era = folder.latest_era()?;
    folder.create_era_with(|draft| {
        let mut namespace = match &plan.source {
            Source::OwnLog => {
                replay(&folder.era_path(own_era.ok_or(RecoveryError::NoNamespace)?), draft)?
            }
            Source::Backup { path, cluster } => load_backup(path, *cluster, draft)
                .map_err(|error| RecoveryError::Backup(path.clone(), error))?,
        };
        let header = namespace.header().clone();
        let source = header.recovery.as_ref().map(|pending| pending.source).or(header.applied);
        let source = source.filter(|_| namespace.map().epoch > Epoch(0));
        let source = source.ok_or(RecoveryError::NoNamespace)?;
        if matches!(plan.source, Source::OwnLog) && !plan.discards_newer {
            check_was_voter(&namespace, NodeId::new(plan.me, plan.disk), last_map.as_ref())?;
        }
        let overrules = match (&plan.source, own_era) {
            (Source::OwnLog, Some(own)) => {
                folder.contradiction(own).is_some()
                    || (header.recovery.is_some() && pending::overrules(&folder.era_path(own))?)
            }
            _ => false,
        };
        let records = namespace.copy_records().filter(|_| overrules).cloned();
        let map = last_map.filter(|map| map.epoch > namespace.map().epoch);
        let map = map.unwrap_or_else(|| ClusterMap::clone(namespace.map()));
        let find = |name: &String| {
            let server = map.find(name).filter(|&server| server != plan.me);
            server.ok_or_else(|| RecoveryError::UnknownServer(name.clone()))
        };
        let lost = plan.lost.iter().map(find).collect::<Result<Vec<_>, _>>()?;
        let awaited = map.servers.keys().filter(|&id| *id != plan.me && !lost.contains(id));
        let awaited = awaited.map(|&server| map.name(server)).collect();

        // Above a cancelled one too, so that the highest is always the latest.
        let cancelled = pending::last_cancelled(&folder).map(|cancelled| cancelled.era);
        let era = Era::of(map.epoch).max(own_era.max(cancelled).unwrap_or_default()).successor(now);
        pending::save_request_time(draft, now)?;
        let voter = NodeId::new(plan.me, plan.disk);
        if !(matches!(plan.source, Source::OwnLog) && namespace.needs_vote_of(voter)) {
            namespace.forget_former_members();
        }
        let recovery = Recovery { lost, source, discards_newer: plan.discards_newer };
        Log::start_after(draft, namespace.restart(era, voter, recovery)?, voter)?;
        if overrules {
            pending::note_overrules(draft)?;
        }
        if let Some(records) = records {
            namespace.keep_former_member(&records, plan.disk)?;
        }
        Ok((era, Recovered { inodes: header.counts.inodes, awaited, folder: folder.era_path(era) }))
    })
}

/// Gives up a recovery that has not taken effect. Returns where its files are kept, or `None` if
/// none is waiting.
pub fn cancel(folder: &Path) -> Result<Option<PathBuf>, CancelError> {
    let folder = Folder(folder.into());
    match folder.latest_era()? {
        Some(era) if pending::is_pending(&folder.era_path(era))? => {
            if pending::is_announced(&folder.era_path(era)) {
                return Err(CancelError::Announced);
            }
            Ok(Some(pending::cancel(&folder, era, "the administrator gave it up")?))
        }
        _ => Ok(None),
    }
}

/// A server that was out of reach when it lost its vote has only its later maps to show that.
fn check_was_voter(
    namespace: &Namespace,
    me: NodeId,
    last_map: Option<&ClusterMap>,
) -> Result<(), RecoveryError> {
    let header = namespace.header();
    let mut voters = header.members.iter().flat_map(|(_, members)| members.voters.iter().flatten());
    let missed = last_map.map_or(0, |map| map.epoch.0.saturating_sub(namespace.map().epoch.0));
    let was_voter = voters.any(|&voter| voter == me) && missed <= MAX_MISSED_MAPS;
    (was_voter || header.recovery.is_some()).then_some(()).ok_or(RecoveryError::FormerVoter)
}

/// Lets a server whose metadata is damaged start, with its blocks, and wait to be rebuilt by a
/// majority, or for a recovery that is made on another. Until then it votes for nobody. Returns
/// the folder whose removal undoes this.
pub fn discard(folder: &Path) -> Result<PathBuf, RecoveryError> {
    let folder = Folder(folder.into());
    let seen = sound_last_map(&folder)?.map(|map| Era::of(map.epoch));
    // No cluster runs in an odd era, so this server cannot be taken for the voter that it was.
    let era = Era(seen.max(folder.latest_era()?).unwrap_or_default().0 | 1);
    if folder.latest_era()? == Some(era) {
        std::fs::remove_dir_all(folder.era_path(era))?;
    }
    folder.create_era(era)?;
    Ok(folder.era_path(era))
}

/// A damaged one is removed, as it would stop the server and the others have theirs.
fn sound_last_map(folder: &Folder) -> io::Result<Option<ClusterMap>> {
    match folder.last_map() {
        Err(error) if error.kind() == io::ErrorKind::InvalidData => {
            folder.remove_last_map().map(|()| None)
        }
        result => result,
    }
}

/// Entries that this server never saw committed are applied too: a client may have been told so.
pub(super) fn replay(former: &Path, draft: &Path) -> io::Result<Namespace> {
    let image = Database::open(&former.join(NAMESPACE_FILE), SMALL_CACHE_BYTES)?;
    let copy = Database::open(&draft.join(NAMESPACE_FILE), SMALL_CACHE_BYTES)?;
    let mut namespace = Namespace::load(image.copy_to(copy.database())?)?;
    let applied = namespace.header().applied;
    let log = Log::read(former)?;
    log.check_follows(applied)?;
    for entry in log.entries.into_iter().filter(|e| Some(e.position) > applied) {
        namespace.apply(entry)?;
        namespace.save_if_large()?;
    }
    Ok(namespace)
}

fn load_backup(path: &Path, cluster: u64, draft: &Path) -> io::Result<Namespace> {
    let mut image = Database::open(&draft.join(NAMESPACE_FILE), SMALL_CACHE_BYTES)?;
    backup::read(path, cluster, |rows| {
        image.database().add(backup::without_label(rows)).map(|next| image = next)
    })?;
    Namespace::load(image)
}
