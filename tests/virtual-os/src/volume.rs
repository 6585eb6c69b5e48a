//! A filesystem in memory that can fill up and lose power. Names reach its disk in the order in
//! which they changed, as with a journal.

use std::collections::BTreeMap;
use std::ops::Range;

use rand::Rng;
use rand::seq::IndexedRandom;

use crate::contents::Contents;
use crate::descriptors::Errno;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Inode(pub usize);

pub const ROOT: Inode = Inode(0);

/// A directory, and a name in it.
pub type Name = (Inode, Vec<u8>);

#[derive(Clone, Default)]
pub struct Node {
    pub is_directory: bool,
    pub contents: Contents,
    pub mode: u32,
    pub links: u32,
    holders: u32,
    parent: usize,
}

#[derive(Clone)]
pub struct Volume {
    pub total_bytes: u64,
    /// By other programs.
    pub taken_bytes: u64,
    nodes: Vec<Node>,
    names: BTreeMap<Name, Inode>,
    /// The changes of names that a power cut may undo, each as what its names led to before.
    unflushed: Vec<Vec<(Name, Option<Inode>)>>,
}

impl Volume {
    pub fn new(total_bytes: u64) -> Self {
        let root = Node { is_directory: true, mode: 0o755, links: 1, ..Node::default() };
        let (names, unflushed) = Default::default();
        Self { total_bytes, taken_bytes: 0, nodes: vec![root], names, unflushed }
    }

    /// What a snapshot of it would hold.
    pub fn snapshot(&self) -> Self {
        let mut copy = self.clone();
        copy.unflushed.clear();
        for node in &mut copy.nodes {
            node.holders = 0;
            node.contents.flush();
        }
        copy
    }

    pub fn free_bytes(&self) -> u64 {
        let live = self.nodes.iter().filter(|node| node.links + node.holders > 0);
        let used: u64 = live.map(|node| node.contents.allocated_bytes()).sum();
        self.total_bytes.saturating_sub(used).saturating_sub(self.taken_bytes)
    }

    /// Of every file, from the volume's root.
    pub fn paths(&self) -> Vec<String> {
        let (mut paths, mut directories) = (Vec::new(), vec![(ROOT, String::new())]);
        while let Some((directory, above)) = directories.pop() {
            for (name, inode) in self.entries(directory) {
                let path = format!("{above}/{}", String::from_utf8_lossy(name));
                match self.node(inode).is_directory {
                    true => directories.push((inode, path)),
                    false => paths.push(path),
                }
            }
        }
        paths
    }

    fn file_at(&mut self, path: &str) -> &mut Contents {
        let inode = self.find(ROOT, path.as_bytes()).expect("the file exists");
        &mut self.nodes[inode.0].contents
    }

    /// In a byte that is in use, as far as its value tells.
    pub fn flip_a_bit(&mut self, path: &str, rng: &mut impl Rng) {
        let (contents, mut byte) = (self.file_at(path), [0]);
        let offset = *contents.used_offsets().choose(rng).expect("the file is not blank");
        contents.read(offset, &mut byte);
        contents.write(offset, &[byte[0] ^ 1 << rng.random_range(0..8)]);
        contents.flush();
    }

    pub fn resize(&mut self, path: &str, size: u64) {
        self.file_at(path).resize(size);
        self.file_at(path).flush();
    }

    /// Makes the directories on the way too.
    pub(crate) fn put(&mut self, path: &str, bytes: &[u8]) {
        let mut parts = path.split('/').filter(|part| !part.is_empty()).peekable();
        let mut inode = ROOT;
        while let Some(part) = parts.next() {
            let name = (inode, part.as_bytes().to_vec());
            let known = self.lookup(&name);
            inode = known.unwrap_or_else(|| self.make(name, parts.peek().is_some(), 0o755));
        }
        self.nodes[inode.0].contents = Contents::default();
        self.nodes[inode.0].contents.write(0, bytes);
    }

    pub(crate) fn node(&self, inode: Inode) -> &Node {
        &self.nodes[inode.0]
    }

    pub(crate) fn node_mut(&mut self, inode: Inode) -> &mut Node {
        &mut self.nodes[inode.0]
    }

    pub(crate) fn hold(&mut self, inode: Inode) {
        self.nodes[inode.0].holders += 1;
    }

