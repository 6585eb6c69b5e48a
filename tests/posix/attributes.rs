//! Kinds of file, permissions, times and extended attributes: set on one client, read on another.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, RenameFlags, renameat2};
use nix::unistd::linkat;
use ringfs_harness::wait_until;

use crate::support::{assert_holds, errno, names, open, shell, two_views};

const NOBODY: u32 = 65534;

fn nobody_can(directory: &Path, script: &str) -> bool {
    let mut shell = Command::new("sh");
    shell.args(["-ec", script]).current_dir(directory).uid(NOBODY).gid(NOBODY);
    shell.output().unwrap().status.success()
}

#[test]
fn every_kind_of_file_works() {
    let (a, b) = two_views();
    shell(&a, "mkdir dir; echo data >file; ln file dir/hard; ln -s dir/hard soft");
    shell(&a, "mkfifo fifo; mknod char c 1 5; mknod block b 4095 1048575");
    let _listener = UnixListener::bind(a.join("socket")).unwrap();
    UnixStream::connect(a.join("socket")).unwrap();
    assert_eq!(
        shell(&b, "LC_ALL=C stat --printf '%F %h %t:%T, ' . dir/hard soft fifo socket char block"),
        "directory 3 0:0, regular file 2 0:0, symbolic link 1 0:0, fifo 1 0:0, socket 1 0:0, \
         character special file 1 1:5, block special file 1 fff:fffff, "
    );
    assert_eq!(shell(&b, "rm file; cat soft >fifo & cat fifo; head -c2 char"), "data\n\0\0");
}

#[test]
fn names_are_any_255_bytes() {
    let (a, b) = two_views();
    let bytes: Vec<u8> = (1..=255).map(|byte| if byte == b'/' { 0xff } else { byte }).collect();
    let name = OsStr::from_bytes(&bytes);
    std::os::unix::fs::symlink(name, a.join("link")).unwrap();
    fs::write(a.join(name), b"data").unwrap();
    assert_eq!(names(&b), [name, "link".as_ref()]);
    assert_holds(b.join("link"), b"data");
    assert_eq!(errno(File::create(a.join("x".repeat(256)))), Err(Errno::ENAMETOOLONG));
}

#[test]
fn rename_can_refuse_to_replace_and_can_exchange_or_leave_a_whiteout() {
    let (a, b) = two_views();
    shell(&a, "mkdir -p left right/dir; printf 1 >left/file; printf 2 >right/dir/inner");
    let rename = |from, to, flags| renameat2(AT_FDCWD, &b.join(from), AT_FDCWD, &b.join(to), flags);
    let (keep, swap) = (RenameFlags::RENAME_NOREPLACE, RenameFlags::RENAME_EXCHANGE);
    assert_eq!(rename("left/file", "right/dir/inner", keep), Err(Errno::EEXIST));
    assert_eq!(rename("left/file", "right/none", swap), Err(Errno::ENOENT));
    let whiteout = RenameFlags::RENAME_WHITEOUT;
    assert_eq!(rename("left/file", "right/dir", whiteout), Err(Errno::EISDIR));
    rename("left/file", "right/dir", swap).unwrap();
    rename("right/dir", "moved", keep).unwrap();
    assert_holds(b.join("left/file/inner"), b"2");
    assert_holds(a.join("moved"), b"1");
    assert_eq!(shell(&b, "stat -c %h left right"), "3\n2\n");
    rename("moved", "left/file/inner", whiteout).unwrap();
    assert_holds(a.join("left/file/inner"), b"1");
    assert_eq!(shell(&a, "LC_ALL=C stat -c '%F %t:%T' moved"), "character special file 0:0\n");
}

#[test]
fn a_temporary_file_has_no_name_until_it_is_linked() {
    let (a, b) = two_views();
    let file = File::options().write(true).custom_flags(libc::O_TMPFILE).open(&a).unwrap();
    std::io::Write::write_all(&mut &file, b"data").unwrap();
    assert!(names(&b).is_empty() && file.metadata().unwrap().nlink() == 0);
    let source = format!("/proc/thread-self/fd/{}", file.as_raw_fd());
    linkat(AT_FDCWD, &*source, AT_FDCWD, &a.join("file"), AtFlags::AT_SYMLINK_FOLLOW).unwrap();
    drop(file);
    assert_holds(b.join("file"), b"data");
    assert_eq!(b.join("file").metadata().unwrap().nlink(), 1);
}

