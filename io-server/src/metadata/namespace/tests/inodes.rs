use ringfs_common::cluster::placement::Class;
use ringfs_common::wire::inode::{MAX_FILE_BYTES, MAX_XATTR_VALUE_BYTES, NewInode};
use ringfs_common::wire::namespace::{AttrChange, XattrMode};

use super::build::*;
use super::*;

const ACCESS: &str = "system.posix_acl_access";
const DEFAULT: &str = "system.posix_acl_default";

/// From the permissions of the owner, user 1000, the group, the mask and the others.
fn acl(permissions: [u8; 5]) -> Vec<u8> {
    let rule = |(tag, permissions)| [tag, 0, permissions, 0, 0xe8, 3, 0, 0];
    let rules = [1, 2, 4, 0x10, 0x20].into_iter().zip(permissions).flat_map(rule);
    [2, 0, 0, 0].into_iter().chain(rules).collect()
}

fn xattr(bench: &Bench, ino: Ino, key: &str) -> FsResult<Vec<u8>> {
    bench.query(|namespace| namespace.get_xattr(ino, &name(key))).map(Vec::from)
}

fn change(ino: Ino, edit: impl FnOnce(&mut AttrChange)) -> Operation {
    let mut change = AttrChange::default();
    edit(&mut change);
    Operation::SetAttr { ino, change }
}

#[test]
fn the_mode_and_the_access_acl_follow_each_other() {
    let mut bench = Bench::new();
    let ino = bench.file(ROOT, "file").ino;
    let set = |value: &[u8]| set_xattr(ino, ACCESS, value, XattrMode::Either);
    assert_eq!(bench.run(set(&acl([6, 7, 4, 5, 0]))).unwrap().mode, 0o650);
    bench.run(change(ino, |c| c.mode = Some(0o711))).unwrap();
    assert_eq!(xattr(&bench, ino, ACCESS), Ok(acl([7, 7, 4, 1, 1])));
    let full = acl([4, 0, 2, 0, 1]);
    let plain = bench.run(set(&[&full[..12], &full[20..28], &full[36..]].concat())).unwrap();
    assert_eq!((plain.mode, plain.has_xattrs), (0o421, false));
    for bad in [&full[..20], &full[..43], &[&full[..28], &full[36..]].concat(), &acl([8; 5])] {
        assert_eq!(bench.run(set(bad)), Err(FsError::Invalid));
    }
    assert_eq!(
        bench.run(set_xattr(ino, DEFAULT, &full, XattrMode::Either)),
        Err(FsError::AccessDenied)
    );
}

#[test]
fn a_default_acl_replaces_the_umask_and_passes_to_directories() {
    let mut bench = Bench::new();
    let default = acl([7, 7, 5, 7, 2]);
    bench.run(set_xattr(ROOT, DEFAULT, &default, XattrMode::Either)).unwrap();
    let file = bench.file(ROOT, "file");
    assert_eq!((file.mode, xattr(&bench, file.ino, ACCESS)), (0o662, Ok(acl([6, 7, 5, 6, 2]))));
    assert_eq!(xattr(&bench, file.ino, DEFAULT), Err(FsError::NoAttribute));
    let directory = bench.directory(ROOT, "directory");
    assert_eq!(xattr(&bench, directory, DEFAULT), Ok(default));
    assert!(!bench.make(ROOT, "link", Kind::Symlink).unwrap().has_xattrs);
}

#[test]
fn xattrs_keep_their_modes_and_limits() {
    let mut bench = Bench::new();
    let mut set = |key, bytes, mode| bench.run(set_xattr(ROOT, key, &vec![1; bytes], mode)).err();
    let most = MAX_XATTR_VALUE_BYTES;
    assert_eq!(set("user.a", 0, XattrMode::Replace), Some(FsError::NoAttribute));
    assert_eq!(set("user.a", 0, XattrMode::Create), None);
    assert_eq!(set("user.a", 0, XattrMode::Create), Some(FsError::Exists));
    assert_eq!(set("user.a", most + 1, XattrMode::Either), Some(FsError::AttributeTooLarge));
    for key in ["user.a", "user.b", "user.c", "user.a"] {
        assert_eq!(set(key, most, XattrMode::Either), None);
    }
    assert_eq!(set("user.d", most, XattrMode::Either), Some(FsError::NoSpace));
    let remove = || Operation::RemoveXattr { ino: ROOT, name: name("user.b") };
    bench.run(remove()).unwrap();
    assert_eq!(bench.run(remove()), Err(FsError::NoAttribute));
    assert_eq!(bench.query(|n| n.list_xattrs(ROOT)), Ok(vec![name("user.a"), name("user.c")]));
}

