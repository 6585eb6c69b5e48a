//! What one client sees of another's names, and who wins a race.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use ringfs_harness::wait_until;

use crate::support::{
    Clients, SHARED, assert_holds, contents, errno, names, open, race, shell, two_views,
};

#[test]
fn a_cached_name_never_opens_a_replaced_or_deleted_file() {
    let (a, b) = two_views();
    for round in 0..20 {
        let text = "x".repeat(round);
        fs::write(a.join("new"), &text).unwrap();
        fs::rename(a.join("new"), a.join("file")).unwrap();
        assert_holds(b.join("file"), text.as_bytes());
        if round % 3 == 0 {
            // Being open, the old file lives on.
            let _held = open(a.join("file"));
            fs::remove_file(a.join("file")).unwrap();
            assert_eq!(errno(File::open(b.join("file"))), Err(Errno::ENOENT));
        }
    }
}

#[test]
fn a_client_in_a_pid_namespace_never_opens_a_replaced_file() {
    let (a, _) = two_views();
    let contained = SHARED.cluster.mount_in_pid_namespace();
    let file = contained.join(a.file_name().unwrap()).join("file");
    for round in 0..100 {
        // Being open, the old file lives on.
        let _held = File::open(a.join("file"));
        fs::write(a.join("new"), [round]).unwrap();
        fs::rename(a.join("new"), a.join("file")).unwrap();
        race(|| assert_holds(&file, &[round]), || assert_holds(&file, &[round]));
    }
    contained.unmount();
}

#[test]
fn a_name_that_was_missing_is_found_once_another_client_has_made_it() {
    let (a, b) = two_views();
    for name in (0..20).map(|name| name.to_string()) {
        assert!(!b.join(&name).exists() && !b.join(&name).exists());
        File::create(a.join(&name)).unwrap();
        assert!(b.join(&name).exists());
    }
}

#[test]
fn a_cached_path_never_leads_through_a_moved_directory() {
    let (a, b) = two_views();
    for round in 0..10 {
        fs::create_dir_all(a.join("current/deep")).unwrap();
        fs::write(a.join("current/deep/file"), [round]).unwrap();
        assert_holds(b.join("current/deep/file"), &[round]);
        fs::rename(a.join("current"), a.join(format!("old{round}"))).unwrap();
    }
    assert_eq!(errno(File::create(b.join("current/deep/other"))), Err(Errno::ENOENT));
}

#[test]
fn a_cached_directory_can_be_opened_where_another_client_has_swapped_it() {
    let (a, b) = two_views();
    let places = ["outer", "parent/inner"];
    for (number, place) in places.into_iter().enumerate() {
        fs::create_dir_all(a.join(place)).unwrap();
        fs::write(a.join(place).join("file"), [number as u8]).unwrap();
    }
    for round in 0..200 {
        for (number, place) in places.into_iter().enumerate() {
            assert_eq!(names(&b.join(place)).len(), 1);
            assert_holds(b.join(place).join("file"), &[(number + round) as u8 % 2]);
        }
        let [outer, inner] = places.map(|place| a.join(place));
        renameat2(AT_FDCWD, &outer, AT_FDCWD, &inner, RenameFlags::RENAME_EXCHANGE).unwrap();
    }
}

#[test]
fn names_that_two_clients_have_swapped_in_turn_lead_where_they_did_before() {
    let (a, b) = two_views();
    for (pair, tail) in [(["f", "g"], ""), (["d", "e"], "/file")] {
        let path = |view: &Path, name| view.join(format!("{name}{tail}"));
        for name in pair {
            fs::create_dir_all(path(&a, name).parent().unwrap()).unwrap();
            fs::write(path(&a, name), name).unwrap();
        }
        for _ in 0..10 {
            for name in pair {
                assert_holds(path(&b, name), name.as_bytes());
            }
            for view in [&a, &b] {
                let [one, other] = pair.map(|name| view.join(name));
                renameat2(AT_FDCWD, &one, AT_FDCWD, &other, RenameFlags::RENAME_EXCHANGE).unwrap();
            }
        }
    }
}

