//! Real programs, each checked from a second client.

use std::fs;
use std::path::Path;

use ringfs_harness::random_bytes;

use crate::support::{MIB, race, shell, two_views};

/// Makes `tree`, with something of everything that an archive keeps.
fn make_tree(directory: &Path) {
    for index in 0..60 {
        let folder = directory.join(format!("tree/{}/{}", index % 3, index % 7));
        fs::create_dir_all(&folder).unwrap();
        let len = if index == 1 { 3 * MIB } else { index * index * 9 };
        fs::write(folder.join(format!("file{index}")), random_bytes(index as u64, len)).unwrap();
    }
    shell(
        &directory.join("tree"),
        "ln 1/1/file1 hard; ln -s 2/2/file2 soft; mkfifo fifo; truncate -s 5M sparse
        chown 12:34 hard; chmod 4751 hard; setfattr -n user.note -v text hard 0
        setfacl -m u:56:rw sparse; setfacl -d -m g:78:rx 2; touch -d '2100-01-01 1:2:3.456' sparse",
    );
}

#[test]
fn git_clones_collects_and_checks() {
    let ((a, b), local) = (two_views(), tempfile::tempdir().unwrap());
    make_tree(local.path());
    let git = "export GIT_CONFIG_GLOBAL=/dev/null
        git() { command git -c user.name=Test -c user.email=test@example.org \"$@\"; }";
    let origin = local.path().join("tree");
    shell(&origin, &format!("{git}; git init -q; git add .; git commit -qm first"));
    let work = "echo more >>hard; git rm -qr 0; git commit -qam second; git gc -q --prune=now";
    shell(&a, &format!("{git}; git clone -q {origin:?} clone; cd clone; {work}"));
    let check = "git fsck --full --strict; git status --porcelain; git log --format=%s";
    assert_eq!(shell(&b.join("clone"), &format!("{git}; {check}")), "second\nfirst\n");
}

#[test]
fn a_second_rsync_changes_nothing() {
    let ((a, b), local) = (two_views(), tempfile::tempdir().unwrap());
    make_tree(local.path());
    let rsync =
        |view, more| shell(view, &format!("rsync -aHAXi {more} {:?} .", local.path().join("tree")));
    assert!(rsync(&a, "").lines().count() > 60);
    assert_eq!(rsync(&a, ""), "");
    assert_eq!(rsync(&b, "--checksum --delete"), "");
}

#[test]
fn tar_packs_what_it_unpacked() {
    let ((a, b), local) = (two_views(), tempfile::tempdir().unwrap());
    make_tree(local.path());
    let tar = "tar --acls --xattrs --format=posix";
    shell(&a, &format!("{tar} -C {:?} -c tree | {tar} -x", local.path()));
    shell(&b, &format!("{tar} -cf again.tar tree"));
    assert_eq!(shell(&a, &format!("{tar} -C {:?} --compare -f again.tar", local.path())), "");
    assert_eq!(shell(&a, "tar -tf again.tar | wc -l"), shell(local.path(), "find tree | wc -l"));
}

fn check_two_sqlite_writers((first, second): (&Path, &Path), checker: &Path, journal: &str) {
    let create = format!("sqlite3 db 'pragma journal_mode={journal}; create table t(n, filler)'");
    assert_eq!(shell(first, &create).trim(), journal);
    let insert =
        "for n in {1..50}; do echo 'insert into t select count(*), randomblob(5000) from t;'
        done | sqlite3 -bail -cmd '.timeout 90000' db";
    race(|| shell(first, insert), || shell(second, insert));
    let check = "sqlite3 db 'pragma integrity_check; select count(distinct n), max(n) from t'";
    assert_eq!(shell(checker, check), "ok\n100|99\n");
}

#[test]
fn sqlite_works_in_wal_mode_on_one_client() {
    let (a, b) = two_views();
    check_two_sqlite_writers((&a, &a), &b, "wal");
}

#[test]
fn sqlite_works_with_a_rollback_journal_across_clients() {
    let (a, b) = two_views();
    check_two_sqlite_writers((&a, &b), &a, "delete");
}
