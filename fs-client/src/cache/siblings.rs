//! What lies beside the inode that a program is working on, and may be next.

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::{Attr, Kind};
use ringfs_common::wire::namespace::Cookie;

use super::Cache;

/// Sorting more would keep the cache locked for too long.
const MAX_SORTED: usize = 16_384;

/// How many directories of a tree that is being removed are leased with one batch.
const AHEAD: usize = 32;

/// In which programs go through a directory.
#[derive(Clone, Copy)]
pub enum Order {
    Listing,
    Name,
}

impl Cache {
    /// The one that it was last seen in.
    pub fn directory_of(&self, ino: Ino) -> Option<Ino> {
        Some(self.inodes.get(ino)?.parent).filter(|&parent| parent != ino)
    }

    /// A directory's cached entries of one kind, from `first` on or else from the start.
    pub fn entries_in(
        &self,
        directory: Ino,
        kind: Kind,
        order: Order,
        first: Option<Ino>,
        limit: usize,
    ) -> Vec<Ino> {
        let Some(names) = self.directories.get(directory) else { return Vec::new() };
        let select = |inos: &mut dyn Iterator<Item = Ino>| {
            let from_first = inos.skip_while(|&ino| first.is_some_and(|first| first != ino));
            from_first.filter(|&ino| self.kind(ino) == Ok(kind)).take(limit).collect()
        };
        match order {
            Order::Listing => select(&mut names.iter().map(|(_, ino)| ino)),
            Order::Name if names.size().0 > MAX_SORTED => Vec::new(),
            Order::Name => {
                let mut sorted: Vec<_> = names.iter().collect();
                sorted.sort_unstable();
                select(&mut sorted.into_iter().map(|(_, ino)| ino))
            }
        }
    }

    /// The directories that a program which is removing a tree empties after this one.
    pub(super) fn next_to_be_emptied(&self, ino: Ino) -> Vec<Ino> {
        let parent = self.directory_of(ino).filter(|&it| self.exclusive.is_being_emptied(it));
        let after =
            |parent| self.entries_in(parent, Kind::Directory, Order::Listing, Some(ino), AHEAD);
        parent.map(after).unwrap_or_default()
    }

    /// Whether fetching it would recall no other client's lease, and wait for none of our changes.
    pub fn lacks_only_listing(&self, ino: Ino) -> bool {
        let known = self.directories.get(ino).zip(self.leases.id(ino));
        self.is_current(ino)
            && !self.has_queued(ino)
            && known.is_none_or(|(names, lease)| {
                names.listing(Cookie::default(), lease).is_none()
                    && names.listed_through(lease) == Cookie::default()
            })
    }

    /// Of a file that is current, and that no write of this client's can be under way to.
    pub fn closed_file_attr(&self, ino: Ino) -> Option<Attr> {
        self.current_attr(ino).filter(|_| !self.open.contains(ino))
    }
}
