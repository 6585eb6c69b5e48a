//! Chooses the disk for each chain. It does no I/O.
//!
//! A class's chains all grow alike, so disks fill evenly if each has them in proportion to its
//! size. Chains of consecutive slots take turns, so one file's blocks are on all the disks.

use std::collections::{BTreeMap, BTreeSet};

use ringfs_common::cluster::ids::DiskId;
use ringfs_common::cluster::placement::{ChainId, Class};

use super::table::Table;

/// Sizes change as other programs use a filesystem. Less than this moves no chain.
const TOLERANCE: f64 = 1.05;
/// Blocks move to a disk only while it is no fuller than theirs by more than this share.
const FILL_SLACK: f64 = 0.05;

#[derive(Clone, Copy, Debug)]
pub(super) struct Room {
    /// Its part of what is free on its filesystem.
    pub free_bytes: u64,
    /// What it would hold if it were full.
    pub capacity_bytes: u64,
}

impl Room {
    fn fill(&self) -> f64 {
        1.0 - self.free_bytes as f64 / self.capacity_bytes.max(1) as f64
    }

    pub fn may_relieve(&self, other: &Self) -> bool {
        self.fill() <= other.fill() + FILL_SLACK
    }
}

pub(super) struct Planner<'a> {
    /// Of the disks that take new chains.
    rooms: &'a BTreeMap<DiskId, Room>,
    /// Whether a disk has no blocks of a chain that are left from before it was given up.
    may_take: &'a dyn Fn(DiskId, ChainId) -> bool,
    counts: BTreeMap<(Class, DiskId), u32>,
}

impl<'a> Planner<'a> {
    /// Only the chains that the server is `wanted` in count.
    pub fn new(
        table: &Table,
        wanted: &BTreeSet<ChainId>,
        rooms: &'a BTreeMap<DiskId, Room>,
        may_take: &'a dyn Fn(DiskId, ChainId) -> bool,
    ) -> Self {
        let mut counts = BTreeMap::new();
        for (chain, disks) in table.chains.iter().filter(|(chain, _)| wanted.contains(chain)) {
            *counts.entry((chain.class, disks[0])).or_default() += 1;
        }
        Self { rooms, may_take, counts }
    }

    fn load(&self, class: Class, disk: DiskId, added: i32) -> f64 {
        let count = self.counts.get(&(class, disk)).copied().unwrap_or(0);
        f64::from(count.saturating_add_signed(added))
            / self.rooms[&disk].capacity_bytes.max(1) as f64
    }

    fn lightest(&self, chain: ChainId, fits: impl Fn(&Room) -> bool) -> Option<DiskId> {
        let disks =
            self.rooms.iter().filter(|&(&disk, room)| fits(room) && (self.may_take)(disk, chain));
        let load = |disk: &DiskId| self.load(chain.class, *disk, 1);
        disks.map(|(&disk, _)| disk).min_by(|a, b| load(a).total_cmp(&load(b)))
    }

    fn direct(&mut self, table: &mut Table, chain: ChainId, disk: DiskId) {
        if let Some(count) = table
            .disks_of(chain)
            .first()
            .and_then(|&from| self.counts.get_mut(&(chain.class, from)))
        {
            *count = count.saturating_sub(1);
        }
        *self.counts.entry((chain.class, disk)).or_default() += 1;
        table.direct(chain, disk);
    }

    /// For a chain that has no disk, or one that it must leave.
    pub fn place(&mut self, table: &mut Table, chain: ChainId) {
        let with_room = self.lightest(chain, |room| room.free_bytes > 0);
        if let Some(disk) = with_room.or_else(|| self.lightest(chain, |_| true)) {
            self.direct(table, chain, disk);
        }
    }

    /// Sends those of the chains elsewhere whose disks have more than their share.
    pub fn balance(&mut self, table: &mut Table, chains: impl Iterator<Item = ChainId>) {
        for chain in chains {
            let &[from] = table.disks_of(chain) else { continue };
            let Some(source) = self.rooms.get(&from) else { continue };
            if let Some(to) = self.lightest(chain, |room| room.may_relieve(source))
                && self.load(chain.class, to, 1) * TOLERANCE < self.load(chain.class, from, 0)
            {
                self.direct(table, chain, to);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use ringfs_common::cluster::placement::slots;

    use super::*;

    fn rooms(sizes: &[(u64, u64)]) -> BTreeMap<DiskId, Room> {
        let room = |&(stored_bytes, capacity_bytes): &(u64, u64)| Room {
            free_bytes: capacity_bytes - stored_bytes,
            capacity_bytes,
        };
        (0..).map(DiskId).zip(sizes.iter().map(room)).collect()
    }

    fn firsts(table: &Table) -> Vec<u64> {
        table.chains.values().map(|disks| disks[0].0).collect()
    }

    #[test]
    fn chains_take_turns_by_size_and_a_new_disk_gets_its_share_and_no_more() {
        let wanted = BTreeSet::from_iter(
            slots().take(600).map(|slot| ChainId { class: Class::Depth(2), slot }),
        );
        let counts = |table: &Table| {
            [0, 1, 2].map(|disk| firsts(table).iter().filter(|&&it| it == disk).count())
        };
        let (mut table, two) = (Table::default(), rooms(&[(0, 100), (0, 200)]));
        let mut planner = Planner::new(&table, &wanted, &two, &|_, _| true);
        wanted.iter().for_each(|&chain| planner.place(&mut table, chain));
        assert_eq!(counts(&table), [200, 400, 0]);
        assert!(firsts(&table).windows(4).all(|run| run.contains(&0) && run.contains(&1)));

        let balance = |table: &mut Table, sizes| {
            Planner::new(table, &wanted, &rooms(sizes), &|_, _| true)
                .balance(table, wanted.iter().copied());
        };
        balance(&mut table, &[(50, 100), (100, 200), (290, 300)]);
        assert_eq!(counts(&table), [200, 400, 0], "it is fuller than the others");
        balance(&mut table, &[(50, 100), (100, 200), (0, 300)]);
        assert!(
            counts(&table)
                .iter()
                .zip([100, 200, 300])
                .all(|(&count, share)| count.abs_diff(share) <= 10)
        );
        table.chains.values_mut().for_each(|disks| disks.truncate(1));
        let settled = table.clone();
        balance(&mut table, &[(25, 100), (50, 200), (75, 300)]);
        assert_eq!(table, settled);
    }
}