#[test]
fn setgid_is_cleared_only_where_the_group_may_execute() {
    let mut bench = Bench::new();
    for (mode, cleared) in [(0o6755, 0o755), (0o6745, 0o2745)] {
        let new = NewInode { mode, ..new_inode(bench.next_ino(), Kind::File) };
        let ino = bench.run(Operation::Create { parent: ROOT, name: None, new }).unwrap().ino;
        assert_eq!(bench.run(change(ino, |c| c.clear_privileges = true)).unwrap().mode, cleared);
    }
}

#[test]
fn a_late_publish_does_not_undo_an_mtime_that_was_set_by_hand() {
    let mut bench = Bench::new();
    let file = bench.file(ROOT, "file");
    assert_eq!(bench.run(publish(&file, 1, &[])).unwrap().mtime, time(50));
    bench.run(change(file.ino, |c| c.mtime = Some(time(1 << 40)))).unwrap();
    let after = bench.run(publish(&file, 2, &[])).unwrap();
    assert_eq!((after.mtime, after.size, after.data_version.0), (time(1 << 40), 2, 2));
}

#[test]
fn a_truncation_ends_only_if_it_covered_every_block_that_has_become_known() {
    let mut bench = Bench::new();
    let file = bench.file(ROOT, "file");
    bench.run(truncate(file.ino, 10)).unwrap();
    assert_eq!(bench.run(truncate(file.ino, 0)), Err(FsError::Busy(file.ino)));
    let seen = bench.namespace.truncations(Ino(0), 1).unwrap();
    let clipped = bench.run(publish(&file, 1 << 30, &[(0, 9)])).unwrap();
    assert_eq!((clipped.size, clipped.pages, clipped.mtime), (10, 1, time(100)));
    bench.commit_as_leader(LeaderCommand::FinishTruncations(seen));
    assert!(bench.attr(file.ino).cutting);
    bench.sweep();
    assert_eq!(bench.run(publish(&file, 1, &[])), Err(FsError::OldGeneration));
}

#[test]
fn a_move_keeps_late_writes_and_counts_in_both_classes_until_the_old_copies_are_gone() {
    let mut bench = Bench::new();
    let (file, to) = (bench.file(ROOT, "file"), Class::Depth(2));
    let set = |class, cleared| Operation::SetFileClass { ino: file.ino, class, cleared };
    let (first, second) = (file.generation, file.generation.next());
    let classes = |bench: &Bench| bench.namespace.header().counts.files.len();
    assert_eq!(bench.run(set(CLASS, first)).as_ref(), Ok(&file));
    assert_eq!(bench.run(set(Class::Depth(9), first)), Err(FsError::Invalid));
    let moving = bench.run(set(to, first)).unwrap();
    assert_eq!((moving.class, moving.former_class, moving.cutting), (Some(to), Some(CLASS), true));
    let late = bench.run(publish(&file, 9000, &[(0, 3)])).unwrap();
    assert_eq!((late.size, late.pages), (9000, 3));
    assert_eq!(bench.namespace.moves(Ino(0), 9).unwrap()[0].2, None);
    bench.sweep();
    let (ino, copied, size) = bench.namespace.moves(Ino(0), 9).unwrap()[0];
    assert_eq!(size, Some(9000));
    for _repeat in 0..2 {
        bench.commit_as_leader(LeaderCommand::FinishCopies(vec![(ino, copied)]));
    }
    assert_eq!((bench.attr(ino).former_class, classes(&bench)), (None, 2));
    assert_eq!(bench.run(set(CLASS, second)), Err(FsError::Busy(ino)));
    bench.sweep();
    assert_eq!(classes(&bench), 1);

    assert_eq!(bench.run(set(CLASS, first)), Err(FsError::Busy(ino)));
    bench.run(set(CLASS, second)).unwrap();
    bench.run(unlink(ROOT, "file")).unwrap();
    bench.commit_as_leader(LeaderCommand::RemoveOrphans(vec![ino]));
    let deletes = bench.namespace.pending_deletes(0, 9).unwrap();
    assert_eq!(deletes.iter().map(|(_, blocks)| blocks.class).collect::<Vec<_>>(), [to, CLASS]);
    bench.sweep();
    assert!(classes(&bench) == 0 && !bench.tags().contains(['w', 'z', 'd']));
}

