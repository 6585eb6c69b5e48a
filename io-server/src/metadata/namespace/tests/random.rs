//! Random operations, checked against the kernel's own filesystem or against a plain model.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use proptest::prelude::*;
use ringfs_common::wire::namespace::{
    Cookie, GetExtents, LockKind, Publish, RenameMode, XattrMode,
};

use super::build::*;
use super::*;

fn errno(error: FsError) -> i32 {
    match error {
        FsError::NotFound => libc::ENOENT,
        FsError::Exists => libc::EEXIST,
        FsError::NotDirectory => libc::ENOTDIR,
        FsError::IsDirectory => libc::EISDIR,
        FsError::NotEmpty => libc::ENOTEMPTY,
        FsError::Invalid => libc::EINVAL,
        FsError::NotPermitted => libc::EPERM,
        other => panic!("the kernel never says {other:?} here"),
    }
}

impl Bench {
    /// Every path, parents first, checked against the tree at `host`.
    fn compare(&self, ino: Ino, path: &str, host: &Path) -> Vec<(String, Attr)> {
        let entries = self.list(ino, Cookie(0), 100).entries;
        assert_eq!(entries.len(), fs::read_dir(host.join(path)).unwrap().count());
        let subdirectories = entries.iter().filter(|e| e.attr.kind == Kind::Directory).count();
        assert_eq!(self.attr(ino).links as usize, 2 + subdirectories);
        let mut all = vec![(path.to_owned(), self.attr(ino))];
        for entry in entries {
            let path = format!("{path}/{}", entry.name.0.escape_ascii());
            let real = fs::metadata(host.join(&path)).unwrap();
            let named = fs::metadata(host.join(&self.path(entry.attr.ino)[1..])).unwrap();
            assert_eq!(
                (real.is_dir(), real.ino()),
                (entry.attr.kind == Kind::Directory, named.ino())
            );
            if real.is_dir() {
                all.extend(self.compare(entry.attr.ino, &path, host));
            } else {
                assert_eq!(real.nlink(), entry.attr.links.into());
                all.push((path, entry.attr));
            }
        }
        all
    }
}

