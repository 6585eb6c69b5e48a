//! Calls on the namespace.

use ringfs_common::cluster::ids::*;
use ringfs_common::cluster::map::Volume;
use ringfs_common::wire::cluster::Space;
use ringfs_common::wire::inode::*;
use ringfs_common::wire::lease::*;
use ringfs_common::wire::namespace::*;
use ringfs_common::wire::room::Disks;
use ringfs_golden::Golden;

use super::CallCases;
use super::copy_calls::VOLUME;
use super::samples::*;

pub fn cases(golden: &mut Golden) {
    operations(golden);
    results(golden);
    queries(golden);
    leases(golden);
    failed_queries(golden);
}

fn operations(golden: &mut Golden) {
    use Operation as Op;
    let (ino, parent, old) = (INO, PARENT, || name("old"));
    let new = |kind| {
        let target = "target".into();
        NewInode {
            ino,
            kind,
            mode: 0o644,
            umask: 0o222,
            uid: 100_011,
            gid: 100_012,
            device: 100_013,
            target,
            class: TARGET,
        }
    };
    let create = |kind| Op::Create { parent, name: Some(old()), new: new(kind) };
    let whiteout = Op::RenameWithWhiteout {
        parent,
        name: old(),
        new_parent: Ino(14),
        new_name: name("new"),
        mode: RenameMode::NoReplace,
        whiteout: new(Kind::CharDevice),
    };
    let rename =
        |mode| Op::Rename { parent, name: old(), new_parent: Ino(14), new_name: name("new"), mode };
    let set_xattr =
        |mode| Op::SetXattr { ino, name: old(), value: "value".into(), mode, clear_setgid: true };
    let lock =
        |kind| Op::Lock { ino, owner: LockOwner(1 << 60), bytes: 15..1 << 50, kind, pid: 16 };
    let change = AttrChange {
        mode: Some(0o600),
        uid: Some(100_021),
        gid: Some(100_022),
        size: Some(1 << 50),
        atime: Some(time(23)),
        mtime: Some(time(24)),
        clear_privileges: true,
    };
    let publish = Publish {
        ino,
        generation: GENERATION,
        size: 1 << 50,
        mtime: time(31),
        punched: vec![32..33, 34..35],
        written: vec![36..37, 38..1 << 38],
    };
    for (name, operation) in [
        ("connect", Op::Connect),
        ("disconnect", Op::Disconnect),
        ("reserve-inodes", Op::ReserveInodes),
        ("create/file", create(Kind::File)),
        ("create/directory", create(Kind::Directory)),
        ("create/symlink", create(Kind::Symlink)),
        ("create/fifo", create(Kind::Fifo)),
        ("create/socket", create(Kind::Socket)),
        ("create/char-device", create(Kind::CharDevice)),
        ("create/block-device", create(Kind::BlockDevice)),
        ("link", Op::Link { ino, parent, name: old() }),
        ("unlink", Op::Unlink { parent, name: old(), expect: Some(ino) }),
        ("remove-directory", Op::RemoveDirectory { parent, name: old() }),
        ("rename/replace", rename(RenameMode::Replace)),
        ("rename/no-replace", rename(RenameMode::NoReplace)),
        ("rename/exchange", rename(RenameMode::Exchange)),
        ("set-attr", Op::SetAttr { ino, change }),
        ("publish", Op::Publish(publish)),
        ("set-xattr/either", set_xattr(XattrMode::Either)),
        ("set-xattr/create", set_xattr(XattrMode::Create)),
        ("set-xattr/replace", set_xattr(XattrMode::Replace)),
        ("remove-xattr", Op::RemoveXattr { ino, name: old() }),
        ("set-directory-class", Op::SetDirectoryClass { ino, class: Some(DEPTH) }),
        ("lock/shared", lock(Some(LockKind::Shared))),
        ("lock/exclusive", lock(Some(LockKind::Exclusive))),
        ("lock/unlock", lock(None)),
        ("acquire", Op::Acquire { ino }),
        ("release", Op::Release { ino }),
        ("set-file-class", Op::SetFileClass { ino, class: DEPTH, cleared: GENERATION }),
        ("acquire-solitude", Op::AcquireSolitude { ino }),
        ("rename-with-whiteout", whiteout),
        ("mark-overrun", Op::MarkOverrun { ino }),
        ("mark-accessed", Op::MarkAccessed { ino }),
        ("allocate", Op::Allocate { ino, pages: 39..1 << 38 }),
    ] {
        let operations = vec![TimedOperation { at: time(41), operation }];
        let submit =
            Submit { session: SESSION, sequence: SEQUENCE, round: Sequence(42), operations };
        golden.request(&format!("submit/{name}"), submit);
    }
}

