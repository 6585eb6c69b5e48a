//! How many calls to the servers everyday work costs.

use std::fs;
use std::io::PipeReader;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::ptr::null_mut;
use std::thread::sleep;
use std::time::Duration;

use nix::fcntl::{FcntlArg, fcntl};
use ringfs_harness::{Mount, random_bytes};

use crate::support::{Clients, shell};

/// Longer than the kernel keeps anything without asking the client.
const PAUSE: Duration = Duration::from_secs(3);
const FILES: usize = 200;
/// A mount makes these whether or not it is used.
const PERIODIC: [&str; 2] = ["RenewV2", "WatchMap"];
const GIT: &str =
    "GIT_CONFIG_GLOBAL=/dev/null git -c user.name=Test -c user.email=test@example.org";

/// Some machines reclaim idle pages within seconds. A page that a pipe refers to is safe from that,
/// while its file is closed and the client can still have it dropped.
fn pin_pages(root: &Path) -> Vec<PipeReader> {
    let names = shell(root, "find . -type f");
    let fill_pipe = |names: &[&str]| {
        let (reader, writer) = std::io::pipe().unwrap();
        fcntl(&writer, FcntlArg::F_SETPIPE_SZ(1 << 20)).unwrap();
        for name in names {
            let file = fs::File::open(root.join(name)).unwrap();
            let (from, to) = (file.as_raw_fd(), writer.as_raw_fd());
            let (len, flags) = (file.metadata().unwrap().len() as usize, libc::SPLICE_F_NONBLOCK);
            // SAFETY: both descriptors are open, and the offsets may be null.
            let spliced = unsafe { libc::splice(from, null_mut(), to, null_mut(), len, flags) };
            assert_eq!(spliced, len as isize, "{name}");
        }
        reader
    };
    names.lines().collect::<Vec<_>>().chunks(64).map(fill_pipe).collect()
}

/// A cluster with a tree of small files, and a mount that has not seen them and logs its calls.
struct Counted {
    mount: Mount,
    others: Clients,
}

impl Counted {
    fn new() -> Self {
        let others = Clients::start("rw");
        for index in 0..FILES {
            let folder = others.a.join((index % 4).to_string());
            fs::create_dir_all(&folder).unwrap();
            let data = random_bytes(index as u64, 1 + index * 9);
            fs::write(folder.join(index.to_string()), data).unwrap();
        }
        shell(&others.a, "ln -s 0/0 soft; ln 1/1 hard");
        let mut command = others.cluster.mount_command();
        command.env("RUST_LOG", "ringfs=info,ringfs_common::net::transport=trace");
        Self { mount: Mount::new(&others.cluster.sandbox, &mut command), others }
    }

    fn calls(&self) -> Vec<String> {
        let log = self.others.cluster.sandbox.log(&self.mount.name);
        let methods =
            log.lines().filter_map(|line| line.split_once("calling ")?.1.split(' ').next());
        methods.filter(|method| !PERIODIC.contains(method)).map(String::from).collect()
    }

    fn calls_of(&self, script: &str) -> Vec<String> {
        let before = self.calls().len();
        shell(&self.mount, script);
        self.calls().split_off(before)
    }

    /// Returns the calls of its first run.
    fn assert_repeats_with_no_call(&self, script: &str) -> Vec<String> {
        let first = self.calls_of(script);
        let _pinned = pin_pages(&self.mount);
        sleep(PAUSE);
        assert_eq!((first.is_empty(), self.calls_of(script)), (false, Vec::new()));
        first
    }
}

#[test]
fn a_tree_is_fetched_in_batches_and_then_walked_and_read_with_no_call() {
    let script = "du -s .; tar c . | cat >/dev/null; test ! -e missing";
    let cold = Counted::new().assert_repeats_with_no_call(script);
    assert!(cold.len() < FILES / 3, "{cold:?}");
}

#[test]
fn a_repeated_git_status_makes_no_call() {
    let counted = Counted::new();
    // Git reads a file again that is as new as its index.
    let commit =
        format!("touch -hd yesterday * */*; {GIT} init -q; {GIT} add .; {GIT} commit -qm all");
    shell(&counted.others.a, &commit);
    // By default it also makes and removes a lock file, which are changes.
    counted.assert_repeats_with_no_call(&format!("{GIT} --no-optional-locks status"));
}

#[test]
fn a_repeated_select_makes_no_call() {
    let counted = Counted::new();
    shell(&counted.others.a, "sqlite3 db 'create table t(x); insert into t values (1)'");
    let selects = |count| format!("printf 'select x + %d from t;\\n' {{1..{count}}} | sqlite3 db");
    // The first few fetch the file and take its lease.
    let [few, many] = [20, 2000].map(|count| counted.calls_of(&selects(count)));
    assert!(!few.is_empty() && many.len() <= few.len(), "{few:?}\n{many:?}");
}

#[test]
fn making_and_removing_a_tree_takes_a_call_for_each_files_data_and_few_others() {
    let script = "mkdir copy; cp -a 0 2 3 copy; mv copy/0 copy/1; rm -r copy; sync .";
    let calls = Counted::new().calls_of(script);
    let others: Vec<_> = calls.iter().filter(|call| !call.contains("Block")).collect();
    assert!(calls.len() > FILES / 2 && others.len() < FILES / 2, "{others:?}");
}
