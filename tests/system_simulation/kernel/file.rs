//! The system calls on a descriptor.

use std::sync::Arc;

use ringfs_virtual_os::now;

use super::cache::Inode;
use super::locks::Lock;
use super::message::{Fields, Message, Opcode};
use super::{Program, Result};

const PAGE: usize = 4096;
const DIRECT_IO: u32 = 1;
const KEEP_CACHE: u32 = 2;
const NO_FLUSH: u32 = 1 << 5;
/// Of a listed entry, before its name.
const ENTRY_BYTES: usize = 24;

/// Dropping it closes it, and ignores any error.
pub struct File {
    program: Program,
    inode: Arc<Inode>,
    handle: u64,
    flags: i32,
    is_direct: bool,
    is_flushed: bool,
}

impl File {
    pub(super) fn new(program: &Program, inode: Arc<Inode>, flags: i32, mut reply: Fields) -> Self {
        let (handle, how) = (reply.u64(), reply.u32());
        if how & (DIRECT_IO | KEEP_CACHE) == 0 {
            let _pages = program.kernel.locks.exclusive(Lock::Pages(inode.id));
            inode.state.lock().pages.clear();
        }
        let (is_direct, is_flushed) =
            (how & DIRECT_IO != 0, inode.is_directory || how & NO_FLUSH != 0);
        Self { program: program.clone(), inode, handle, flags, is_direct, is_flushed }
    }

    fn call(&self, opcode: Opcode, message: Message) -> Result<Fields> {
        self.program.call(opcode, self.inode.id, message)
    }

    fn with_handle(&self) -> Message {
        Message::default().u64(self.handle)
    }

    pub fn inode_number(&self) -> u64 {
        self.inode.id
    }

    /// Short only at the end of the file.
    pub fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let size = || self.inode.state.lock().size;
        if offset + length as u64 > size() {
            self.program.refresh(&self.inode)?;
        }
        let mut bytes = Vec::new();
        loop {
            let (at, end) = (offset + bytes.len() as u64, size().min(offset + length as u64));
            if at >= end {
                bytes.truncate(end.saturating_sub(offset) as usize);
                return Ok(bytes);
            }
            let page = self.inode.state.lock().pages.get(&(at / PAGE as u64)).cloned();
            match page {
                Some(page) => bytes.extend_from_slice(&page[at as usize % PAGE..]),
                None => self.fill_pages(at / PAGE as u64, end.div_ceil(PAGE as u64))?,
            }
        }
    }

    /// From `first`, up to the next that is cached.
    fn fill_pages(&self, first: u64, end: u64) -> Result<()> {
        let _pages = self.program.kernel.locks.shared(Lock::Pages(self.inode.id));
        let next_cached = self.inode.state.lock().pages.range(first + 1..end).next().map(|p| *p.0);
        let (start, length) =
            (first * PAGE as u64, (next_cached.unwrap_or(end) - first) as usize * PAGE);
        let asked_at = now();
        let reply =
            self.call(Opcode::Read, Message::transfer(self.handle, start, length, self.flags))?;
        let (mut bytes, mut state) = (reply.rest().to_vec(), self.inode.state.lock());
        if bytes.len() < length && state.changed_at <= asked_at {
            state.size = state.size.min(start + bytes.len() as u64);
        }
        bytes.resize(length, 0);
        state.pages.extend((first..).zip(bytes.chunks(PAGE).map(Vec::from)));
        Ok(())
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let locks = &self.program.kernel.locks;
        let _locks = [Lock::Inode, Lock::Pages].map(|lock| locks.exclusive(lock(self.inode.id)));
        let offset =
            if self.flags & libc::O_APPEND == 0 { offset } else { self.inode.state.lock().size };
        let message = Message::transfer(self.handle, offset, bytes.len(), self.flags).bytes(bytes);
        let written = self.call(Opcode::Write, message);
        self.inode.expire_attributes();
        let (mut state, end) = (self.inode.state.lock(), offset as usize + bytes.len());
        for index in offset as usize / PAGE..end.div_ceil(PAGE) {
            let part = (offset as usize).max(index * PAGE)..end.min((index + 1) * PAGE);
            let cached = state.pages.remove(&(index as u64));
            let page = cached.or_else(|| (part.len() == PAGE).then(|| vec![0; PAGE]));
            if let Some(mut page) = page.filter(|_| written.is_ok() && !self.is_direct) {
                page[part.start % PAGE..][..part.len()]
                    .copy_from_slice(&bytes[part.start - offset as usize..][..part.len()]);
                state.pages.insert(index as u64, page);
            }
        }
        written.map(|_| state.size = state.size.max(end as u64))
    }

    pub fn truncate(&self, size: u64) -> Result<()> {
        self.program.set_size(&self.inode, self.handle, size)
    }

    pub fn sync(&self) -> Result<()> {
        let _inode = self.program.kernel.locks.exclusive(Lock::Inode(self.inode.id));
        let opcode = if self.inode.is_directory { Opcode::SyncDirectory } else { Opcode::Sync };
        self.call(opcode, self.with_handle().zeros(8)).map(drop)
    }

    /// Of the whole file. It waits, and `kind` may be `F_UNLCK`.
    pub fn lock(&self, kind: i32) -> Result<()> {
        let range = self.with_handle().u64(self.program.pid.into()).u64(0).u64(i64::MAX as u64);
        self.call(Opcode::SetLockWaiting, range.u32(kind as u32).u32(self.program.pid).zeros(8))
            .map(drop)
    }

    /// Each name with its inode number.
    pub fn list(&self) -> Result<Vec<(String, u64)>> {
        let _directory = self.program.kernel.locks.shared(Lock::Inode(self.inode.id));
        let (mut entries, mut cookie) = (Vec::new(), 0);
        loop {
            let mut page =
                self.call(Opcode::ReadDirectory, Message::transfer(self.handle, cookie, PAGE, 0))?;
            if page.rest().is_empty() {
                return Ok(entries);
            }
            while page.rest().len() >= ENTRY_BYTES {
                let inode = page.u64();
                cookie = page.u64();
                let (length, _kind) = (page.u32() as usize, page.u32());
                entries.extend(
                    Some((page.text(length), inode)).filter(|(name, _)| !name.starts_with('.')),
                );
                page.take(length.next_multiple_of(8) - length);
            }
        }
    }

    fn flush(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.is_flushed, true) {
            return Ok(());
        }
        self.call(Opcode::Flush, self.with_handle().zeros(8).u64(self.program.pid.into())).map(drop)
    }

    pub fn close(mut self) -> Result<()> {
        self.flush()
    }
}

impl Drop for File {
    fn drop(&mut self) {
        let _ = self.flush();
        let opcode =
            if self.inode.is_directory { Opcode::ReleaseDirectory } else { Opcode::Release };
        let message = self.with_handle().u32(self.flags as u32).zeros(12);
        self.program.kernel.channel.send(opcode, self.inode.id, 0, message);
    }
}
