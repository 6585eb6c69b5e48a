//! The files that the sessions have listed as open, and which of them may have changed since.

use std::collections::{BTreeSet, HashMap, HashSet};

use ringfs_common::cluster::ids::{Ino, SessionId};
use ringfs_common::wire::inode::Attr;
use ringfs_common::wire::namespace::OpenFile;

#[derive(Default)]
struct List {
    files: HashMap<Ino, OpenFile>,
    /// Those that the session is not known to have listed as they are now.
    unchecked: BTreeSet<Ino>,
}

#[derive(Default)]
pub struct OpenFiles {
    lists: HashMap<SessionId, List>,
    /// The same, by file.
    sessions: BTreeSet<(Ino, SessionId)>,
}

impl OpenFiles {
    pub fn get(&self, session: SessionId, ino: Ino) -> Option<&OpenFile> {
        self.lists.get(&session)?.files.get(&ino)
    }

    pub fn count(&self, session: SessionId) -> usize {
        self.lists.get(&session).map_or(0, |list| list.files.len())
    }

    pub fn of(&self, session: SessionId) -> impl Iterator<Item = Ino> {
        self.lists.get(&session).into_iter().flat_map(|list| list.files.keys().copied())
    }

    pub fn is_open(&self, ino: Ino) -> bool {
        self.sessions.range((ino, SessionId(0))..).next().is_some_and(|&(open, _)| open == ino)
    }

    pub fn update(&mut self, session: SessionId, open: &[OpenFile], closed: &[Ino]) {
        let list = self.lists.entry(session).or_default();
        for &ino in closed {
            if list.files.remove(&ino).is_some() {
                list.unchecked.remove(&ino);
                self.sessions.remove(&(ino, session));
            }
        }
        for &file in open {
            if list.files.insert(file.ino, file) != Some(file) {
                list.unchecked.insert(file.ino);
                self.sessions.insert((file.ino, session));
            }
        }
    }

    /// Closes all that `open` leaves out.
    pub fn replace(&mut self, session: SessionId, open: &[OpenFile]) {
        let kept: HashSet<Ino> = open.iter().map(|file| file.ino).collect();
        let closed: Vec<Ino> = self.of(session).filter(|ino| !kept.contains(ino)).collect();
        self.update(session, open, &closed);
    }

    pub fn forget(&mut self, session: SessionId) {
        self.replace(session, &[]);
        self.lists.remove(&session);
    }

    pub fn note_change(&mut self, ino: Ino) {
        for (_, session) in self.sessions.range((ino, SessionId(0))..=(ino, SessionId(u64::MAX))) {
            if let Some(list) = self.lists.get_mut(session) {
                list.unchecked.insert(ino);
            }
        }
    }

    pub fn unchecked(&self, session: SessionId, from: Ino, limit: usize) -> Vec<Ino> {
        let list = self.lists.get(&session).into_iter();
        list.flat_map(|list| list.unchecked.range(from..)).take(limit).copied().collect()
    }

    /// Whether the session is to be told of `attr`. It is, in each reply, until it lists the file
    /// with that version and generation: a reply can be lost.
    pub fn check(&mut self, session: SessionId, ino: Ino, attr: Option<&Attr>) -> bool {
        let Some(list) = self.lists.get_mut(&session) else { return false };
        let is_behind = list.files.get(&ino).zip(attr).is_some_and(|(listed, attr)| {
            listed.version < attr.version || listed.generation < attr.generation
        });
        if !is_behind {
            list.unchecked.remove(&ino);
        }
        is_behind
    }
}
