//! Numbers a file's changes, and records how far each stage of publishing has come.

use std::ops::Range;

use rangemap::RangeSet;
use ringfs_common::wire::inode::Timestamp;

use crate::trace::Calls;

/// Counts the changes to one open file, from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ChangeNumber(u64);

/// How many times the unpublished changes were discarded. Work from before a rise is dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Discards(u64);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ChangeKind {
    Overwrite,
    /// It may change the size or the extents.
    Other,
}

/// The effect of a run of changes, which is published once all their writes are acknowledged.
#[derive(Default)]
pub struct PendingPublish {
    /// The file becomes at least this long.
    pub size: u64,
    /// Of the last change. `None` while there is none.
    pub mtime: Option<Timestamp>,
    /// The pages that now hold data.
    pub written: RangeSet<u64>,
    /// The pages that have become holes.
    pub punched: RangeSet<u64>,
    /// For the debug log: the calls that wait for it.
    pub calls: Calls,
}

impl PendingPublish {
    /// For a block whose write has failed. The file is to end by `max_size`.
    pub fn leave_out(&mut self, pages: Range<u64>, max_size: u64) {
        self.written.remove(pages);
        self.size = self.size.min(max_size);
    }
}

#[derive(Default)]
pub struct Changes {
    /// Collects the changes that no publish has taken yet.
    pub next_publish: PendingPublish,
    /// The size and mtime that the unpublished changes give. No mtime if one was set by hand since.
    unpublished: Option<(u64, Option<Timestamp>)>,
    last: ChangeNumber,
    /// Changes up to this one are to be published without delay.
    flush_through: ChangeNumber,
    /// Changes up to this one are on their chains, and their publish is in the session's queue.
    queued_through: ChangeNumber,
    /// Changes up to this one are published, or counted as failures.
    published_through: ChangeNumber,
    /// The last change that may have been more than an overwrite of published data.
    last_non_overwrite: ChangeNumber,
    discards: Discards,
    /// Those before the last publish, unless it was of a file that no other client could know of.
    shared_publish: Option<Discards>,
}

impl Changes {
    /// For a change that makes the file at least `end` bytes long.
    pub fn add(&mut self, end: u64, kind: ChangeKind) {
        let now = Some(Timestamp::now());
        self.last.0 += 1;
        if kind == ChangeKind::Other {
            self.last_non_overwrite = self.last;
        }
        self.next_publish.size = self.next_publish.size.max(end);
        self.next_publish.mtime = now;
        self.unpublished = Some((self.unpublished.map_or(end, |(size, _)| size.max(end)), now));
    }

    pub fn last(&self) -> ChangeNumber {
        self.last
    }

    pub fn unpublished(&self) -> Option<(u64, Option<Timestamp>)> {
        self.unpublished
    }

    pub fn clear_mtime(&mut self) {
        self.unpublished = self.unpublished.map(|(size, _)| (size, None));
    }

    pub fn is_clean(&self) -> bool {
        self.published_through == self.last
    }

    pub fn are_all_overwrites(&self) -> bool {
        self.last_non_overwrite <= self.published_through
    }

    /// What they were taken to overwrite may not have been there.
    pub fn distrust_overwrites(&mut self) {
        self.last_non_overwrite = self.last;
    }

    /// Tells whether that is news.
    pub fn request_flush(&mut self) -> bool {
        std::mem::replace(&mut self.flush_through, self.last) < self.last
    }

    pub fn is_flush_requested(&self) -> bool {
        self.flush_through > self.published_through
    }

    pub fn is_queued(&self, change: ChangeNumber) -> bool {
        self.queued_through >= change
    }

    pub fn is_published(&self, change: ChangeNumber) -> bool {
        self.published_through >= change
    }

    pub fn begin_publish(&mut self, discards: Discards, is_private: bool) {
        self.shared_publish = (!is_private).then_some(discards);
    }

    pub fn mark_queued(&mut self, change: ChangeNumber) {
        self.queued_through = change;
    }

    pub fn mark_published(&mut self, change: ChangeNumber) {
        self.published_through = change;
        let (is_clean, next) = (self.is_clean(), self.next_publish.size);
        let left = self.unpublished.filter(|_| !is_clean);
        self.unpublished = left.map(|(size, mtime)| (size.min(next), mtime));
    }

    pub fn is_publish_shared(&self) -> bool {
        self.shared_publish.is_some()
    }

    pub fn is_publish_discarded(&self) -> bool {
        self.shared_publish.is_some_and(|discards| discards != self.discards)
    }

    pub fn discards(&self) -> Discards {
        self.discards
    }

    pub fn discard(&mut self) {
        (self.next_publish, self.unpublished) = Default::default();
        self.discards.0 += 1;
        self.distrust_overwrites();
        self.request_flush();
    }
}