fn entry() -> impl Strategy<Value = (usize, &'static str)> {
    (0..100usize, prop::sample::select(vec!["a", "b", "c"]))
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn entries_behave_as_the_kernels_do_and_leave_nothing_behind(
        steps in prop::collection::vec((0..12u8, entry(), entry()), 1..120),
    ) {
        let (mut bench, host) = (Bench::new(), TempDir::new().unwrap());
        for (kind, (one, name), (other, new_name)) in steps {
            let all = bench.compare(ROOT, ".", host.path());
            let (parent, new_parent) = (&all[one % all.len()], &all[other % all.len()]);
            let (from, to) = ((parent.1.ino, name), (new_parent.1.ino, new_name));
            let source = host.path().join(&parent.0);
            let (path, new_path) = (source.join(name), host.path().join(&new_parent.0).join(new_name));
            let moving = |mode, flags| {
                let result = renameat2(AT_FDCWD, &path, AT_FDCWD, &new_path, flags);
                (rename(from, to, mode), result.map_err(io::Error::from))
            };
            let ino = bench.next_ino();
            let (operation, expected) = match kind {
                0..3 => (create(from.0, name, ino, Kind::Directory), fs::create_dir(&path)),
                3 => (create(from.0, name, ino, Kind::File), fs::File::create_new(&path).map(drop)),
                4 => (link(from.0, to.0, new_name), fs::hard_link(source, &new_path)),
                5 => (unlink(from.0, name), fs::remove_file(&path)),
                6 => (remove_directory(from.0, name), fs::remove_dir(&path)),
                7 => moving(RenameMode::NoReplace, RenameFlags::RENAME_NOREPLACE),
                8 => moving(RenameMode::Exchange, RenameFlags::RENAME_EXCHANGE),
                _ => moving(RenameMode::Replace, RenameFlags::empty()),
            };
            let result = bench.run(operation.clone()).err().map(errno);
            prop_assert_eq!(result, expected.err().and_then(|e| e.raw_os_error()), "{:?}", operation);
            if result.is_some() {
                prop_assert_eq!(bench.compare(ROOT, ".", host.path()), all);
            }
        }
        bench.tags();
        bench.make(ROOT, "link", Kind::Symlink).unwrap();
        bench.assert_audited();
        bench.run(unlink(ROOT, "link")).unwrap();
        let all = bench.compare(ROOT, ".", host.path());
        for (path, attr) in all[1..].iter().rev() {
            let (parent, name) = path.rsplit_once('/').unwrap();
            let parent = all.iter().find(|(path, _)| path == parent).unwrap().1.ino;
            let remove = if attr.kind == Kind::File { unlink } else { remove_directory };
            bench.submit(ME, vec![
                publish(attr, 1 << 20, &[(0, 1), (5, 6)]),
                set_xattr(attr.ino, "user.a", b"", XattrMode::Either),
                lock(attr.ino, 1, 0..1, Some(LockKind::Shared)),
                Operation::Acquire { ino: attr.ino },
            ]).unwrap();
            bench.run(remove(parent, name)).unwrap();
        }
        bench.sweep();
        // What is left: the header, the map, the version, the root, and the two sessions.
        prop_assert_eq!(bench.tags().replace('u', ""), "HMVaagirrss");
        let counts = &bench.namespace.header().counts;
        prop_assert_eq!((counts.inodes, counts.files.len()), (1, 0));
    }

    #[test]
    fn extents_are_merged_and_counted_exactly(
        steps in prop::collection::vec((0..8u8, 0..40u64, 0..9u64), 1..60),
    ) {
        let mut bench = Bench::new();
        let ino = bench.file(ROOT, "file").ino;
        let mut model = [false; 50];
        for (kind, start, count) in steps {
            let Operation::Publish(write) = publish(&bench.attr(ino), 50 * 4096, &[(start, start + count)]) else {
                unreachable!();
            };
            let pages = start as usize..(start + count) as usize;
            let (operation, pages, is_data) = match kind {
                0 => (truncate(ino, (start * 4096).saturating_sub(count)), pages.start..50, false),
                1..3 => {
                    let punch = Publish { punched: write.written.clone(), written: vec![], ..write };
                    (Operation::Publish(punch), pages, false)
                }
                _ => (Operation::Publish(write), pages, true),
            };
            model[pages].fill(is_data);
            bench.run(operation).unwrap();
            bench.sweep();
            let call = GetExtents { ino, pages: count..45, limit: 100 };
            let found = bench.query(|namespace| namespace.get_extents(&call)).unwrap();
            prop_assert_eq!(found.attr.pages as usize, model.iter().filter(|&&page| page).count());
            prop_assert!(found.written.windows(2).all(|pair| pair[0].end < pair[1].start));
            let expected: Vec<_> = call.pages.filter(|&page| model[page as usize]).collect();
            prop_assert_eq!(found.written.into_iter().flatten().collect::<Vec<_>>(), expected);
        }
    }

    #[test]
    fn allocated_pages_count_once_until_they_are_punched_or_truncated(
        steps in prop::collection::vec((0..8u8, 0..150u64, 1..100u64), 1..60),
    ) {
        let mut bench = Bench::new();
        bench.commit_as_leader(LeaderCommand::RaiseLevel(Level::LATEST));
        let ino = bench.file(ROOT, "file").ino;
        let mut model = [false; 250];
        for (kind, start, count) in steps {
            let (pages, attr) = (start..start + count, bench.attr(ino));
            // Every other page, for more extents than a truncate drops at once.
            let written: Vec<_> = pages.clone().step_by(2).map(|page| (page, page + 1)).collect();
            let Operation::Publish(write) = publish(&attr, pages.end * 4096, &written) else {
                unreachable!();
            };
            let (operation, pages, counts): (_, Vec<_>, _) = match kind {
                0 => {
                    let freed = (start..250).filter(|_| start * 4096 <= attr.size);
                    (truncate(ino, start * 4096), freed.collect(), false)
                }
                1 => {
                    let punch = Publish { punched: vec![pages.clone()], written: vec![], ..write };
                    (Operation::Publish(punch), pages.collect(), false)
                }
                2..4 => (Operation::Allocate { ino, pages: pages.clone() }, pages.collect(), true),
                _ => (Operation::Publish(write), pages.step_by(2).collect(), true),
            };
            pages.into_iter().for_each(|page| model[page as usize] = counts);
            bench.run(operation).unwrap();
            if count % 4 == 0 {
                bench.commit_as_leader(LeaderCommand::DropRetiredExtents);
            }
            if bench.namespace.has_stray_extents(ino).unwrap() {
                bench.commit_as_leader(LeaderCommand::DropStrayExtents(vec![ino]));
            }
            bench.sweep();
            let attr = bench.attr(ino);
            let expected = model.iter().filter(|&&page| page).count();
            prop_assert_eq!(attr.pages + attr.unwritten_pages(), expected as u64);
            let call = GetExtents { ino, pages: 0..u64::MAX, limit: 250 };
            let written = bench.query(|namespace| namespace.get_extents(&call)).unwrap().written;
            let written = Vec::from_iter(written.into_iter().flatten());
            prop_assert_eq!(written.len() as u64, attr.pages);
            prop_assert!(written.into_iter().all(|page| model[page as usize]));
        }
        bench.run(unlink(ROOT, "file")).unwrap();
        bench.sweep();
        bench.commit_as_leader(LeaderCommand::DropStrayExtents(vec![ino]));
        prop_assert!(!bench.tags().contains(['A', 'e', 'R', 'X']));
    }

    #[test]
    fn locks_conflict_byte_by_byte(
        steps in prop::collection::vec((0..4usize, 0..3usize, 0..12usize, 1..6usize), 1..80),
    ) {
        let mut bench = Bench::new();
        let mut model = [[None; 20]; 4];
        for (owner, kind, start, count) in steps {
            let kind = [None, Some(LockKind::Shared), Some(LockKind::Exclusive)][kind];
            let clashes = |held: &Option<LockKind>| {
                kind.is_some() && held.is_some() && [kind, *held].contains(&Some(LockKind::Exclusive))
            };
            let mut others = (0..4).filter(|&other| other != owner);
            let is_locked = others.any(|other| model[other][start..start + count].iter().any(clashes));
            let operation = lock(ROOT, owner as u64 / 2, start as u64..(start + count) as u64, kind);
            let result = bench.run_as([ME, OTHER][owner % 2], operation);
            prop_assert_eq!(result.err(), is_locked.then_some(FsError::Locked));
            if !is_locked {
                model[owner][start..start + count].fill(kind);
            }
        }
        bench.commit_as_leader(LeaderCommand::Expire(vec![ME, OTHER]));
        prop_assert!(!bench.tags().contains(['l', 'k']));
    }
}