fn results(golden: &mut Golden) {
    for (name, result) in [
        ("attrs", Ok(Outcome::Attrs(vec![attr()]))),
        ("inodes", Ok(Outcome::Inodes(1 << 40..1 << 41))),
        ("not-found", Err(FsError::NotFound)),
        ("stale", Err(FsError::Stale)),
        ("exists", Err(FsError::Exists)),
        ("not-directory", Err(FsError::NotDirectory)),
        ("is-directory", Err(FsError::IsDirectory)),
        ("not-empty", Err(FsError::NotEmpty)),
        ("invalid", Err(FsError::Invalid)),
        ("name-too-long", Err(FsError::NameTooLong)),
        ("too-many-links", Err(FsError::TooManyLinks)),
        ("file-too-large", Err(FsError::FileTooLarge)),
        ("not-permitted", Err(FsError::NotPermitted)),
        ("access-denied", Err(FsError::AccessDenied)),
        ("read-only", Err(FsError::ReadOnly)),
        ("no-attribute", Err(FsError::NoAttribute)),
        ("attribute-too-large", Err(FsError::AttributeTooLarge)),
        ("no-space", Err(FsError::NoSpace)),
        ("locked", Err(FsError::Locked)),
        ("too-many-locks", Err(FsError::TooManyLocks)),
        ("old-generation", Err(FsError::OldGeneration)),
        ("busy", Err(FsError::Busy(INO))),
    ] {
        golden.reply::<Submit>(&format!("submit/{name}"), vec![result]);
    }
}

fn queries(golden: &mut Golden) {
    use Checked::Current;
    let (session, round, ino, parent) = (SESSION, SEQUENCE, INO, PARENT);
    let via = || vec![Step { parent: Ino(51), name: name("step"), child: Ino(52) }];
    let open = vec![OpenFile { ino, version: Version(1 << 35), generation: GENERATION }];
    let renewed = Renewed { changed: vec![attr()], recalls: vec![parent] };
    golden.call("renew", Renew { session, round, open }, renewed);
    let lookup = Lookup { session, parent, name: name("file"), via: via() };
    golden.call("lookup", lookup, Ok(Current(Some(attr()))));
    golden.call("get-attr", GetAttr { session, ino }, Ok(attr()));
    let symlink = Attr { kind: Kind::Symlink, class: None, has_xattrs: true, ..attr() };
    golden.reply::<GetAttr>("get-attr/symlink", Ok(symlink));
    golden.call("open", Open { session, round, ino, via: via() }, Ok(Current(attr())));
    let entries = vec![Entry { cookie: Cookie(1 << 36), name: name("file"), attr: attr() }];
    golden.call(
        "read-dir",
        ReadDir { session, ino, after: Cookie(53), limit: 2048, via: via() },
        Ok(Current(Listing { directory: attr(), parent, entries, is_last: true })),
    );
    golden.call("read-link", ReadLink { ino }, Ok("target".into()));
    golden.call("get-xattr", GetXattr { ino, name: name("user.a") }, Ok("value".into()));
    golden.call("list-xattrs", ListXattrs { ino }, Ok(vec![name("user.a")]));
    golden.call(
        "get-extents",
        GetExtents { ino, pages: 54..1 << 38, limit: 4096 },
        Ok(Extents { attr: attr(), written: vec![55..56, 57..58] }),
    );
    golden.call("test-lock", TestLock { ino, wanted: lock() }, Ok(Some(lock())));
    let wait = |obstacle| AwaitInode { session, ino, obstacle };
    golden.call("await-inode", wait(WaitReason::Busy), Ok(attr()));
    golden.request("await-inode/truncate", wait(WaitReason::Cut));
    golden.request("await-inode/lock", wait(WaitReason::Lock(lock())));
    golden.call("is-alone", IsAlone { session, ino }, true);
    golden.call("clear-class", ClearClass { ino, class: DEPTH }, Ok(Some(GENERATION)));
    let describe = DescribeFiles { inos: vec![ino, parent], with_paths: true };
    golden.call(
        "describe-files",
        describe,
        vec![Ownership::File { attr: attr(), path: "/a/b".into() }],
    );
    golden.reply::<DescribeFiles>("describe-files/reserved", vec![Ownership::Reserved]);
    golden.reply::<DescribeFiles>("describe-files/nobody", vec![Ownership::Nobody]);
    golden.call("list-inodes", ListInodes { from: ino }, vec![attr()]);
}

