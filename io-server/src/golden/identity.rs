//! The data folder's identity file.

use std::fs;

use ringfs_common::cluster::level::Level;
use ringfs_golden::Golden;

use super::samples::{DISK, SERVER};
use crate::data_folder::{Bootstrap, DataFolder, Owner};

#[test]
fn the_identity_keeps_its_bytes() {
    let scratch = tempfile::tempdir().unwrap();
    let owner = Owner { cluster: 0xc1b2_a394_8576_6758, server: SERVER, name: "s1".into() };
    let mut folder = DataFolder::create(scratch.path(), &owner).unwrap();
    folder.finish().unwrap();
    let path = scratch.path().join("identity");
    // The disk's id is random.
    let text = fs::read_to_string(&path).unwrap();
    let text = text.replace(&format!(" {}\n", folder.disk().0), &format!(" {}\n", DISK.0));
    drop(folder);
    let mut golden = Golden::open("identity");
    golden.bytes("identity", text.as_bytes());

    fs::write(&path, text).unwrap();
    for part in ["blocks/part", "metadata/part"] {
        fs::create_dir_all(scratch.path().join(part)).unwrap();
    }
    let open = || DataFolder::open(scratch.path(), &owner).unwrap().unwrap();
    let read = |folder: DataFolder| (folder.disk(), folder.level());
    assert_eq!(read(open()), (DISK, Level::FIRST));

    open().raise(Level(2)).unwrap();
    golden.bytes("identity-2", &fs::read(&path).unwrap());
    assert_eq!(read(open()), (DISK, Level(2)));

    let bootstrap = Bootstrap { id: "1a2b3c4d1e6f7081".parse().unwrap(), was_over: false };
    open().set_bootstrap(bootstrap).unwrap();
    golden.bytes("identity-2/bootstrap", &fs::read(&path).unwrap());
    assert_eq!(open().bootstrap(), Some(bootstrap));

    open().join_others().unwrap();
    golden.bytes("identity-2/member", &fs::read(&path).unwrap());
    assert!(open().is_one_of_several() && open().member() == DISK);
    golden.finish();
}
