//! The names under which the kernel may have an inode cached, and the way from a name to its inodes.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::inode::{Kind, Name};
use tokio::time::Instant;

use super::table::CACHE_TTL;

/// All are checked at each open. The kernel is told not to keep any further one.
const MAX_NAMES: usize = 4;

/// A directory, and a name in it.
pub type EntryKey = (Ino, Name);

/// Finds the inodes whose [`CachedNames`] have a name. Each change to those updates it.
#[derive(Default)]
pub struct NameIndex {
    hasher: RandomState,
    /// A hash stands for the directory and the name, at a third of their size.
    entries: BTreeSet<(u64, Ino)>,
}

impl NameIndex {
    /// After a collision of hashes, one of them may not have the name.
    pub fn candidates(&self, parent: Ino, name: &Name) -> Vec<Ino> {
        let hash = self.hash(parent, name);
        self.entries.range((hash, Ino(0))..=(hash, Ino(u64::MAX))).map(|&(_, ino)| ino).collect()
    }

    fn hash(&self, parent: Ino, name: &Name) -> u64 {
        self.hasher.hash_one((parent, name))
    }
}

struct CachedName {
    parent: Ino,
    name: Name,
    /// When the kernel was given it.
    given_at: Instant,
    /// It is stale, and the kernel has been told to drop it.
    is_invalidated: bool,
}

impl CachedName {
    fn is(&self, parent: Ino, name: &Name) -> bool {
        (self.parent, &self.name) == (parent, name)
    }

    fn key(&self) -> EntryKey {
        (self.parent, self.name.clone())
    }

    /// Twice the name's life, for a call that used it at the last moment and reaches us later.
    fn is_live(&self) -> bool {
        self.given_at.elapsed() < 2 * CACHE_TTL
    }
}

/// A file can have several even without hard links, if it was seen before and after a rename.
pub struct CachedNames {
    ino: Ino,
    names: Vec<CachedName>,
}

impl CachedNames {
    pub fn new(ino: Ino) -> Self {
        Self { ino, names: Vec::new() }
    }

    /// Tells whether the kernel may keep the name.
    pub fn insert(&mut self, index: &mut NameIndex, kind: Kind, (parent, name): EntryKey) -> bool {
        // The kernel moves a directory's one entry.
        self.remove_where(index, |cached| {
            cached.is(parent, &name) || kind == Kind::Directory || !cached.is_live()
        });
        let has_room = self.names.len() < MAX_NAMES;
        if has_room {
            index.entries.insert((index.hash(parent, &name), self.ino));
            self.names.reserve_exact(1);
            self.names.push(CachedName {
                parent,
                name,
                given_at: Instant::now(),
                is_invalidated: false,
            });
        }
        has_room
    }

    pub fn remove(&mut self, index: &mut NameIndex, parent: Ino, name: &Name) {
        self.remove_where(index, |cached| cached.is(parent, name));
    }

    pub fn clear(&mut self, index: &mut NameIndex) {
        self.remove_where(index, |_| true);
    }

    pub fn take_expired(&mut self, index: &mut NameIndex) -> Vec<EntryKey> {
        let mut expired = Vec::new();
        self.remove_where(index, |cached| {
            let is_expired = !cached.is_live();
            expired.extend(is_expired.then(|| cached.key()));
            is_expired
        });
        expired
    }

    fn remove_where(
        &mut self,
        index: &mut NameIndex,
        mut is_removed: impl FnMut(&CachedName) -> bool,
    ) {
        for cached in self.names.extract_if(.., |cached| is_removed(cached)) {
            index.entries.remove(&(index.hash(cached.parent, &cached.name), self.ino));
        }
    }

    /// `None` if it is not among them, else whether the kernel may use it without asking.
    pub fn is_live(&self, parent: Ino, name: &Name) -> Option<bool> {
        let found = self.names.iter().find(|cached| cached.is(parent, name));
        found.filter(|cached| !cached.is_invalidated).map(CachedName::is_live)
    }

    /// Those that the kernel may use without asking.
    pub fn live(&self) -> impl Iterator<Item = EntryKey> {
        self.names
            .iter()
            .filter(|cached| cached.is_live() && !cached.is_invalidated)
            .map(CachedName::key)
    }

    pub fn mark_invalidated(&mut self, parent: Ino, name: &Name) {
        for cached in &mut self.names {
            cached.is_invalidated |= cached.is(parent, name);
        }
    }

    pub fn cached(&self, kind: Kind) -> impl Iterator<Item = EntryKey> {
        let is_cached = move |cached: &&CachedName| kind == Kind::Directory || cached.is_live();
        self.names.iter().filter(is_cached).map(CachedName::key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_index_has_exactly_the_names_that_the_inodes_have() {
        let (index, name) = (&mut NameIndex::default(), |text: &str| Name::from(text.as_bytes()));
        let [mut file, mut other, mut directory] = [2, 3, 4].map(|ino| CachedNames::new(Ino(ino)));
        file.insert(index, Kind::File, (Ino::ROOT, name("a")));
        file.insert(index, Kind::File, (Ino::ROOT, name("a")));
        other.insert(index, Kind::File, (Ino::ROOT, name("a")));
        directory.insert(index, Kind::Directory, (Ino::ROOT, name("a")));
        directory.insert(index, Kind::Directory, (Ino(9), name("a")));
        assert_eq!(index.candidates(Ino::ROOT, &name("a")), [Ino(2), Ino(3)]);
        assert_eq!(index.candidates(Ino(9), &name("a")), [Ino(4)]);

        tokio::time::sleep(2 * CACHE_TTL).await;
        file.insert(index, Kind::File, (Ino::ROOT, name("b")));
        assert_eq!(other.take_expired(index), [(Ino::ROOT, name("a"))]);
        assert_eq!(index.candidates(Ino::ROOT, &name("a")), []);
        file.remove(index, Ino::ROOT, &name("b"));
        directory.clear(index);
        assert!(index.entries.is_empty());
    }
}