#[test]
fn a_cached_path_never_leads_through_a_replaced_symlink() {
    let (a, b) = two_views();
    for version in (0..10).map(|version| version.to_string()) {
        fs::create_dir(a.join(&version)).unwrap();
        fs::write(a.join(&version).join("file"), &version).unwrap();
        std::os::unix::fs::symlink(&version, a.join("new")).unwrap();
        fs::rename(a.join("new"), a.join("current")).unwrap();
        assert_holds(b.join("current/file"), version.as_bytes());
    }
}

#[test]
fn a_cached_name_is_checked_though_the_file_has_another() {
    let (a, b) = two_views();
    fs::write(b.join("file"), b"precious").unwrap();
    fs::hard_link(b.join("file"), b.join("backup")).unwrap();
    assert_holds(b.join("backup"), b"precious");
    fs::remove_file(a.join("file")).unwrap();
    fs::write(b.join("file"), b"scrap").unwrap();
    assert_holds(a.join("backup"), b"precious");
    assert_holds(a.join("file"), b"scrap");
}

#[test]
fn a_cached_name_is_checked_though_the_file_was_seen_under_its_new_one() {
    let (a, b) = two_views();
    fs::write(b.join("log"), b"precious").unwrap();
    fs::rename(a.join("log"), a.join("archive")).unwrap();
    assert_holds(b.join("archive"), b"precious");
    fs::write(b.join("log"), b"scrap").unwrap();
    assert_holds(a.join("archive"), b"precious");
}

#[test]
fn a_cached_name_does_not_follow_a_rename_of_its_successor() {
    let (a, b) = two_views();
    fs::write(b.join("log"), b"old").unwrap();
    fs::rename(a.join("log"), a.join("archive")).unwrap();
    fs::write(a.join("log"), b"new").unwrap();
    assert_holds(b.join("archive"), b"old");
    fs::rename(b.join("log"), b.join("moved")).unwrap();
    assert_holds(b.join("moved"), b"new");
}

#[test]
fn a_change_by_path_never_reaches_a_file_that_has_moved() {
    let (a, b) = two_views();
    fs::write(b.join("log"), b"precious").unwrap();
    fs::rename(a.join("log"), a.join("archive")).unwrap();
    fs::write(a.join("log"), b"scrap").unwrap();
    nix::unistd::truncate(&b.join("log"), 0).unwrap();
    assert_holds(a.join("archive"), b"precious");
    assert_holds(a.join("log"), b"");
}

#[test]
fn a_change_by_path_never_reaches_into_a_directory_that_has_moved() {
    let (a, b) = two_views();
    fs::create_dir(b.join("work")).unwrap();
    fs::write(b.join("work/file"), b"precious").unwrap();
    fs::rename(a.join("work"), a.join("done")).unwrap();
    assert_eq!(errno(fs::remove_file(b.join("work/file"))), Err(Errno::ENOENT));
    assert_holds(a.join("done/file"), b"precious");
}

#[test]
fn a_change_by_path_never_reaches_into_a_busy_directory_whose_parent_has_moved() {
    let (a, b) = two_views();
    fs::create_dir_all(b.join("work/inner")).unwrap();
    fs::write(b.join("work/inner/file"), b"precious").unwrap();
    fs::rename(a.join("work"), a.join("done")).unwrap();
    assert_eq!(errno(fs::remove_file(b.join("work/inner/file"))), Err(Errno::ENOENT));
    assert_holds(a.join("done/inner/file"), b"precious");
}

#[test]
fn a_cached_directory_that_has_moved_is_noticed_when_a_name_in_it_is_renewed() {
    let (a, b) = two_views();
    fs::create_dir_all(b.join("work/inner")).unwrap();
    // Both names expire, and only the upper one is used again.
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert!(b.join("work").is_dir());
    fs::rename(a.join("work"), a.join("done")).unwrap();
    assert_eq!(errno(File::create(b.join("work/inner/file"))), Err(Errno::ENOENT));
}

#[test]
fn a_rename_that_another_client_has_just_made_cannot_be_made_again() {
    let (a, b) = two_views();
    fs::write(b.join("file"), b"").unwrap();
    fs::create_dir(b.join("directory")).unwrap();
    for name in ["file", "directory"] {
        let moved = format!("moved-{name}");
        assert!(b.join(name).exists());
        fs::rename(a.join(name), a.join(&moved)).unwrap();
        assert_eq!(errno(fs::rename(b.join(name), b.join(&moved))), Err(Errno::ENOENT), "{name}");
    }
}

