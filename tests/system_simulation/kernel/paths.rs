//! The system calls that take a path.

use std::sync::Arc;

use libc::{EEXIST, ENOENT, ESTALE, O_CREAT, O_EXCL, O_TRUNC};
use ringfs_virtual_os::now;

use super::cache::{CachedName, Inode};
use super::locks::Lock;
use super::message::{Message, Opcode};
use super::{File, Program, Result};

const SETS_SIZE: u32 = 1 << 3;
const NAMES_HANDLE: u32 = 1 << 6;

/// Whether a name that has not expired is taken from the cache.
#[derive(Clone, Copy, PartialEq)]
enum Trust {
    Cache,
    Nothing,
}

fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

/// After ESTALE, a call is made once more.
fn with_retry<T>(call: impl Fn(Trust) -> Result<T>) -> Result<T> {
    call(Trust::Cache)
        .or_else(|errno| if errno == ESTALE { call(Trust::Nothing) } else { Err(errno) })
}

fn if_found<T>(result: Result<T>) -> Result<Option<T>> {
    result.map(Some).or_else(|errno| if errno == ENOENT { Ok(None) } else { Err(errno) })
}

impl Program {
    fn ask_for_entry(
        &self,
        opcode: Opcode,
        parent: &Inode,
        message: Message,
    ) -> Result<CachedName> {
        let asked_at = now();
        let entry = self.call(opcode, parent.id, message)?.entry();
        Ok(self.kernel.cache.take_reply(&entry, asked_at))
    }

    /// Any error only drops the name.
    fn cached_child(&self, parent: &Inode, name: &str, trust: Trust) -> Option<Arc<Inode>> {
        let cache = &self.kernel.cache;
        let cached = cache.name(parent.id, name)?;
        if trust == Trust::Cache && now() < cached.valid_until {
            return Some(cached.inode);
        }
        let renewed = self.ask_for_entry(Opcode::Lookup, parent, Message::default().name(name));
        let renewed = renewed.ok().filter(|renewed| renewed.inode.id == cached.inode.id);
        if cache.name(parent.id, name).is_some_and(|still| still.inode.id == cached.inode.id) {
            match &renewed {
                Some(renewed) => cache.set_entry(parent.id, name, renewed.clone()),
                None => cache.drop_entry(parent.id, name),
            }
        }
        renewed.map(|renewed| renewed.inode)
    }

    /// The caller holds the directory's lock.
    fn child(&self, parent: &Inode, name: &str, trust: Trust) -> Result<Arc<Inode>> {
        if let Some(inode) = self.cached_child(parent, name, trust) {
            return Ok(inode);
        }
        let found = self.ask_for_entry(Opcode::Lookup, parent, Message::default().name(name))?;
        self.kernel.cache.set_entry(parent.id, name, found.clone());
        Ok(found.inode)
    }

    /// For a check of permissions, or of the size.
    pub(super) fn refresh(&self, inode: &Inode) -> Result<()> {
        let asked_at = now();
        if inode.state.lock().valid_until <= asked_at {
            let mut reply = self.call(Opcode::GetAttr, inode.id, Message::default().zeros(16))?;
            inode.set_attributes(&reply.attributes(), asked_at);
        }
        Ok(())
    }

    fn walk(&self, path: &str, trust: Trust) -> Result<Arc<Inode>> {
        let mut inode = self.kernel.cache.root.clone();
        for name in path.split('/').filter(|name| !name.is_empty()) {
            self.refresh(&inode)?;
            inode = self.cached_child(&inode, name, trust).map(Ok).unwrap_or_else(|| {
                let _directory = self.kernel.locks.shared(Lock::Inode(inode.id));
                self.child(&inode, name, trust)
            })?;
        }
        Ok(inode)
    }

