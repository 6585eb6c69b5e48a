//! Operations, in few words.

use std::ops::Range;

use bytes::Bytes;
use ringfs_common::cluster::ids::Ino;
use ringfs_common::cluster::placement::Class;
use ringfs_common::wire::inode::{Attr, Kind, Name, NewInode, Timestamp};
use ringfs_common::wire::namespace::{
    AttrChange, LockKind, LockOwner, Operation, Outcome, Publish, RenameMode, TimedOperation,
    XattrMode,
};

pub const CLASS: Class = Class::Depth(1);

pub fn name(text: &str) -> Name {
    text.as_bytes().into()
}

pub fn time(seconds: i64) -> Timestamp {
    Timestamp { seconds, nanoseconds: 0 }
}

pub fn timed(operation: Operation) -> TimedOperation {
    TimedOperation { at: time(100), operation }
}

pub fn attrs(outcome: Outcome) -> Vec<Attr> {
    let Outcome::Attrs(attrs) = outcome else { panic!("{outcome:?} names no inodes") };
    attrs
}

pub fn new_inode(ino: Ino, kind: Kind) -> NewInode {
    let target = Bytes::from_static(if kind == Kind::Symlink { b"target" } else { b"" });
    NewInode {
        ino,
        kind,
        mode: 0o666,
        umask: 0o022,
        uid: 7,
        gid: 8,
        device: 0,
        target,
        class: CLASS,
    }
}

pub fn create(parent: Ino, entry: &str, ino: Ino, kind: Kind) -> Operation {
    Operation::Create { parent, name: Some(name(entry)), new: new_inode(ino, kind) }
}

pub fn unlink(parent: Ino, entry: &str) -> Operation {
    Operation::Unlink { parent, name: name(entry), expect: None }
}

pub fn truncate(ino: Ino, size: u64) -> Operation {
    Operation::SetAttr { ino, change: AttrChange { size: Some(size), ..AttrChange::default() } }
}

pub fn publish(file: &Attr, size: u64, written: &[(u64, u64)]) -> Operation {
    Operation::Publish(Publish {
        ino: file.ino,
        generation: file.generation,
        size,
        mtime: time(50),
        punched: vec![],
        written: written.iter().map(|&(start, end)| start..end).collect(),
    })
}

pub fn lock(ino: Ino, owner: u64, bytes: Range<u64>, kind: Option<LockKind>) -> Operation {
    Operation::Lock { ino, owner: LockOwner(owner), bytes, kind, pid: 1 }
}

pub fn link(ino: Ino, parent: Ino, entry: &str) -> Operation {
    Operation::Link { ino, parent, name: name(entry) }
}

pub fn remove_directory(parent: Ino, entry: &str) -> Operation {
    Operation::RemoveDirectory { parent, name: name(entry) }
}

pub fn rename(from: (Ino, &str), to: (Ino, &str), mode: RenameMode) -> Operation {
    Operation::Rename {
        parent: from.0,
        name: name(from.1),
        new_parent: to.0,
        new_name: name(to.1),
        mode,
    }
}

pub fn set_xattr(ino: Ino, key: &str, value: &[u8], mode: XattrMode) -> Operation {
    let value = Bytes::copy_from_slice(value);
    Operation::SetXattr { ino, name: name(key), value, mode, clear_setgid: false }
}
