//! Other people's test suites.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use ringfs_harness::{Cluster, Mount, Sandbox, succeed};

use crate::support::{assert_holds, shell, two_views};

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

/// Each path below `directory`, with all that two mounts must agree on.
fn tree(directory: &Path) -> String {
    let list = "find . -printf '%y %m %U %G %n %s %T@ %p %l\\n' | sort";
    shell(directory, &format!("{list}; tar --create --sparse --sort=name --file=- . | cksum"))
}

#[test]
#[ignore = "takes 15 minutes, and needs RINGFS_FSSTRESS to name xfstests' ltp/fsstress"]
fn fsstress_on_two_mounts_outlasts_killed_servers() {
    let fsstress = std::env::var_os("RINGFS_FSSTRESS").expect("the path of fsstress");
    let seconds = std::env::var("RINGFS_FSSTRESS_SECONDS").unwrap_or("600".into());
    let cluster = Cluster::start(4);
    let mounts = [cluster.mount(2), cluster.mount(2)];
    // Both work in the same directories.
    let mut runs = [0, 1].map(|index| {
        let mut command = Command::new(&fsstress);
        command.args(["-v", "-p4", "-n1000000000", &format!("--duration={seconds}")]);
        command.arg(format!("-s{}", 1 + 100 * index)).arg("-d").arg(&*mounts[index]);
        cluster.sandbox.spawn(&format!("fsstress{index}"), &mut command)
    });
    let mut kills = 0;
    while runs.iter_mut().any(|run| run.try_wait().unwrap().is_none()) {
        let server = if kills % 3 == 0 { cluster.leader() } else { kills % 4 };
        cluster.kill(&[server]);
        kills += 1;
        std::thread::sleep(Duration::from_secs(4));
        cluster.start_server(server);
        cluster.wait_healthy();
        std::thread::sleep(Duration::from_secs(2));
    }
    assert!(runs.iter_mut().all(|run| run.wait().unwrap().success()));
    let logs = cluster.sandbox.log("fsstress0") + &cluster.sandbox.log("fsstress1");
    // A line about a call ends with its errno.
    let failed = |line: &&str| [" 5", " 107", " 512"].iter().any(|errno| line.ends_with(errno));
    assert_eq!(logs.lines().find(failed), None);
    let found = tree(&mounts[0]);
    assert!(found == tree(&mounts[1]) && found == tree(&cluster.mount(2)));
    mounts.into_iter().for_each(Mount::unmount);
    let (is_clean, report) = cluster.scrub(&["--wait"]);
    assert!(is_clean && report["blocks"].as_u64() > Some(0), "{report}");
    assert_eq!((&report["pages_mended"], &report["copies_replaced"]), (&0.into(), &0.into()));
    println!("{} lines of calls, {kills} kills, scrub: {report}", logs.lines().count());
}