#[test]
fn a_file_can_be_linked_though_another_of_its_cached_names_is_gone() {
    let (a, b) = two_views();
    fs::write(b.join("first"), b"data").unwrap();
    fs::hard_link(b.join("first"), b.join("second")).unwrap();
    fs::remove_file(a.join("second")).unwrap();
    fs::hard_link(b.join("first"), b.join("third")).unwrap();
    assert_holds(a.join("third"), b"data");
}

#[test]
fn a_tree_can_be_moved_while_another_client_keeps_making_directories_in_it() {
    let (a, b) = two_views();
    fs::create_dir(b.join("work")).unwrap();
    let script = "n=0; until [[ -e stop ]] || ((SECONDS > 100)); do n=$((n + 1)); mkdir $n-{a..z} || true; done";
    let move_tree = || {
        wait_until("it is at work", || a.join("work/9-a").exists());
        let moved = fs::rename(a.join("work"), a.join("done"));
        File::create(a.join(if moved.is_ok() { "done/stop" } else { "work/stop" })).unwrap();
        moved
    };
    race(|| shell(&b.join("work"), script), move_tree).1.unwrap();
}

#[test]
fn a_directory_in_use_can_be_moved_on_from_where_another_client_has_moved_it() {
    let (a, b) = two_views();
    shell(&a, "mkdir -p home/first home/second away; touch home/{first,second}/file");
    let _in_use = ["first", "second"].map(|name| open(a.join("home").join(name).join("file")));
    shell(&b, "mv home/first home/renamed; mv home/renamed away/first; mv home/second second");
    let [first, second] = [a.join("away/first"), a.join("second")];
    renameat2(AT_FDCWD, &first, AT_FDCWD, &second, RenameFlags::RENAME_EXCHANGE).unwrap();
}

#[test]
fn a_directory_in_use_is_found_where_it_was_moved_while_other_programs_are_at_work() {
    let Clients { a, b, cluster: _cluster } = &Clients::start("");
    shell(a, "mkdir -p home/work away left/ball right; touch home/work/file");
    let _in_use = open(a.join("home/work/file"));
    for program in ["stat left right >/dev/null", "mv left/ball right; mv right/ball left"] {
        let other = format!("until [[ -e stop ]]; do {program}; done; rm stop");
        let move_on = |_| {
            fs::rename(b.join("home/work"), b.join("away/work"))?;
            fs::rename(a.join("away/work"), a.join("home/work"))
        };
        let work = || ((0..40).try_for_each(move_on), File::create(a.join("stop"))).0;
        race(|| shell(a, &other), work).1.unwrap();
    }
}

#[test]
fn getcwd_follows_another_clients_move_once_a_path_has_been_walked() {
    let (a, b) = two_views();
    shell(&a, "mkdir -p home/work away");
    let script = format!("mv {b:?}/home/work {b:?}/away/moved; ls {a:?}/ >/dev/null; env pwd -P");
    let moved = a.canonicalize().unwrap().join("away/moved");
    assert_eq!(Path::new(shell(&a.join("home/work"), &script).trim_end()), moved);
}

#[test]
fn calls_in_a_working_directory_that_another_client_has_removed_find_nothing() {
    let (a, b) = two_views();
    fs::create_dir(a.join("gone")).unwrap();
    let calls = "cat name; touch name; mkdir name; ln -s target name; rm name";
    let script = format!("rmdir {b:?}/gone; set +e; LC_ALL=C sh -c '{calls}' 2>&1; true");
    let errors = shell(&a.join("gone"), &script);
    assert_eq!(errors.matches("name': No such file").count(), 4, "{errors}");
    assert!(errors.contains("cat: name: No such file"), "{errors}");
}

#[test]
fn a_file_that_has_become_a_directory_can_be_entered() {
    let (a, b) = two_views();
    File::create(b.join("name")).unwrap();
    fs::remove_file(a.join("name")).unwrap();
    fs::create_dir(a.join("name")).unwrap();
    fs::write(a.join("name/file"), b"data").unwrap();
    assert_holds(b.join("name/file"), b"data");
}