#[test]
fn no_log_entry_drops_all_the_extents_of_a_scattered_file() {
    for is_deleted in [false, true] {
        let mut bench = Bench::new();
        let file = bench.file(ROOT, "file");
        let scattered: Vec<_> = (0..20_000).map(|at| (2 * at, 2 * at + 1)).collect();
        bench.run(publish(&file, 1 << 30, &scattered)).unwrap();
        if is_deleted {
            bench.run(unlink(ROOT, "file")).unwrap();
            bench.commit_as_leader(LeaderCommand::RemoveOrphans(vec![file.ino]));
        } else {
            bench.run(truncate(file.ino, 3 * 4096)).unwrap();
        }
        let mut decrees = 0;
        while bench.namespace.has_stray_extents(file.ino).unwrap() {
            bench.commit_as_leader(LeaderCommand::DropStrayExtents(vec![file.ino]));
            decrees += 1;
        }
        assert_eq!((decrees, bench.tags().matches('e').count()), (3, usize::from(!is_deleted)));
        assert!(is_deleted || bench.attr(file.ino).pages == 2);
    }
}

#[test]
fn solitude_holds_up_opens_and_leaves_no_cache_trusted_if_its_holder_dies() {
    let mut bench = Bench::new();
    let (file, ino) = (bench.file(ROOT, "file"), bench.last_ino);
    let open = |bench: &Bench| bench.query(|namespace| Ok(namespace.current_attr(OTHER, ino)?.0));
    bench.run(Operation::Acquire { ino }).unwrap();
    assert_eq!(open(&bench).as_ref(), Ok(&file));
    assert_eq!(bench.run_as(OTHER, Operation::AcquireSolitude { ino }), Err(FsError::Locked));
    bench.run(Operation::AcquireSolitude { ino }).unwrap();
    assert_eq!(open(&bench), Err(FsError::Busy(ino)));
    bench.commit_as_leader(LeaderCommand::Expire(vec![ME]));
    assert!(open(&bench).unwrap().data_version > file.data_version);
    assert!(!bench.tags().contains('y'));
}

#[test]
fn malformed_changes_are_refused() {
    let mut bench = Bench::new();
    let file = bench.file(ROOT, "file");
    let future = Attr { generation: file.generation.next(), ..file.clone() };
    let never = Timestamp { seconds: 0, nanoseconds: 1_000_000_000 };
    for (operation, error) in [
        (publish(&file, 9, &[(2, 1)]), FsError::Invalid),
        (publish(&future, 9, &[]), FsError::Invalid),
        (publish(&file, MAX_FILE_BYTES + 1, &[]), FsError::FileTooLarge),
        (truncate(file.ino, u64::MAX), FsError::FileTooLarge),
        (truncate(ROOT, 0), FsError::IsDirectory),
        (change(file.ino, |c| c.atime = Some(never)), FsError::Invalid),
        (lock(file.ino, 1, 4..4, None), FsError::Invalid),
        (create(ROOT, "used", file.ino, Kind::File), FsError::Invalid),
        (create(ROOT, "unreserved", Ino(u64::MAX), Kind::File), FsError::Invalid),
        (create(ROOT, "root", ROOT, Kind::Directory), FsError::Invalid),
    ] {
        assert_eq!(bench.run(operation), Err(error));
    }
    assert_eq!(bench.attr(file.ino), file);
}

#[test]
fn an_unknown_version_is_refused_by_name() {
    let mut bench = Bench::new();
    bench.namespace.save().unwrap();
    bench.namespace.rows.put(LEVEL, (), &Level(9));
    let changes = bench.namespace.rows.start_saving();
    let image = bench.namespace.saved().database().save_changes(&changes).unwrap();
    assert!(Header::of(&image).unwrap_err().to_string().contains("format version 9"));
}

/// If this fails, the stored format has changed and needs a new version.
#[test]
fn an_inode_is_stored_as_version_1_stores_it() {
    let mut bench = Bench::new();
    let ino = bench.file(ROOT, "file").ino;
    let attr = [129, 128, 1, 0, 164, 3, 7, 8, 1, 0, 0, 0];
    let times = [200, 1, 0].repeat(4);
    let rest = [1, 0, 1, 0, 0, 0, 0, 0, 0, 1, 1, 3, 0, 0, 0, 0, 0, 0, 2];
    assert_eq!(encode(&bench.namespace.inode(ino).unwrap()), [&attr[..], &times, &rest].concat());
}
