//! The leader's decisions about the cluster's level, for one term. It does no I/O.
//!
//! A program that lacks a level would acknowledge a log entry of it, and then fail to apply it. So
//! the level rises in two steps. Once every server is serving and supports it, each raises its data
//! folder, which no earlier program then opens. Once all have, the leader commits the level.

use std::collections::BTreeMap;

use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::level::Level;
use ringfs_common::wire::upgrade::{ServerVersion, Versions};

pub struct LevelTracker {
    /// From each server's latest heartbeat.
    servers: BTreeMap<ServerId, ServerVersion>,
    /// As committed.
    active: Level,
    /// The active level, or a higher one that was proposed: a proposal that seemed to fail may
    /// still commit. Only a folder at this level is admitted.
    required: Level,
    /// The higher level that every server supports, while all are serving.
    supported_by_all: Option<Level>,
}

impl LevelTracker {
    pub fn new() -> Self {
        Self {
            servers: BTreeMap::new(),
            active: Level::FIRST,
            required: Level::FIRST,
            supported_by_all: None,
        }
    }

    pub fn active(&self) -> Level {
        self.active
    }

    pub fn set_active(&mut self, level: Level) {
        self.active = self.active.max(level);
        self.required = self.required.max(level);
    }

    /// Returns the level that the server's folder should have.
    pub fn record(&mut self, server: ServerId, version: ServerVersion) -> Level {
        self.servers.insert(server, version);
        self.required.max(self.supported_by_all.unwrap_or(Level::FIRST))
    }

    pub fn may_admit(&self, server: ServerId) -> bool {
        self.servers.get(&server).is_some_and(|reported| reported.folder_level >= self.required)
    }

    /// The level to commit now, if any. `servers` has each server of the map, and whether it serves.
    pub fn decide(&mut self, servers: impl Iterator<Item = (ServerId, bool)>) -> Option<Level> {
        let servers: Vec<_> = servers.collect();
        self.supported_by_all = self.next_level(servers.iter().copied());
        let next = self.supported_by_all?;
        servers.iter().all(|(id, _)| self.servers[id].folder_level >= next).then(|| {
            self.required = self.required.max(next);
            next
        })
    }

    /// The higher level that the cluster is on its way to, if all servers serve and support one.
    pub fn next_level(&self, servers: impl Iterator<Item = (ServerId, bool)>) -> Option<Level> {
        let supported = |(id, is_serving): (ServerId, bool)| {
            self.servers.get(&id).filter(|_| is_serving).map(|server| server.supported)
        };
        servers.map(supported).min()?.filter(|&level| level > self.active)
    }

    pub fn versions(&self) -> Versions {
        Versions { active: self.active, servers: self.servers.clone() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: ServerId = ServerId(0);
    const B: ServerId = ServerId(1);
    const OLD: Level = Level(1);
    const NEW: Level = Level(2);

    fn beat(
        tracker: &mut LevelTracker,
        server: ServerId,
        supported: Level,
        folder: Level,
    ) -> Level {
        tracker.record(
            server,
            ServerVersion { release: String::new(), supported, folder_level: folder },
        )
    }

    fn decide(tracker: &mut LevelTracker, b_serves: bool) -> Option<Level> {
        tracker.decide([(A, true), (B, b_serves)].into_iter())
    }

    #[test]
    fn no_folder_is_raised_while_a_server_is_old_or_down() {
        for (b_supports, b_serves) in [(OLD, true), (NEW, false)] {
            let mut tracker = LevelTracker::new();
            beat(&mut tracker, A, NEW, OLD);
            beat(&mut tracker, B, b_supports, OLD);
            assert_eq!(decide(&mut tracker, b_serves), None);
            assert_eq!(beat(&mut tracker, A, NEW, OLD), OLD);
        }
    }

    #[test]
    fn a_server_that_goes_back_before_its_folder_is_raised_keeps_the_level_down() {
        let mut tracker = LevelTracker::new();
        beat(&mut tracker, A, NEW, OLD);
        beat(&mut tracker, B, NEW, OLD);
        assert_eq!(decide(&mut tracker, true), None);
        assert_eq!(beat(&mut tracker, A, NEW, OLD), NEW);
        beat(&mut tracker, A, NEW, NEW);
        assert_eq!(decide(&mut tracker, true), None);
        beat(&mut tracker, B, OLD, OLD);
        assert!(tracker.may_admit(B));
        assert_eq!(decide(&mut tracker, true), None);
    }

    #[test]
    fn once_a_level_is_proposed_only_a_raised_folder_is_admitted() {
        let mut tracker = LevelTracker::new();
        beat(&mut tracker, A, NEW, NEW);
        beat(&mut tracker, B, NEW, NEW);
        assert_eq!(decide(&mut tracker, true), Some(NEW));
        // The proposal has not committed, and B comes back on a blank disk.
        assert_eq!(decide(&mut tracker, false), None);
        assert_eq!(beat(&mut tracker, B, NEW, OLD), NEW);
        assert!(!tracker.may_admit(B));
        beat(&mut tracker, B, NEW, NEW);
        assert!(tracker.may_admit(B));
        tracker.set_active(NEW);
        assert_eq!(decide(&mut tracker, true), None);
    }
}