    fn walk_to_parent<'a>(&self, path: &'a str, trust: Trust) -> Result<(Arc<Inode>, &'a str)> {
        let (above, name) = split(path);
        let parent = self.walk(above, trust)?;
        self.refresh(&parent).map(|()| (parent, name))
    }

    pub fn size_of(&self, path: &str) -> Result<u64> {
        with_retry(|trust| {
            let inode = self.walk(path, trust)?;
            self.refresh(&inode).map(|()| inode.state.lock().size)
        })
    }

    pub fn open(&self, path: &str, flags: i32) -> Result<File> {
        with_retry(|trust| {
            let inode = if flags & O_CREAT == 0 {
                self.walk(path, trust)?
            } else {
                let (parent, name) = self.walk_to_parent(path, trust)?;
                let _directory = self.kernel.locks.exclusive(Lock::Inode(parent.id));
                let trust = if flags & O_EXCL == 0 { trust } else { Trust::Nothing };
                match if_found(self.child(&parent, name, trust))? {
                    Some(_) if flags & O_EXCL != 0 => return Err(EEXIST),
                    Some(inode) => inode,
                    None => return self.create(&parent, name, flags),
                }
            };
            self.refresh(&inode)?;
            let opcode = if inode.is_directory { Opcode::OpenDirectory } else { Opcode::Open };
            let passed = flags & !(O_CREAT | O_EXCL);
            let truncates = flags & O_TRUNC != 0;
            let _inode = truncates.then(|| self.kernel.locks.exclusive(Lock::Inode(inode.id)));
            let reply =
                self.call(opcode, inode.id, Message::default().u32(passed as u32).zeros(4))?;
            let file = File::new(self, inode.clone(), flags, reply);
            if truncates {
                inode.expire_attributes();
                let _pages = self.kernel.locks.exclusive(Lock::Pages(inode.id));
                let mut state = inode.state.lock();
                (state.size, state.pages) = Default::default();
            }
            Ok(file)
        })
    }

    fn create(&self, parent: &Inode, name: &str, flags: i32) -> Result<File> {
        let message = Message::default().u32(flags as u32).u32(libc::S_IFREG | 0o644).zeros(8);
        let asked_at = now();
        let mut reply = self.call(Opcode::Create, parent.id, message.name(name))?;
        let made = self.kernel.cache.take_reply(&reply.entry(), asked_at);
        self.kernel.cache.set_entry(parent.id, name, made.clone());
        parent.expire_attributes();
        Ok(File::new(self, made.inode, flags, reply))
    }

    pub(super) fn set_size(&self, inode: &Inode, handle: u64, size: u64) -> Result<()> {
        let _inode = self.kernel.locks.exclusive(Lock::Inode(inode.id));
        let message =
            Message::default().u32(SETS_SIZE | NAMES_HANDLE).zeros(4).u64(handle).u64(size);
        let attributes = self.call(Opcode::SetAttr, inode.id, message.zeros(64))?.attributes();
        inode.set_attributes(&attributes, now());
        let _pages = self.kernel.locks.exclusive(Lock::Pages(inode.id));
        inode.state.lock().pages.clear();
        Ok(())
    }

    /// Returns its inode number.
    pub fn make_directory(&self, path: &str) -> Result<u64> {
        let (parent, name) = self.walk_to_parent(path, Trust::Cache)?;
        let _directory = self.kernel.locks.exclusive(Lock::Inode(parent.id));
        if if_found(self.child(&parent, name, Trust::Nothing))?.is_some() {
            return Err(EEXIST);
        }
        let message = Message::default().u32(0o755).zeros(4).name(name);
        let made = self.ask_for_entry(Opcode::MakeDirectory, &parent, message)?;
        self.kernel.cache.set_entry(parent.id, name, made.clone());
        parent.expire_attributes();
        Ok(made.inode.id)
    }

    /// A file or a directory, whichever it is.
    pub fn remove(&self, path: &str) -> Result<()> {
        with_retry(|trust| {
            let (parent, name) = self.walk_to_parent(path, trust)?;
            let _directory = self.kernel.locks.exclusive(Lock::Inode(parent.id));
            let inode = self.child(&parent, name, trust)?;
            let _inode = self.kernel.locks.exclusive(Lock::Inode(inode.id));
            let opcode = if inode.is_directory { Opcode::RemoveDirectory } else { Opcode::Unlink };
            let removed = self.call(opcode, parent.id, Message::default().name(name));
            if matches!(removed, Ok(_) | Err(ENOENT)) {
                self.kernel.cache.drop_entry(parent.id, name);
                [&parent, &inode].into_iter().for_each(|inode| inode.expire_attributes());
            }
            removed.map(drop)
        })
    }

    /// `flags` are those of `renameat2`.
    pub fn rename(&self, from: &str, to: &str, flags: u32) -> Result<()> {
        with_retry(|trust| self.try_rename(from, to, flags, trust))
    }

    fn try_rename(&self, from: &str, to: &str, flags: u32, trust: Trust) -> Result<()> {
        let (cache, locks) = (&self.kernel.cache, &self.kernel.locks);
        let (parent, name) = self.walk_to_parent(from, trust)?;
        let (new_parent, new_name) = self.walk_to_parent(to, trust)?;
        let mut needed = vec![Lock::Inode(parent.id)];
        if new_parent.id != parent.id {
            needed = vec![Lock::Renames, needed[0], Lock::Inode(new_parent.id)];
        }
        let _directories: Vec<_> = needed.into_iter().map(|lock| locks.exclusive(lock)).collect();
        let exchanges = flags == libc::RENAME_EXCHANGE;
        let moved = self.child(&parent, name, trust)?;
        let target_trust = if exchanges { trust } else { Trust::Nothing };
        match if_found(self.child(&new_parent, new_name, target_trust))? {
            Some(_) if flags == libc::RENAME_NOREPLACE => return Err(EEXIST),
            Some(target) if target.id == moved.id => return Ok(()),
            None if exchanges => return Err(ENOENT),
            _ => {}
        }
        let message = Message::default().u64(new_parent.id).u32(flags).zeros(4);
        let renamed = self.call(Opcode::Rename, parent.id, message.name(name).name(new_name));
        if matches!(renamed, Ok(_) | Err(ENOENT)) {
            let entries =
                [cache.take_entry(parent.id, name), cache.take_entry(new_parent.id, new_name)];
            let [source, target] = entries.map(|entry| entry.filter(|_| renamed.is_ok()));
            source.into_iter().for_each(|source| cache.set_entry(new_parent.id, new_name, source));
            target
                .filter(|_| exchanges)
                .into_iter()
                .for_each(|t| cache.set_entry(parent.id, name, t));
            [&parent, &new_parent, &moved].into_iter().for_each(|inode| inode.expire_attributes());
        }
        renamed.map(drop)
    }

    pub fn set_xattr(&self, path: &str, name: &str, value: &str) -> Result<()> {
        with_retry(|trust| {
            let inode = self.walk(path, trust)?;
            let _inode = self.kernel.locks.exclusive(Lock::Inode(inode.id));
            let message = Message::default().u32(value.len() as u32).zeros(4).name(name);
            self.call(Opcode::SetXattr, inode.id, message.bytes(value.as_bytes())).map(drop)
        })
    }
}
