//! What the metadata has to tell an administrator.

use std::time::Duration;

use ringfs_common::cluster::ids::ServerId;
use ringfs_common::wire::notice::Notice;

use super::Metadata;
use super::aside::{Aside, Cause, Obstacle};
use super::folder::{CONTRADICTED_FILE, DAMAGED_FOLDER};
use crate::notices::NoticeSource;

/// Long enough for a daily look at the status.
const REBUILT_WARNING: Duration = Duration::from_secs(24 * 3600);

const MAKE_ROOM: &str = "delete files in the cluster, or free or add space on the disk";

impl NoticeSource for Metadata {
    fn notices(&self) -> Vec<Notice> {
        let node = self.node();
        if let Some(aside) = &node.aside {
            return vec![self.aside_notice(aside)];
        }
        let rebuilt = self.rebuilds.lock().after_damage.filter(|at| at.elapsed() < REBUILT_WARNING);
        let rebuilt = rebuilt.map(|_| {
            let name = self.name(node.id.server());
            Notice::warning(
                "metadata_rebuilt",
                format!("the metadata of server {name:?} was damaged, and has been replaced"),
                format!(
                    "check its disk and its memory; what was left of the former files is in \
                     metadata/{DAMAGED_FOLDER} in its data folder"
                ),
            )
        });
        let behind = self.voters_behind().into_iter().map(|server| {
            Notice::problem(
                "voter_behind",
                format!(
                    "voter {:?} is far behind the leader, or takes no entries, so it would not \
                     count if another voter failed",
                    self.name(server)
                ),
                "stop no other voter until it has caught up; if it does not, read its log, and \
                 check its disk and its network",
            )
        });
        let leadership = self.leadership().ok();
        let leaders =
            leadership.iter().flat_map(|it| [it.zone_warning(), it.paused_moves.notice()]);
        rebuilt
            .into_iter()
            .chain(behind)
            .chain(self.room_notices())
            .chain(leaders.flatten())
            .collect()
    }
}

impl Metadata {
    /// The voters that are up, and yet could not make a majority now. Only the leader knows of any.
    pub(crate) fn voters_behind(&self) -> Vec<ServerId> {
        self.leadership().map(|leadership| leadership.voters_behind()).unwrap_or_default()
    }

    fn room_notices(&self) -> impl Iterator<Item = Notice> {
        let node = self.node();
        let low = (self.room.is_low() && node.has_member(node.id)).then(|| {
            let name = self.name(node.id.server());
            let what = format!("the disk of voter {name:?} has little room left for the namespace");
            Notice::warning("voter_low_on_room", what, MAKE_ROOM)
        });
        let needed = self.leadership().map(|leader| leader.voters_without_room());
        let names: Vec<_> = needed.into_iter().flatten().map(|server| self.name(server)).collect();
        let full = (!names.is_empty()).then(|| {
            let what = format!(
                "the namespace has no room to grow on the voters {names:?}, so new files, links \
                 and attributes get ENOSPC"
            );
            Notice::problem("namespace_full", what, MAKE_ROOM)
        });
        low.into_iter().chain(full)
    }

    fn name(&self, server: ServerId) -> String {
        let (map, first_map) = (self.cluster.map(), self.node().bootstrap_map.clone());
        first_map.filter(|_| !map.servers.contains_key(&server)).unwrap_or(map).name(server)
    }

    pub(super) fn aside_notice(&self, aside: &Aside) -> Notice {
        let node = self.node();
        let name = self.name(node.id.server());
        let (kind, state) = match &aside.cause {
            Cause::Damaged(why) => ("metadata_damaged", format!("is damaged ({why})")),
            Cause::Discarded => ("metadata_discarded", "was discarded".into()),
            Cause::Full => {
                return Notice::problem(
                    "voter_full",
                    format!("server {name:?} has no room for the namespace, so it does not vote"),
                    format!(
                        "{MAKE_ROOM}; it serves its blocks meanwhile, and comes back by itself"
                    ),
                );
            }
            Cause::Compacting => {
                return Notice::warning(
                    "metadata_compacting",
                    format!("server {name:?} is compacting its namespace, and does not vote"),
                    "stop no other voter until it is done",
                );
            }
            Cause::Contradicted(evidence) => {
                return Notice::problem(
                    "metadata_contradicted",
                    format!(
                        "server {name:?} holds committed changes that the leader lacks \
                         ({evidence}), as when other voters are put back from old copies, so it \
                         keeps its metadata and its blocks and does not serve"
                    ),
                    format!(
                        "if you have the others' newer folders, put those back, remove {:?} and \
                         restart {name:?}. Otherwise choose one history, which loses the other's \
                         changes. For the leader's: stop {name:?}, run `ringfs metadata discard` \
                         on it, and start it. For that of {name:?}, in which only its own blocks \
                         count as current: unmount every client, stop every server, run `ringfs \
                         metadata discard` on each of the others and `ringfs metadata recover` on \
                         {name:?}, and start all; a server that is then not admitted needs \
                         --accept-loss, which sets the blocks that {name:?} lacks aside for \
                         `ringfs salvage`",
                        node.path.join(CONTRADICTED_FILE)
                    ),
                );
            }
        };
        let servers = match self.cluster.map().servers.len() {
            0 => node.bootstrap_map.as_ref().map(|map| map.servers.len()),
            known => Some(known),
        };
        let next = match (*aside.obstacle.lock(), servers) {
            (_, Some(1)) => {
                "there is no other server to rebuild it from: stop it, run `ringfs metadata \
                 restore` on it with the newest backup, and start it"
            }
            (None, _) => "it is rebuilt by itself if a majority of the other voters is sound",
            (Some(Obstacle::NoMajority), Some(2)) => {
                "one voter of two is no majority: unmount every client, stop the other server, run \
                 `ringfs metadata recover` on that one, and start it; if its metadata is damaged \
                 too, use `ringfs metadata restore` with the newest backup"
            }
            (Some(Obstacle::NoMajority), _) => {
                "start every stopped server, as it is rebuilt by itself once a majority of sound \
                 voters runs; if there can be none, run `ringfs metadata recover` on the newest \
                 sound voter, or else `ringfs metadata restore`, as docs/recovery.md says"
            }
            (Some(Obstacle::OldLeader), _) => {
                "upgrade the other servers, as the leader's release cannot rebuild it"
            }
            (Some(Obstacle::DiskFull), _) => {
                "delete files to make room on its disk, and it is rebuilt by itself"
            }
        };
        let what = format!("the metadata of server {name:?} {state}, so it does not vote");
        Notice::problem(kind, what, format!("keep its data folder; {next}"))
    }
}
