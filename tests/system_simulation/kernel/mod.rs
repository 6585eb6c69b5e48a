//! Stands in for Linux's side of a FUSE mount. It speaks the real protocol, and caches names,
//! attributes and pages for as long as the client allows.

mod cache;
mod channel;
mod file;
mod locks;
mod message;
mod paths;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use ringfs_virtual_os::{Device, Machine};

use self::cache::Cache;
use self::channel::Channel;
pub use self::file::File;
use self::locks::{Lock, Locks};
use self::message::{Fields, Message, Opcode};

pub type Errno = i32;
pub type Result<T> = std::result::Result<T, Errno>;

const PROTOCOL: [u32; 2] = [7, 38];
const MAX_READ_AHEAD: u32 = 128 << 10;
/// Asynchronous reads, both kinds of lock, truncating opens, large writes, parallel lookups, and
/// a second word of flags.
const CAPABILITIES: u32 = 1 | 1 << 1 | 1 << 3 | 1 << 5 | 1 << 10 | 1 << 18 | 1 << 30;
/// In that word.
const HAS_EXPIRY: u32 = 1 << 3;
const EXPIRE_ONLY: u32 = 1;
const INVALIDATE_INODE: i32 = 2;
const INVALIDATE_ENTRY: i32 = 3;

pub struct Kernel {
    machine: Machine,
    channel: Arc<Channel>,
    cache: Cache,
    locks: Locks,
    last_pid: AtomicU32,
}

/// One process, with its system calls.
#[derive(Clone)]
pub struct Program {
    kernel: Arc<Kernel>,
    pid: u32,
}

impl Kernel {
    /// For the machine's next mount.
    pub fn new(machine: Machine) -> Arc<Self> {
        let channel = Arc::new(Channel::default());
        let init = Message::default().u32(PROTOCOL[0]).u32(PROTOCOL[1]).u32(MAX_READ_AHEAD);
        channel.send(Opcode::Init, 0, 0, init.u32(CAPABILITIES).u32(HAS_EXPIRY).zeros(44));
        let (cache, locks, last_pid) = (Cache::new(channel.clone()), Locks::default(), 0.into());
        let kernel = Arc::new(Self { machine, channel, cache, locks, last_pid });
        machine.set_fuse(kernel.clone());
        kernel
    }

    pub fn program(self: &Arc<Self>) -> Program {
        Program { kernel: self.clone(), pid: self.last_pid.fetch_add(1, Ordering::Relaxed) + 1 }
    }

    /// The client has died, and every call gives ENOTCONN.
    pub fn abort(&self) {
        self.channel.abort();
        self.locks.abort();
    }

    fn notify(&self, kind: i32, mut fields: Fields) -> Result<()> {
        let inode = self.cache.inode(fields.u64()).ok_or(libc::ENOENT)?;
        match kind {
            INVALIDATE_INODE => {
                inode.expire_attributes();
                if fields.u64() as i64 >= 0 {
                    let _pages = self.locks.exclusive(Lock::Pages(inode.id));
                    inode.state.lock().pages.clear();
                }
            }
            INVALIDATE_ENTRY => {
                let (length, flags) = (fields.u32(), fields.u32());
                let _directory = self.locks.exclusive(Lock::Inode(inode.id));
                inode.expire_attributes();
                let name = fields.text(length as usize);
                match flags & EXPIRE_ONLY {
                    0 => self.cache.drop_entry(inode.id, &name),
                    _ => self.cache.expire_entry(inode.id, &name),
                }
            }
            other => unimplemented!("notification {other}"),
        }
        Ok(())
    }
}

impl Device for Kernel {
    fn read(&self) -> Result<Vec<u8>> {
        Ok(self.channel.next_request())
    }

    fn write(&self, message: &[u8]) -> Result<()> {
        let mut fields = Fields::new(message.into());
        let (_length, code, unique) = (fields.u32(), fields.u32() as i32, fields.u64());
        match unique {
            0 => self.notify(code, fields)?,
            _ => self.channel.answer(unique, if code == 0 { Ok(fields) } else { Err(-code) }),
        }
        Ok(())
    }
}

impl Program {
    fn call(&self, opcode: Opcode, inode: u64, message: Message) -> Result<Fields> {
        self.kernel.channel.call(opcode, inode, self.pid, message)
    }

    pub fn has_lost_its_mount(&self) -> bool {
        self.kernel.channel.is_aborted()
    }

    /// It stays pending, as it does while a program waits in a call.
    pub fn signal(&self, signal: i32) {
        let status = format!("SigPnd:\t{:016x}\n", 1u64 << (signal - 1));
        self.kernel.machine.put(&format!("/proc/{}/status", self.pid), status.as_bytes());
    }
}
