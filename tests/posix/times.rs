//! A file's four times.

use std::fs::{self, File, FileTimes};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::support::{SHARED, assert_holds, contents, names, open, shell, two_views};

#[test]
fn times_keep_nanoseconds_before_1970_and_after_2038() {
    let (a, b) = two_views();
    let early = UNIX_EPOCH - Duration::new(86_400, 123_456_789);
    let late = UNIX_EPOCH + Duration::new(1 << 33, 999_999_999);
    fs::write(a.join("file"), b"data").unwrap();
    open(a.join("file"))
        .set_times(FileTimes::new().set_accessed(early).set_modified(late))
        .unwrap();
    // A read leaves the atime alone.
    assert_holds(b.join("file"), b"data");
    let found = b.join("file").metadata().unwrap();
    assert_eq!((found.accessed().unwrap(), found.modified().unwrap()), (early, late));
}

#[test]
fn the_birth_time_is_that_of_the_create() {
    let ((a, b), before) = (two_views(), SystemTime::now());
    let born = open(a.join("file")).metadata().unwrap().created().unwrap();
    assert!((before..=SystemTime::now()).contains(&born));
    shell(&a, "echo data >file; touch -d 2001-01-01 file; mv file moved");
    assert_eq!(b.join("moved").metadata().unwrap().created().unwrap(), born);
}

/// Whether `access` renews the atime that `other` shows, which leaves the ctime alone.
fn renews(other: &Path, access: impl FnOnce()) -> bool {
    let before = other.symlink_metadata().unwrap();
    access();
    let after = other.symlink_metadata().unwrap();
    assert_eq!((after.ctime(), after.ctime_nsec()), (before.ctime(), before.ctime_nsec()));
    after.accessed().unwrap() != before.accessed().unwrap()
}

#[test]
fn reads_renew_atime_as_the_mount_asks() {
    let (a, b) = two_views();
    // The first read, the second, and a directory's first.
    for (option, expected) in [
        ("rw", [false, false, false]),
        ("relatime", [true, false, true]),
        ("nodiratime", [true, false, false]),
        ("strictatime", [true, true, true]),
        ("strictatime,ro", [false, false, false]),
    ] {
        let mount = SHARED.cluster.mount_with(&["-o", option]);
        let shown = shell(&mount, "findmnt --noheadings --output OPTIONS --target .");
        assert_eq!(shown.contains("noatime"), option == "rw", "{shown}");
        let here = mount.join(a.file_name().unwrap());
        // Written on this mount where it can be, so that its kernel has the pages.
        let maker = if option.ends_with(",ro") { &a } else { &here };
        shell(maker, "rm -rf dir; mkdir dir; echo data >dir/file; ln -s file dir/link");
        let (file, seen) = (here.join("dir/file"), b.join("dir/file"));
        assert!(!renews(&seen, || drop(File::open(&file).unwrap())));
        let quiet = File::options().read(true).custom_flags(libc::O_NOATIME).open(&file).unwrap();
        assert!(!renews(&seen, || drop(contents(&quiet))));
        let read = || renews(&seen, || assert_holds(&file, b"data\n"));
        let list = || renews(&b.join("dir"), || drop(names(&here.join("dir"))));
        assert_eq!([read(), read(), list()], expected, "{option}");
        let follow = || drop(fs::read_link(here.join("dir/link")).unwrap());
        assert_eq!(renews(&b.join("dir/link"), follow), expected[0], "{option}");
        drop(quiet);
        mount.unmount();
    }
}
