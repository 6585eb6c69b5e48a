//! What the leader has said of an open file, and which of its generations this client writes in.

use ringfs_common::cluster::ids::{BlockIndex, Generation};
use ringfs_common::cluster::placement::{BlockKey, Class};
use ringfs_common::wire::inode::Attr;

pub struct LeaderView {
    /// The newest.
    attr: Attr,
    /// What writes are sent with. It follows `attr`, but only while nothing is unpublished.
    generation: Generation,
    /// Where writes are sent. It changes together with `generation`.
    class: Option<Class>,
    /// The latest generation may only reverse a change of class, which keeps our unpublished size.
    may_be_reversing: bool,
    /// The blocks may be gone without our knowing, as after the session has expired.
    pub may_have_lost_blocks: bool,
}

impl LeaderView {
    pub fn new(attr: Attr, may_have_lost_blocks: bool) -> Self {
        let (generation, class) = (attr.generation, attr.class);
        Self { attr, generation, class, may_be_reversing: false, may_have_lost_blocks }
    }

    pub fn attr(&self) -> &Attr {
        &self.attr
    }

    pub fn set_attr(&mut self, attr: &Attr) {
        if attr.generation != self.attr.generation {
            self.may_be_reversing = attr.former_class.or(self.attr.former_class).is_some()
                && attr.size >= self.attr.size;
        }
        self.attr = attr.clone();
    }

    pub fn write_generation(&self) -> Generation {
        self.generation
    }

    pub fn writes_in_latest_generation(&self) -> bool {
        self.generation == self.attr.generation
    }

    /// For a file with no unpublished changes.
    pub fn follow_leader(&mut self) {
        (self.generation, self.class) = (self.attr.generation, self.attr.class);
    }

    /// Under a truncate by another client, our changes count as having come before it.
    pub fn are_changes_truncated(&self) -> bool {
        !self.writes_in_latest_generation()
            && self.class == self.attr.class
            && !self.may_be_reversing
    }

    pub fn key(&self, index: BlockIndex) -> BlockKey {
        // The namespace gives every regular file a class.
        let class = self.attr.class.unwrap_or(Class::Depth(1));
        BlockKey { class, ino: self.attr.ino, index }
    }

    /// Where a write goes, and the class that may still have the rest of its block.
    pub fn write_place(&self, index: BlockIndex) -> (BlockKey, Option<Class>) {
        let key = self.key(index);
        let former_class = self.attr.former_class.filter(|_| self.class == self.attr.class);
        (BlockKey { class: self.class.unwrap_or(key.class), ..key }, former_class)
    }
}