    pub(crate) fn release(&mut self, inode: Inode) {
        self.nodes[inode.0].holders -= 1;
    }

    pub(crate) fn entries(&self, directory: Inode) -> impl Iterator<Item = (&[u8], Inode)> {
        let entries =
            self.names.range((directory, Vec::new())..(Inode(directory.0 + 1), Vec::new()));
        entries.map(|((_, name), &inode)| (&name[..], inode))
    }

    pub(crate) fn lookup(&self, name: &Name) -> Option<Inode> {
        match &name.1[..] {
            b"" | b"." => Some(name.0),
            b".." => Some(Inode(self.node(name.0).parent)),
            _ => self.names.get(name).copied(),
        }
    }

    /// Follows all of `path` but its last part.
    pub(crate) fn resolve(&self, from: Inode, path: &[u8]) -> Result<Name, Errno> {
        let mut name = (from, Vec::new());
        for part in path.split(|&byte| byte == b'/').filter(|part| !part.is_empty()) {
            let directory = self.lookup(&name).ok_or(Errno(libc::ENOENT))?;
            if !self.node(directory).is_directory {
                return Err(Errno(libc::ENOTDIR));
            }
            name = (directory, part.to_vec());
        }
        Ok(name)
    }

    pub(crate) fn find(&self, from: Inode, path: &[u8]) -> Result<Inode, Errno> {
        self.lookup(&self.resolve(from, path)?).ok_or(Errno(libc::ENOENT))
    }

    fn point(&mut self, name: &Name, to: Option<Inode>) -> Option<Inode> {
        let Some(inode) = to else {
            return self.names.remove(name).inspect(|former| self.nodes[former.0].links -= 1);
        };
        self.nodes[inode.0].links += 1;
        self.nodes[inode.0].parent = name.0.0;
        self.names.insert(name.clone(), inode).inspect(|former| self.nodes[former.0].links -= 1)
    }

    /// In one step.
    pub(crate) fn set_names(&mut self, changes: Vec<(Name, Option<Inode>)>) {
        let undo = changes.into_iter().map(|(name, to)| (self.point(&name, to), name));
        let undo = undo.map(|(former, name)| (name, former)).collect();
        self.unflushed.push(undo);
    }

    pub(crate) fn make(&mut self, name: Name, is_directory: bool, mode: u32) -> Inode {
        let inode = Inode(self.nodes.len());
        self.nodes.push(Node { is_directory, mode, ..Node::default() });
        self.set_names(vec![(name, Some(inode))]);
        inode
    }

    pub(crate) fn check_room(&self, inode: Inode, bytes: Range<u64>) -> Result<(), Errno> {
        let missing = self.node(inode).contents.missing_bytes(bytes);
        if missing > 0 && missing > self.free_bytes() { Err(Errno(libc::ENOSPC)) } else { Ok(()) }
    }

    /// Covers a file's bytes, or a directory's names. It does not cover a file's own name.
    pub(crate) fn flush(&mut self, inode: Inode) {
        self.nodes[inode.0].contents.flush();
        let touches = |change: &Vec<(Name, _)>| change.iter().any(|(name, _)| name.0 == inode);
        if let Some(last) = self.unflushed.iter().rposition(touches) {
            self.unflushed.drain(..=last);
        }
    }

    pub(crate) fn lose_power(&mut self, rng: &mut impl Rng) {
        let kept = rng.random_range(0..=self.unflushed.len());
        for change in std::mem::take(&mut self.unflushed).drain(kept..).rev() {
            change.iter().rev().for_each(|(name, former)| _ = self.point(name, *former));
        }
        self.nodes.iter_mut().for_each(|node| node.contents.lose_power(rng));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::SeedableRng;
    use rand::rngs::SmallRng;

    use super::*;

    #[test]
    fn a_power_cut_undoes_the_latest_changes_of_names_that_were_not_flushed() {
        let outcomes = (0..50).map(|seed| {
            let mut volume = Volume::new(1 << 20);
            volume.put("/a", b"");
            volume.flush(ROOT);
            volume.put("/b", b"");
            volume.put("/c", b"");
            volume.lose_power(&mut SmallRng::seed_from_u64(seed));
            volume.paths().concat()
        });
        assert_eq!(
            outcomes.collect::<BTreeSet<_>>(),
            ["/a", "/a/b", "/a/b/c"].map(Into::into).into()
        );
    }
}
