//! Other people's test suites.

use std::fs;
use std::process::Command;

use ringfs_harness::{Sandbox, succeed};

use crate::support::{assert_holds, two_views};

/// The two users exist on every Linux system. The nap outlasts a tick of the kernel's clock.
const PJDFSTEST: &str = r#"
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[settings]
naptime = 0.02
[dummy_auth]
entries = [["nobody", "NOBODYS_GROUP"], ["daemon", "daemon"]]
"#;

/// The file ends a little way into its second block. Each of the rare calls waits for the disks,
/// and still comes hundreds of times.
const FSX: &str = "
flen = 1200000
[opsize]
max = 32768
[weights]
read = 25
write = 30
mapread = 25
mapwrite = 4
truncate = 1
close_open = 0.5
invalidate = 1
fsync = 0.3
fdatasync = 0.3
posix_fallocate = 0.5
punch_hole = 1
sendfile = 3
posix_fadvise = 2
copy_file_range = 3
";

#[test]
fn pjdfstest_has_no_failure() {
    let ((a, _), local) = (two_views(), Sandbox::default());
    let group = succeed(Command::new("id").args(["-gn", "nobody"]));
    let config = local.path().join("pjdfstest.toml");
    fs::write(&config, PJDFSTEST.replace("NOBODYS_GROUP", group.trim())).unwrap();
    let mut command = Command::new("pjdfstest");
    command.arg("-c").arg(config).arg("-p").arg(a).arg("-s").arg(local.path());
    let report = succeed(command.env("NO_COLOR", "1"));
    println!("{report}");
    assert!(report.contains(" 0 failed") && !report.contains(" 0 passed"));
}

#[test]
fn fsx_runs_100_000_operations() {
    let ((a, b), local) = (two_views(), Sandbox::default());
    let config = local.path().join("fsx.toml");
    fs::write(&config, FSX).unwrap();
    let mut command = Command::new("fsx");
    command.args(["-N", "100000", "-S", "1", "-f"]).arg(config).arg("-P").arg(local.path());
    assert!(succeed(command.arg(a.join("file"))).contains("A-OK"));
    assert_holds(b.join("file"), &fs::read(a.join("file")).unwrap());
}
