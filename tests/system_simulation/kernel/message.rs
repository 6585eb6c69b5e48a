//! The encoding of `linux/fuse.h`.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub enum Opcode {
    Lookup = 1,
    Forget = 2,
    GetAttr = 3,
    SetAttr = 4,
    MakeDirectory = 9,
    Unlink = 10,
    RemoveDirectory = 11,
    Open = 14,
    Read = 15,
    Write = 16,
    Release = 18,
    Sync = 20,
    SetXattr = 21,
    Flush = 25,
    Init = 26,
    OpenDirectory = 27,
    ReadDirectory = 28,
    ReleaseDirectory = 29,
    SyncDirectory = 30,
    SetLockWaiting = 33,
    Create = 35,
    Rename = 45,
}

#[derive(Default)]
pub struct Message(pub Vec<u8>);

impl Message {
    pub fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    pub fn u32(self, value: u32) -> Self {
        self.bytes(&value.to_ne_bytes())
    }

    pub fn u64(self, value: u64) -> Self {
        self.bytes(&value.to_ne_bytes())
    }

    pub fn zeros(self, count: usize) -> Self {
        self.bytes(&vec![0; count])
    }

    pub fn name(self, name: &str) -> Self {
        self.bytes(name.as_bytes()).zeros(1)
    }

    /// What starts a read, a write or a listing.
    pub fn transfer(handle: u64, offset: u64, length: usize, flags: i32) -> Self {
        Self::default()
            .u64(handle)
            .u64(offset)
            .u32(length as u32)
            .zeros(12)
            .u32(flags as u32)
            .zeros(4)
    }
}

pub struct Fields {
    bytes: Vec<u8>,
    position: usize,
}

pub struct Attributes {
    pub size: u64,
    pub is_directory: bool,
    pub valid_for: Duration,
}

pub struct Entry {
    pub inode: u64,
    pub valid_for: Duration,
    pub attributes: Attributes,
}

impl Fields {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self { bytes, position: 0 }
    }

    pub fn take(&mut self, count: usize) -> &[u8] {
        self.position += count;
        &self.bytes[self.position - count..self.position]
    }

    pub fn rest(&self) -> &[u8] {
        &self.bytes[self.position..]
    }

    pub fn u32(&mut self) -> u32 {
        u32::from_ne_bytes(self.take(4).try_into().unwrap())
    }

    pub fn u64(&mut self) -> u64 {
        u64::from_ne_bytes(self.take(8).try_into().unwrap())
    }

    pub fn text(&mut self, length: usize) -> String {
        String::from_utf8(self.take(length).into()).unwrap()
    }

    fn bare_attributes(&mut self, valid_for: Duration) -> Attributes {
        let (_inode, size) = (self.u64(), self.u64());
        self.take(44);
        let is_directory = self.u32() & libc::S_IFMT == libc::S_IFDIR;
        self.take(24);
        Attributes { size, is_directory, valid_for }
    }

    pub fn attributes(&mut self) -> Attributes {
        let (valid_for, _padding) = (Duration::new(self.u64(), self.u32()), self.u32());
        self.bare_attributes(valid_for)
    }

    pub fn entry(&mut self) -> Entry {
        let (inode, _generation) = (self.u64(), self.u64());
        let seconds = [self.u64(), self.u64()];
        let [valid_for, attributes_valid_for] =
            seconds.map(|whole| Duration::new(whole, self.u32()));
        Entry { inode, valid_for, attributes: self.bare_attributes(attributes_valid_for) }
    }
}