#[test]
fn a_file_that_is_being_replaced_is_always_there_and_whole() {
    let (a, b) = two_views();
    let replace = |version: u8| {
        fs::write(a.join("new"), vec![version; 5000 + usize::from(version)]).unwrap();
        fs::rename(a.join("new"), a.join("file")).unwrap();
    };
    replace(0);
    let mut latest = 0;
    let read = || {
        (0..20).any(|_| {
            let found = fs::read(b.join("file")).unwrap();
            assert!(found[0] >= latest && found == vec![found[0]; 5000 + usize::from(found[0])]);
            latest = found[0];
            latest == 200
        })
    };
    race(|| (1..=200).for_each(replace), || wait_until("the last version is seen", read));
}

#[test]
fn a_burst_of_creates_and_unlinks_is_seen_at_once() {
    let (a, b) = two_views();
    assert!(names(&b).is_empty());
    (0..300).for_each(|name| fs::write(a.join(name.to_string()), b"data").unwrap());
    assert_holds(b.join("299"), b"data");
    assert_eq!(names(&b).len(), 300);
    (1..300).for_each(|name| fs::remove_file(a.join(name.to_string())).unwrap());
    assert_eq!(names(&b), ["0"]);
}

#[test]
fn mounts_that_take_turns_at_a_directory_see_each_others_changes_at_once() {
    let (a, b) = two_views();
    let work = |own: &Path, other: &Path, prefix: char| {
        for number in 0..1500 {
            let name = format!("{prefix}{number}");
            File::create_new(own.join(&name)).unwrap();
            // One of the two wins.
            let _ = fs::hard_link(own.join(&name), own.join(format!("link{}", number / 100)));
            if number % 3 > 0 {
                fs::remove_file(own.join(&name)).unwrap();
            }
            if number % 200 < 2 {
                assert_eq!(other.join(&name).exists(), number % 3 == 0, "{name}");
            }
        }
    };
    race(|| work(&a, &b, 'a'), || work(&b, &a, 'b'));
    let inodes = |view: &Path| {
        let inode = |name| view.join(name).metadata().unwrap().ino();
        names(view).into_iter().map(inode).collect::<Vec<_>>()
    };
    assert_eq!((names(&a).len(), inodes(&a)), (2 * 500 + 15, inodes(&b)));
}

#[test]
fn a_listing_neither_skips_nor_repeats_while_the_directory_changes() {
    let (a, b) = two_views();
    // More than one reply of the leader holds.
    let kept: BTreeSet<_> = (0..2500).map(|index| format!("{index}-kept")).collect();
    for (index, name) in kept.iter().enumerate() {
        File::create(a.join(name)).unwrap();
        if index % 50 == 0 {
            File::create(a.join(format!("{index}-passing"))).unwrap();
        }
    }
    for lister in [&b, &a] {
        let mut seen = BTreeSet::new();
        for (index, entry) in lister.read_dir().unwrap().enumerate() {
            let name = entry.unwrap().file_name().into_string().unwrap();
            // A name that is removed and made again is a new entry, which POSIX lets come or not.
            assert!(seen.insert(name.clone()) || !kept.contains(&name), "{name} came twice");
            if index % 50 == 0 && index < kept.len() {
                let passing = a.join(format!("{index}-passing"));
                fs::remove_file(&passing).unwrap();
                File::create(&passing).unwrap();
            }
        }
        assert_eq!(kept.difference(&seen).next(), None, "skipped");
    }
}

#[test]
fn a_listing_ends_though_its_reader_keeps_making_entries() {
    let (a, b) = two_views();
    // More than the leader's first reply holds.
    (0..600).for_each(|index| _ = File::create(a.join(format!("{index}-"))).unwrap());
    for (lister, mover) in [(&a, &a), (&a, &b)] {
        let mut seen = BTreeSet::new();
        for entry in lister.read_dir().unwrap() {
            let name = entry.unwrap().file_name().into_string().unwrap();
            assert!(seen.insert(name.trim_end_matches('-').to_owned()), "{name} came twice");
            fs::rename(mover.join(&name), mover.join(name + "-")).unwrap();
        }
        assert_eq!(seen.len(), 600);
    }
}

#[test]
fn a_program_that_rewrites_each_file_as_it_lists_meets_each_once() {
    let (a, _) = two_views();
    let pad = "x".repeat(200);
    (0..300).for_each(|index| _ = File::create(a.join(format!("{pad}{index}"))).unwrap());
    let mut seen = BTreeSet::new();
    for entry in a.read_dir().unwrap() {
        let path = entry.unwrap().path();
        assert!(seen.insert(path.clone()), "{path:?} came twice");
        File::create(a.join("new")).unwrap();
        fs::rename(a.join("new"), path).unwrap();
    }
    assert_eq!(seen.len(), 300);
}

