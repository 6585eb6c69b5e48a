//! The usual mount options.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use ringfs_harness::{Cluster, fail, succeed};

fn as_nobody(program: impl AsRef<Path>) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--reuid=65534", "--regid=65534", "--clear-groups", "env", "LC_ALL=C"]);
    command.arg(program.as_ref());
    command
}

#[test]
fn mount_options_do_what_they_do_elsewhere() {
    let cluster = Cluster::start(1);
    let with = |options| cluster.mount_with(&["-o", options]);
    let plain = cluster.mount(1);
    fs::copy("/usr/bin/id", plain.join("id")).unwrap();
    fs::set_permissions(plain.join("id"), Permissions::from_mode(0o4755)).unwrap();
    fs::File::open(plain.join("id")).unwrap().sync_all().unwrap();

    let user = |mount: &Path| succeed(as_nobody(mount.join("id")).arg("-u"));
    assert_eq!(user(&plain), "65534\n");
    assert_eq!(user(&with("suid")), "0\n");
    assert_eq!(user(&with("suid,nosuid,allow_other")), "65534\n");
    assert!(fail(as_nobody("ls").arg(&*with("noallow_other"))).contains("Permission denied"));

    let refusal = Command::new(with("noexec").join("id")).output().unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::PermissionDenied);

    let read_only = with("ro");
    assert_eq!(fs::read(read_only.join("id")).unwrap(), fs::read("/usr/bin/id").unwrap());
    let refusal = fs::remove_file(read_only.join("id")).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::ReadOnlyFilesystem);
}
