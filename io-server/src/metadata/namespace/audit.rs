//! Checks that rows make a whole namespace, in one pass and in constant memory.
//!
//! Where two tables must say the same, each row of one adds a hash to a balance, and each row of the
//! other takes it off again.

use std::hash::{BuildHasher, Hash, RandomState};
use std::io;

use bytes::Bytes;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::cluster::level::Level;
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::wire::inode::{Kind, Timestamp};

use super::schema::*;
use super::{check_level, damaged};
use crate::metadata::rows::Row;
use crate::metadata::stored::Position;

#[derive(Default)]
struct Balance {
    hasher: RandomState,
    sum: u64,
}

impl Balance {
    fn add(&mut self, item: impl Hash, times: u64) {
        self.sum = self.sum.wrapping_add(self.hasher.hash_one(item).wrapping_mul(times));
    }

    fn take(&mut self, item: impl Hash) {
        self.sum = self.sum.wrapping_sub(self.hasher.hash_one(item));
    }
}

#[derive(Default)]
pub struct Totals {
    pub inodes: u64,
    pub files: u64,
    pub file_bytes: u64,
    pub last_change: Timestamp,
}

#[derive(Default)]
pub struct Audit {
    last_key: Bytes,
    level: Option<Level>,
    header: Option<Header>,
    map: Option<ClusterMap>,
    root_birth: Option<Timestamp>,
    totals: Totals,
    /// The entries by name, against those by cookie.
    listings: Balance,
    /// The entries that inodes point back at, against those by name.
    places: Balance,
    /// Each directory's count of entries, against its entries.
    entries: Balance,
    /// Each inode's count of links, against the entries that name it.
    links: Balance,
    /// The inodes with no link, against the orphans.
    orphans: Balance,
    /// The symlinks, against their targets.
    symlinks: Balance,
}

pub struct Findings {
    pub level: Level,
    pub applied: Position,
    pub map: ClusterMap,
    pub root_birth: Timestamp,
    pub totals: Totals,
    pub inconsistency: Option<&'static str>,
}

impl Audit {
    /// Takes the rows in the order of their keys.
    pub fn add(&mut self, row: &Row) -> io::Result<()> {
        if std::mem::replace(&mut self.last_key, row.0.clone()) >= row.0 {
            return Err(damaged("the namespace's rows are out of order"));
        }
        // The level's row comes after these two, and says whether this build can read them.
        if let Ok(Some(((), header))) = HEADER.parse(row) {
            self.header = Some(header);
        } else if let Ok(Some(((), map))) = MAP.parse(row) {
            self.map = Some(map);
        } else if let Some(((), level)) = LEVEL.parse(row)? {
            check_level(level)?;
            self.level = Some(level);
        } else if let Some((ino, inode)) = INODES.parse(row)? {
            self.add_inode(ino, &inode)?;
        } else if let Some(((parent, name), (ino, cookie))) = NAMES.parse(row)? {
            self.listings.add((parent, name, ino, cookie.0), 1);
            self.places.take((ino, parent, cookie.0));
            self.entries.take(parent);
            self.links.take(ino);
        } else if let Some(((parent, cookie), (ino, name))) = COOKIES.parse(row)? {
            self.listings.take((parent, name, ino, cookie.0));
        } else if let Some(((ino, (parent, cookie)), ())) = HARD_LINKS.parse(row)? {
            self.places.add((ino, parent, cookie.0), 1);
        } else if let Some((ino, ())) = ORPHANS.parse(row)? {
            self.orphans.take(ino);
        } else if let Some((ino, _)) = SYMLINK_TARGETS.parse(row)? {
            self.symlinks.take(ino);
        }
        macro_rules! decode {
            ($($table:ident)*) => { $($table.parse(row)?;)* };
        }
        decode! {
            EXTENTS XATTRS LOCKS SESSIONS LIVE_SESSIONS REPLIES HELD_INODES SOLITUDES ENDED INO_RANGES
            USED_INOS PENDING_DELETES TRUNCATIONS MOVES TERM_MARKS FORMER_MEMBERS STRAY_HOLDS WRITE_SETS
            REVERSALS VOLUMES ALLOCATIONS OVERRUNS MEMBER_DISKS ABSENCES DEFERRED_TRUNCATES EXTENT_BASES
            RETIRED_EXTENTS
        }
        Ok(())
    }

    fn add_inode(&mut self, ino: Ino, inode: &Inode) -> io::Result<()> {
        let (attr, totals) = (&inode.attr, &mut self.totals);
        if attr.ino != ino {
            return Err(damaged(format!("the row of inode {ino} holds inode {}", attr.ino)));
        }
        totals.inodes += 1;
        totals.last_change = totals.last_change.max(attr.ctime);
        if attr.kind == Kind::File {
            totals.files += 1;
            totals.file_bytes = totals.file_bytes.saturating_add(attr.size);
        }
        if ino == Ino::ROOT && inode.is_directory() {
            self.root_birth = Some(attr.btime);
        }
        if let Some((parent, cookie)) = inode.primary_link {
            self.places.add((ino, parent, cookie.0), 1);
        }
        // A directory's count of links also has those of its subdirectories.
        let is_named = attr.links > 0 && ino != Ino::ROOT;
        self.links.add(ino, if inode.is_directory() { is_named.into() } else { attr.links.into() });
        self.entries.add(ino, inode.entries);
        self.orphans.add(ino, (attr.links == 0).into());
        self.symlinks.add(ino, (attr.kind == Kind::Symlink).into());
        Ok(())
    }

    /// Fails if no server could load the rows.
    pub fn finish(self) -> io::Result<Findings> {
        let missing =
            |what| damaged(format!("the namespace's {what} is missing or cannot be read"));
        let level = self.level.ok_or_else(|| missing("version"))?;
        let header = self.header.ok_or_else(|| missing("header"))?;
        let checks = [
            (
                header.counts.inodes ^ self.totals.inodes,
                "it has another number of inodes than it counts",
            ),
            (self.listings.sum, "its directories list other entries than they hold"),
            (self.places.sum, "its entries and its inodes do not point at each other"),
            (self.entries.sum, "a directory has another number of entries than it counts"),
            (self.links.sum, "an inode has another number of names than it counts"),
            (self.orphans.sum, "its inodes with no name are not the ones that it lists"),
            (self.symlinks.sum, "a symlink lacks its target, or a target its symlink"),
        ];
        Ok(Findings {
            level,
            applied: header.applied.ok_or_else(|| missing("position"))?,
            map: self.map.ok_or_else(|| missing("map"))?,
            root_birth: self.root_birth.ok_or_else(|| missing("root directory"))?,
            totals: self.totals,
            inconsistency: checks.into_iter().find(|(rest, _)| *rest != 0).map(|(_, what)| what),
        })
    }
}
