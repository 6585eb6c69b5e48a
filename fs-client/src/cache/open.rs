//! The files that the leader is to count as open.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use ringfs_common::cluster::ids::{Generation, Ino};
use ringfs_common::wire::inode::Attr;

/// What the layers above keep of an open file. The cache may be locked during any of these.
pub trait OpenState: Send + Sync {
    /// Takes attributes from the leader, unless it knows newer ones.
    fn update_attr(&self, attr: &Attr);

    /// Adds what this client has written and not yet published.
    fn apply_unpublished(&self, attr: &mut Attr);

    /// Of the oldest write that this client may still send or publish.
    fn generation(&self) -> Generation;

    /// The contents are not what this client had.
    fn forget_contents(&self);

    /// Whether the publish in the queue is of changes that have been discarded since.
    fn is_publish_discarded(&self) -> bool;

    /// Another client waits for the file's exclusive lease.
    fn on_recall(self: Arc<Self>);

    /// Every lock and lease has gone with the session.
    fn on_session_expired(&self);
}

#[derive(Default)]
pub struct OpenSet {
    /// With no state while the first open is under way.
    files: HashMap<Ino, Option<Arc<dyn OpenState>>>,
    /// Those that the next renewal is to list, or to name as closed.
    unlisted: BTreeSet<Ino>,
    /// Those of them that the leader's list lacks, so that their close need not be told.
    never_listed: BTreeSet<Ino>,
}

impl OpenSet {
    pub fn insert(&mut self, ino: Ino) {
        self.files.entry(ino).or_default();
        if self.unlisted.insert(ino) {
            self.never_listed.insert(ino);
        }
    }

    pub fn attach(&mut self, ino: Ino, state: Arc<dyn OpenState>) {
        self.files.insert(ino, Some(state));
    }

    /// The caller drops the state once the cache is unlocked.
    pub fn remove(&mut self, ino: Ino) -> Option<Arc<dyn OpenState>> {
        if self.never_listed.remove(&ino) {
            self.unlisted.remove(&ino);
        } else {
            self.unlisted.insert(ino);
        }
        self.files.remove(&ino).flatten()
    }

    pub fn contains(&self, ino: Ino) -> bool {
        self.files.contains_key(&ino)
    }

    pub fn get(&self, ino: Ino) -> Option<&Arc<dyn OpenState>> {
        self.files.get(&ino)?.as_ref()
    }

    pub fn all(&self) -> impl Iterator<Item = Ino> {
        self.files.keys().copied()
    }

    pub fn states(&self) -> Vec<Arc<dyn OpenState>> {
        self.files.values().flatten().cloned().collect()
    }

    pub fn list_again(&mut self, ino: Ino) {
        self.unlisted.insert(ino);
    }

    /// For a leader that starts a new list.
    pub fn list_all_again(&mut self) {
        self.unlisted = self.all().collect();
        self.never_listed.clear();
    }

    /// Returns those that are open, those that are closed, and whether that is all.
    pub fn take_unlisted(&mut self, limit: usize) -> (Vec<Ino>, Vec<Ino>, bool) {
        let inos: Vec<_> = std::iter::from_fn(|| self.unlisted.pop_first()).take(limit).collect();
        inos.iter().for_each(|ino| _ = self.never_listed.remove(ino));
        let (open, closed) = inos.into_iter().partition(|&ino| self.contains(ino));
        (open, closed, self.unlisted.is_empty())
    }
}