#[test]
fn sticky_and_setgid_directories_work() {
    let (a, b) = two_views();
    shell(&a, "mkdir shared; chgrp 77 shared; chmod 3777 shared; touch shared/roots");
    assert!(nobody_can(&b, "umask 022; cd shared; mkdir dir; touch file gone; rm gone"));
    assert!(!nobody_can(&b, "rm -f shared/roots"));
    assert_eq!(shell(&a, "stat -c '%a %g' shared/dir shared/file"), "2755 77\n644 77\n");
}

#[test]
fn a_change_by_another_user_clears_setuid_and_setgid() {
    let (a, b) = two_views();
    let changes =
        ["echo >>", "echo 1<>", "echo >", "truncate -s1 ", "fallocate -l9 ", "fallocate -pl9 "];
    for (name, change) in changes.iter().enumerate() {
        shell(&a, &format!("echo data >{name}; chmod 6777 {name}; echo by root >>{name}"));
        assert_eq!(open(b.join(name.to_string())).metadata().unwrap().mode() & 0o7777, 0o6777);
        assert!(nobody_can(&b, &format!("{change}{name}")));
        let mode = open(a.join(name.to_string())).metadata().unwrap().mode();
        assert_eq!(mode & 0o7777, 0o777, "after {change}");
    }
}

#[test]
fn setgid_without_group_execute_is_cleared_only_by_those_outside_the_group() {
    let ((a, b), local) = (two_views(), tempfile::tempdir().unwrap());
    let script = r#"chmod 755 .; for groups in 77 78; do
        for change in 'echo >>' 'echo 1<>' 'echo >' 'truncate -s1 ' 'fallocate -l9 ' 'fallocate -pl9 ' \
            'chgrp 65534 '; do
            file=$((++count)); echo data >$file; chown 65534:77 $file; chmod 6666 $file
            setpriv --reuid 65534 --regid 65534 --groups $groups sh -c "$change$file"
        done; done"#;
    for directory in [&a, local.path()] {
        shell(directory, &format!("count=0; {script}"));
    }
    let modes = |directory| shell(directory, "stat -c %a {1..14}");
    assert_eq!(modes(&b), modes(local.path()));
}

#[test]
fn acls_are_inherited_and_enforced_as_on_a_local_disk() {
    let ((a, b), local) = (two_views(), tempfile::tempdir().unwrap());
    let script = "umask 077; mkdir top; cd top; setfacl -m u:65534:rx,d:u:65534:rwx,d:g:77:r .
        mkdir dir; mkfifo fifo; for n in {1..20}; do echo data >file$n; done
        chmod 640 file1; setfacl -b file2; setfacl -m u::rwx,o::r file3; setfacl -k dir; touch dir/x";
    shell(&a, script);
    shell(local.path(), script);
    let show = "find top | sort | xargs getfacl -n; find top -printf '%p %m\\n' | sort";
    assert_eq!(shell(&b, show), shell(local.path(), show));
    assert!(nobody_can(&b, "cat top/file1; echo >top/file20"));
    assert!(!nobody_can(&b, "echo >top/file1") && !nobody_can(&b, "cat top/file2"));
    shell(&a, "setfacl -x u:65534 top/file20");
    wait_until("the other client refuses", || !nobody_can(&b, "cat top/file20"));
}

#[test]
fn xattrs_are_kept_listed_and_removed() {
    let (a, b) = two_views();
    shell(&a, "touch file; setfattr -n user.empty file; setfattr -n user.bytes -v 0x00ff file");
    shell(&a, "setfattr -n trusted.secret -v 1 file");
    assert_eq!(
        shell(&b, "getfattr -d -m - -e hex file"),
        "# file: file\ntrusted.secret=0x31\nuser.bytes=0x00ff\nuser.empty=0x\n\n"
    );
    assert!(nobody_can(&b, "getfattr -m - file | grep -c '^[tu]' | grep -x 2"));
    shell(&b, "setfattr -x user.bytes file; setfattr -n user.empty -v full file");
    assert_eq!(shell(&a, "getfattr -d file"), "# file: file\nuser.empty=\"full\"\n\n");
}
