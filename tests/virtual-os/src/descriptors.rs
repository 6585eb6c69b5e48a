//! What is open, and who polls it.

use std::collections::BTreeMap;
use std::ffi::{CString, c_int};
use std::sync::Arc;

use crate::machine::{Machine, Process};
use crate::network::Socket;
use crate::os::Os;
use crate::scheduler::ThreadId;
use crate::volume::{Inode, Volume};

/// Far above any real one, so a call that is not intercepted fails with EBADF.
const FIRST_DESCRIPTOR: c_int = 1 << 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub c_int);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Descriptor(pub c_int);

pub fn is_simulated(descriptor: c_int) -> bool {
    descriptor >= FIRST_DESCRIPTOR
}

/// A character device that a test provides. Its calls run on the calling thread, and may wait.
pub trait Device: Send + Sync {
    /// One message, or an errno.
    fn read(&self) -> Result<Vec<u8>, c_int>;
    fn write(&self, message: &[u8]) -> Result<(), c_int>;
}

/// An inode, and its volume.
#[derive(Clone, Copy, PartialEq)]
pub struct Place {
    pub machine: Machine,
    pub is_on_disk: bool,
    pub inode: Inode,
}

pub struct OpenFile {
    pub place: Place,
    pub offset: u64,
    pub is_locked: bool,
    /// Of a directory: the entries that are yet to be read.
    pub unread: Vec<(CString, Inode, bool)>,
}

#[derive(Default)]
pub struct Poller {
    /// The token of each descriptor that is watched. All are edge-triggered.
    pub tokens: BTreeMap<Descriptor, u64>,
    pub ready: Vec<u64>,
    pub waiter: Option<ThreadId>,
}

pub enum Object {
    File(OpenFile),
    Socket(Socket),
    Poller(Poller),
    /// A second descriptor of a poller.
    Alias(Descriptor),
    /// An eventfd. Only its edges matter.
    Event,
    Device(Arc<dyn Device>),
}

struct Entry {
    process: Process,
    object: Object,
    poller: Option<Descriptor>,
}

#[derive(Default)]
pub struct Descriptors {
    open: BTreeMap<Descriptor, Entry>,
    count: c_int,
}

impl Descriptors {
    pub fn get(&mut self, descriptor: Descriptor) -> Result<&mut Object, Errno> {
        Ok(&mut self.open.get_mut(&descriptor).ok_or(Errno(libc::EBADF))?.object)
    }

    pub fn file(&mut self, descriptor: Descriptor) -> Result<&mut OpenFile, Errno> {
        match self.get(descriptor)? {
            Object::File(file) => Ok(file),
            _ => Err(Errno(libc::EINVAL)),
        }
    }

    pub fn poller(&mut self, mut descriptor: Descriptor) -> Result<&mut Poller, Errno> {
        if let Object::Alias(first) = self.get(descriptor)? {
            descriptor = *first;
        }
        match self.get(descriptor)? {
            Object::Poller(poller) => Ok(poller),
            _ => Err(Errno(libc::EINVAL)),
        }
    }

    pub fn of(&self, process: Process) -> Vec<Descriptor> {
        self.open.iter().filter(|(_, entry)| entry.process == process).map(|(&id, _)| id).collect()
    }

    pub fn is_locked(&self, place: Place) -> bool {
        let holds = |entry: &Entry| matches!(&entry.object, Object::File(file) if file.is_locked && file.place == place);
        self.open.values().any(holds)
    }

    /// `None` stops the watching.
    pub fn watch(
        &mut self,
        poller: Descriptor,
        watched: Descriptor,
        token: Option<u64>,
    ) -> Result<(), Errno> {
        let tokens = &mut self.poller(poller)?.tokens;
        match token {
            Some(token) => tokens.insert(watched, token),
            None => tokens.remove(&watched),
        };
        self.open.get_mut(&watched).ok_or(Errno(libc::EBADF))?.poller = token.map(|_| poller);
        Ok(())
    }
}

impl Os {
    pub(crate) fn open(&mut self, object: Object) -> c_int {
        if let Object::File(file) = &object {
            self.volume(file.place).hold(file.place.inode);
        }
        let descriptor = FIRST_DESCRIPTOR + self.descriptors.count;
        self.descriptors.count += 1;
        let entry = Entry { process: self.own_process(), object, poller: None };
        self.descriptors.open.insert(Descriptor(descriptor), entry);
        descriptor
    }

    pub(crate) fn close(&mut self, descriptor: Descriptor) -> Result<(), Errno> {
        match self.descriptors.open.remove(&descriptor).ok_or(Errno(libc::EBADF))?.object {
            Object::File(file) => self.volume(file.place).release(file.place.inode),
            Object::Socket(_) => self.network.unbind(descriptor),
            Object::Poller(_) | Object::Alias(_) | Object::Event | Object::Device(_) => {}
        }
        Ok(())
    }

    pub(crate) fn volume(&mut self, place: Place) -> &mut Volume {
        let machine = &mut self.machines[place.machine.0];
        if place.is_on_disk { &mut machine.disk } else { &mut machine.memory }
    }

    pub(crate) fn note_readable(&mut self, descriptor: Descriptor) {
        let poller = self.descriptors.open.get(&descriptor).and_then(|entry| entry.poller);
        let Some(Ok(poller)) = poller.map(|poller| self.descriptors.poller(poller)) else { return };
        let token = poller.tokens[&descriptor];
        if !poller.ready.contains(&token) {
            poller.ready.push(token);
        }
        if let Some(waiter) = poller.waiter.take() {
            self.scheduler.wake(waiter);
        }
    }
}
