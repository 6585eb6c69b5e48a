//! Cached names, and the inodes that they or open files keep alive.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_virtual_os::now;

use super::channel::Channel;
use super::message::{Attributes, Entry, Message, Opcode};

const ROOT: u64 = 1;

pub struct Inode {
    pub id: u64,
    pub is_directory: bool,
    pub state: Mutex<InodeState>,
    channel: Arc<Channel>,
}

#[derive(Default)]
pub struct InodeState {
    pub size: u64,
    pub valid_until: Duration,
    /// A reply to a call that began before this is out of date.
    pub changed_at: Duration,
    pub pages: BTreeMap<u64, Vec<u8>>,
    lookups: u64,
}

impl Inode {
    pub fn expire_attributes(&self) {
        let mut state = self.state.lock();
        (state.valid_until, state.changed_at) = (Duration::ZERO, now());
    }

    pub fn set_attributes(&self, attributes: &Attributes, asked_at: Duration) {
        let mut state = self.state.lock();
        if state.changed_at <= asked_at {
            if std::mem::replace(&mut state.size, attributes.size) != attributes.size {
                state.pages.clear();
            }
            (state.valid_until, state.changed_at) = (now() + attributes.valid_for, now());
        }
    }
}

impl Drop for Inode {
    fn drop(&mut self) {
        self.channel.send(
            Opcode::Forget,
            self.id,
            0,
            Message::default().u64(self.state.lock().lookups),
        );
    }
}

#[derive(Clone)]
pub struct CachedName {
    pub inode: Arc<Inode>,
    pub valid_until: Duration,
}

pub struct Cache {
    pub root: Arc<Inode>,
    inodes: Mutex<BTreeMap<u64, Weak<Inode>>>,
    names: Mutex<BTreeMap<(u64, String), CachedName>>,
}

impl Cache {
    pub fn new(channel: Arc<Channel>) -> Self {
        let root =
            Arc::new(Inode { id: ROOT, is_directory: true, state: Mutex::default(), channel });
        let inodes = Mutex::new([(ROOT, Arc::downgrade(&root))].into());
        Self { root, inodes, names: Mutex::default() }
    }

    pub fn inode(&self, id: u64) -> Option<Arc<Inode>> {
        self.inodes.lock().get(&id)?.upgrade()
    }

    pub fn name(&self, parent: u64, name: &str) -> Option<CachedName> {
        self.names.lock().get(&(parent, name.into())).cloned()
    }

    /// Counts one lookup of the reply's inode, which is forgotten when nothing holds it.
    pub fn take_reply(&self, entry: &Entry, asked_at: Duration) -> CachedName {
        let inode = self.inode(entry.inode).unwrap_or_else(|| {
            let (is_directory, channel) =
                (entry.attributes.is_directory, self.root.channel.clone());
            Arc::new(Inode { id: entry.inode, is_directory, state: Mutex::default(), channel })
        });
        self.inodes.lock().insert(inode.id, Arc::downgrade(&inode));
        inode.state.lock().lookups += 1;
        inode.set_attributes(&entry.attributes, asked_at);
        CachedName { inode, valid_until: now() + entry.valid_for }
    }

    /// A directory has one name.
    pub fn set_entry(&self, parent: u64, name: &str, cached: CachedName) {
        let mut names = self.names.lock();
        if cached.inode.is_directory {
            names.retain(|_, other| other.inode.id != cached.inode.id);
        }
        names.insert((parent, name.into()), cached);
    }

    pub fn expire_entry(&self, parent: u64, name: &str) {
        if let Some(cached) = self.names.lock().get_mut(&(parent, name.into())) {
            cached.valid_until = Duration::ZERO;
        }
    }

    /// With all that is below it.
    pub fn drop_entry(&self, parent: u64, name: &str) {
        let Some(dropped) = self.take_entry(parent, name) else { return };
        let names: Vec<_> = self.names.lock().keys().cloned().collect();
        for (parent, name) in names.into_iter().filter(|(parent, _)| *parent == dropped.inode.id) {
            self.drop_entry(parent, &name);
        }
    }

    pub fn take_entry(&self, parent: u64, name: &str) -> Option<CachedName> {
        self.names.lock().remove(&(parent, name.into()))
    }
}