/// Both clients try the same call for each of a row of names. Tells for which ones `a` won.
fn contest(
    (a, b): (&Path, &Path),
    refusal: Errno,
    call: impl Fn(&Path, usize) -> io::Result<()> + Sync,
) -> Vec<bool> {
    let try_all = |view| (0..100).map(|name| errno(call(view, name))).collect::<Vec<_>>();
    let (from_a, from_b) = race(|| try_all(a), || try_all(b));
    let won = |outcomes| match outcomes {
        (Ok(()), Err(error)) | (Err(error), Ok(())) if error == refusal => outcomes.0.is_ok(),
        _ => panic!("not one winner: {outcomes:?}"),
    };
    from_a.into_iter().zip(from_b).map(won).collect()
}

#[test]
fn each_race_for_a_name_has_one_winner() {
    let (a, b) = two_views();
    let at = |view: &Path, kind: &str, name: usize| view.join(format!("{kind}{name}"));
    let views = (a.as_path(), b.as_path());
    contest(views, Errno::EEXIST, |view, name| File::create_new(at(view, "f", name)).map(drop));
    contest(views, Errno::EEXIST, |view, name| fs::create_dir(at(view, "d", name)));
    contest(views, Errno::ENOENT, |view, name| fs::remove_dir(at(view, "d", name)));
    let kind = |is_a| if is_a { "a" } else { "b" };
    let winners = contest(views, Errno::ENOENT, |view, name| {
        fs::rename(at(view, "f", name), at(view, kind(view == a), name))
    });
    contest(views, Errno::ENOENT, |view, name| {
        fs::remove_file(at(view, kind(winners[name]), name))
    });
    assert!(names(&a).is_empty() && names(&b).is_empty());
}

#[test]
fn clients_that_create_the_same_name_open_the_same_file() {
    let (a, b) = two_views();
    for name in (0..50).map(|name| name.to_string()) {
        let inode = |file: File| std::os::unix::fs::MetadataExt::ino(&file.metadata().unwrap());
        let (from_a, from_b) = race(|| open(a.join(&name)), || open(b.join(&name)));
        assert!(contents(&from_a).is_empty());
        assert_eq!(inode(from_a), inode(from_b));
    }
}

#[test]
fn two_directories_cannot_be_moved_into_each_other() {
    let (a, b) = two_views();
    for round in 0..30 {
        let (x, y) = (format!("x{round}"), format!("y{round}"));
        fs::create_dir(a.join(&x)).unwrap();
        fs::create_dir(b.join(&y)).unwrap();
        assert!(a.join(&y).is_dir() && b.join(&x).is_dir());
        let (x_moved, y_moved) = race(
            || errno(fs::rename(a.join(&x), a.join(&y).join("inner"))),
            || errno(fs::rename(b.join(&y), b.join(&x).join("inner"))),
        );
        assert!(
            matches!(
                (x_moved, y_moved),
                (Ok(()), Err(Errno::ENOENT | Errno::EINVAL))
                    | (Err(Errno::ENOENT | Errno::EINVAL), Ok(()))
            ),
            "{x_moved:?} and {y_moved:?}"
        );
        assert_eq!(names(&a.join(if x_moved.is_ok() { y } else { x })), ["inner"]);
    }
}

#[test]
fn a_permanent_error_is_returned_and_not_retried() {
    let (a, b) = two_views();
    fs::create_dir(a.join("gone")).unwrap();
    let gone = File::open(a.join("gone")).unwrap();
    fs::remove_dir(b.join("gone")).unwrap();
    let made = nix::sys::stat::mkdirat(&gone, "inner", nix::sys::stat::Mode::S_IRWXU);
    assert_eq!(made, Err(Errno::ENOENT));

    fs::create_dir(a.join("full")).unwrap();
    assert!(names(&a.join("full")).is_empty());
    File::create(b.join("full/file")).unwrap();
    assert_eq!(errno(fs::remove_dir(a.join("full"))), Err(Errno::ENOTEMPTY));
}
