//! The files beside one that is being read, for reading them ahead.

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::{Attr, Kind};

use super::Cache;

/// Sorting more would keep the cache locked for too long.
const MAX_SORTED: usize = 16_384;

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

    /// The cached files of a directory, from `first` on or else from the start.
    pub fn files_in(
        &self,
        directory: Ino,
        order: Order,
        first: Option<Ino>,
        limit: usize,
    ) -> Vec<Ino> {
        let Some(names) = self.directories.get(directory) else { return Vec::new() };
        let select = |inos: &mut dyn Iterator<Item = Ino>| {
            let from_first = inos.skip_while(|&ino| first.is_some_and(|first| first != ino));
            from_first.filter(|&ino| self.kind(ino) == Ok(Kind::File)).take(limit).collect()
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

    /// Of a file that is current, and that no write of this client's can be under way to.
    pub fn closed_file_attr(&self, ino: Ino) -> Option<Attr> {
        self.current_attr(ino).filter(|_| !self.open.contains(ino))
    }
}