fn leases(golden: &mut Golden) {
    let (session, round, ino, parent) = (SESSION, SEQUENCE, INO, PARENT);
    let (asker, epoch) = (Asker { session, round }, LeaseEpoch(1 << 61));
    let open = vec![OpenFile { ino, version: Version(1 << 35), generation: GENERATION }];
    let renew = Renew { session, round, open };
    let leases = LeaseReport {
        epoch,
        reclaimed: vec![ino],
        is_reclaimed: true,
        released: vec![parent],
        received: RecallId(71),
        unfinished: vec![RecallId(70)],
    };
    let items = [
        Item::Inode(ino),
        Item::Name(parent, name("file")),
        Item::Lease(parent),
        Item::Move { ino, parent, name: name("directory") },
    ];
    let recalls = (72..).map(RecallId).zip(items).collect();
    let Volume { id: volume, total_bytes } = VOLUME;
    let space = Space { volume, total_bytes, free_bytes: 76, stored_bytes: 77, blocks: 78 };
    let reply = RenewedV2 {
        renewed: Renewed { changed: vec![attr()], recalls: vec![parent] },
        leases: Some(LeaseNews { epoch, recalls, is_extended: true }),
        disks: Some(Disks {
            volumes: [(SERVER, VOLUME)].into(),
            spaces: [(VOLUME.id, space)].into(),
            inodes: 79,
        }),
    };
    let (base, closed) = (Some(Sequence(54)), vec![parent]);
    let changes = RenewV2 {
        renew: renew.clone(),
        base,
        closed,
        is_complete: true,
        leases,
        wants_disks: false,
    };
    golden.call("renew-2", changes, Some(reply));
    let leases = LeaseReport::default();
    let first = RenewV2 {
        renew,
        base: None,
        closed: vec![],
        is_complete: false,
        leases,
        wants_disks: true,
    };
    golden.call("renew-2/first", first, None);

    let grant = || Grant { epoch, has_names: true, keys: vec![Some(parent), None] };
    golden.call("open-2", OpenV2 { asker, ino, writes: true }, Ok((attr(), grant())));
    golden.call(
        "get-attr-2",
        GetAttrV2 { asker, ino, recalls_directory: true },
        Ok((attr(), grant())),
    );
    let lookup = LookupV2 { asker, parent, name: name("file") };
    golden.call("lookup-2", lookup, Ok((Some(attr()), grant())));
    let entries = vec![Entry { cookie: Cookie(1 << 36), name: name("file"), attr: attr() }];
    golden.call(
        "read-dir-2",
        ReadDirV2 { asker, ino, after: Cookie(53), limit: 2048 },
        Ok((
            Listing { directory: attr(), parent, entries, is_last: true },
            grant(),
            Cookie(1 << 37),
        )),
    );
    golden.reply::<OpenV2>("open-2/failed", Err(FsError::Stale));
    golden.reply::<GetAttrV2>("get-attr-2/failed", Err(FsError::Stale));
    golden.reply::<LookupV2>("lookup-2/failed", Err(FsError::Stale));
    golden.reply::<ReadDirV2>("read-dir-2/failed", Err(FsError::Stale));
    golden.call("get-path", GetPath { ino }, Ok((parent, "/directory".into())));
    golden.reply::<GetPath>("get-path/failed", Err(FsError::Stale));
    golden.call("lock-wait", LockWait { ino, wanted: lock(), id: WaitId(80) }, Ok(WaitState::Free));
    golden.reply::<LockWait>("lock-wait/blocked", Ok(WaitState::Blocked));
    golden.reply::<LockWait>("lock-wait/deadlocked", Ok(WaitState::Deadlocked));
    golden.reply::<LockWait>("lock-wait/failed", Err(FsError::Stale));
}

fn failed_queries(golden: &mut Golden) {
    golden.reply::<Lookup>("lookup/moved", Ok(Checked::Moved(vec![61, 262])));
    golden.reply::<Open>("open/moved", Ok(Checked::Moved(vec![63])));
    golden.reply::<ReadDir>("read-dir/moved", Ok(Checked::Moved(vec![64])));
    golden.reply::<Lookup>("lookup/failed", Err(FsError::Stale));
    golden.reply::<GetAttr>("get-attr/failed", Err(FsError::Stale));
    golden.reply::<Open>("open/failed", Err(FsError::Stale));
    golden.reply::<ReadDir>("read-dir/failed", Err(FsError::Stale));
    golden.reply::<ReadLink>("read-link/failed", Err(FsError::Stale));
    golden.reply::<GetXattr>("get-xattr/failed", Err(FsError::Stale));
    golden.reply::<ListXattrs>("list-xattrs/failed", Err(FsError::Stale));
    golden.reply::<GetExtents>("get-extents/failed", Err(FsError::Stale));
    golden.reply::<TestLock>("test-lock/failed", Err(FsError::Stale));
    golden.reply::<AwaitInode>("await-inode/failed", Err(FsError::Stale));
    golden.reply::<ClearClass>("clear-class/failed", Err(FsError::Stale));
}
