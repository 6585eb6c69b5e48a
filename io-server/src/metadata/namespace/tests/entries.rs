use ringfs_common::cluster::map::MapChange;
use ringfs_common::cluster::placement::Class;
use ringfs_common::wire::inode::{MAX_LINKS, NewInode};
use ringfs_common::wire::namespace::{
    Checked, Cookie, Listing, Ownership, ReadDir, RenameMode, Step,
};

use super::build::*;
use super::*;

impl Bench {
    pub(super) fn list(&self, ino: Ino, after: Cookie, limit: u32) -> Listing {
        let call = ReadDir { session: ME, ino, after, limit, via: vec![] };
        let Ok(Checked::Current(listing)) = self.query(|n| n.read_dir(&call)) else { panic!() };
        listing
    }

    pub(super) fn path(&self, ino: Ino) -> String {
        let Ownership::File { path, .. } = self.namespace.describe(ino, true).unwrap() else {
            panic!("inode {ino} is gone");
        };
        String::from_utf8(path.into()).unwrap()
    }
}

#[test]
fn names_are_any_255_bytes_but_slash_and_nul() {
    let mut bench = Bench::new();
    for bad in ["", ".", "..", "a/b", "a\0"] {
        assert_eq!(bench.make(ROOT, bad, Kind::File), Err(FsError::Invalid));
    }
    assert_eq!(bench.make(ROOT, &"n".repeat(256), Kind::File), Err(FsError::NameTooLong));
    let new = new_inode(bench.next_ino(), Kind::File);
    bench.run(Operation::Create { parent: ROOT, name: Some([0xff; 255][..].into()), new }).unwrap();
}

#[test]
fn a_listing_neither_skips_nor_repeats_while_the_directory_changes() {
    let mut bench = Bench::new();
    for entry in ["a", "b", "c", "d"] {
        bench.file(ROOT, entry);
    }
    let first = bench.list(ROOT, Cookie(0), 2);
    assert!(first.entries[0].cookie > Cookie(2) && !first.is_last);
    bench.run(unlink(ROOT, "b")).unwrap();
    bench.file(ROOT, "temporary");
    bench.run(rename((ROOT, "temporary"), (ROOT, "a"), RenameMode::Replace)).unwrap();
    let rest = bench.list(ROOT, first.entries[1].cookie, 2);
    let names: Vec<_> = rest.entries.into_iter().map(|entry| entry.name).collect();
    assert_eq!((names, rest.is_last), (vec![name("c"), name("d")], true));
}

#[test]
fn a_change_of_entries_sets_the_times_and_reports_every_inode_that_it_touched() {
    let mut bench = Bench::new();
    let directory = bench.directory(ROOT, "directory");
    let (moved, replaced) = (bench.file(ROOT, "a"), bench.file(directory, "b"));
    bench.now = time(200);
    let attrs =
        bench.run_as(ME, rename((ROOT, "a"), (directory, "b"), RenameMode::Replace)).unwrap();
    let seen: Vec<_> =
        attrs.iter().map(|a| (a.ino, a.links, a.mtime.seconds, a.ctime.seconds)).collect();
    let expected = [
        (moved.ino, 1, 100, 200),
        (ROOT, 3, 200, 200),
        (directory, 2, 200, 200),
        (replaced.ino, 0, 100, 200),
    ];
    assert_eq!(seen, expected);
    assert!(attrs.iter().all(|attr| *attr == bench.attr(attr.ino)));
    assert!(attrs[0].version > moved.version);
}

#[test]
fn an_unnamed_file_can_be_linked_but_an_unlinked_one_cannot() {
    let mut bench = Bench::new();
    let new = new_inode(bench.next_ino(), Kind::File);
    let ino = bench.run(Operation::Create { parent: ROOT, name: None, new }).unwrap().ino;
    assert_eq!(bench.run(link(ino, ROOT, "named")).unwrap().links, 1);
    bench.commit_as_leader(LeaderCommand::RemoveOrphans(vec![ino]));
    assert_eq!(bench.path(ino), "/named");
    let expect = Operation::Unlink { parent: ROOT, name: name("named"), expect: Some(ROOT) };
    assert_eq!(bench.run(expect), Err(FsError::NotFound));
    bench.run(unlink(ROOT, "named")).unwrap();
    assert_eq!(bench.run(link(ino, ROOT, "again")), Err(FsError::Stale));
}

#[test]
fn links_stop_at_the_limit() {
    let mut bench = Bench::new();
    let ino = bench.file(ROOT, "0").ino;
    let links = (1..=MAX_LINKS).map(|number| link(ino, ROOT, &number.to_string())).collect();
    assert_eq!(bench.submit(ME, links).unwrap().pop(), Some(Err(FsError::TooManyLinks)));
    assert_eq!(bench.attr(ino).links, MAX_LINKS);
}

#[test]
fn a_step_that_no_longer_holds_is_reported_by_position() {
    let mut bench = Bench::new();
    let directory = bench.directory(ROOT, "directory");
    let file = bench.file(directory, "file").ino;
    let step = |parent, entry, child| Step { parent, name: name(entry), child };
    let via = [step(ROOT, "directory", directory), step(directory, "file", file)];
    let check = |bench: &Bench| bench.query(|n| n.checked(OTHER, &via, || Ok(())));
    bench.run(Operation::Acquire { ino: ROOT }).unwrap();
    assert_eq!(check(&bench), Ok(Checked::Current(())));
    bench.run(Operation::Acquire { ino: directory }).unwrap();
    assert_eq!(check(&bench), Err(FsError::Busy(directory)));
    bench.run(unlink(directory, "file")).unwrap();
    assert_eq!(check(&bench), Ok(Checked::Moved(vec![1])));
}

#[test]
fn a_full_cluster_refuses_creates_and_lets_deletes_through() {
    let mut bench = Bench::new();
    for server in 0..2 {
        bench.file(ROOT, &server.to_string());
        let full = MapChange::SetFull(ringfs_common::cluster::ids::ServerId(server), true);
        bench.commit_as_leader(LeaderCommand::ChangeMap(full));
    }
    assert_eq!(bench.make(ROOT, "more", Kind::File), Err(FsError::NoSpace));
    bench.run(unlink(ROOT, "0")).unwrap();
}

#[test]
fn a_new_class_enters_the_map_only_if_it_is_possible() {
    let mut bench = Bench::new();
    for (depth, is_possible) in [(0, false), (3, false), (2, true)] {
        let class = Class::Depth(depth);
        let set = bench.run(Operation::SetDirectoryClass { ino: ROOT, class: Some(class) });
        bench.run(Operation::SetDirectoryClass { ino: ROOT, class: None }).unwrap();
        let new = NewInode { class, ..new_inode(bench.next_ino(), Kind::File) };
        let made = bench.run(Operation::Create { parent: ROOT, name: Some(name("file")), new });
        let is_in_map = bench.namespace.map().classes.contains_key(&class);
        assert_eq!([set.is_ok(), made.is_ok(), is_in_map], [is_possible; 3]);
    }
}
