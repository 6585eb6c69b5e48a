//! Real servers and real mounts, for the tests. Every failure is a panic.

mod cluster;
mod hosts;
mod load;
mod metrics;
mod mount;
mod sandbox;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

pub use nix::sys::signal::Signal;
use rand::{RngCore, SeedableRng};

pub use self::cluster::{Cluster, Setup};
pub use self::hosts::Hosts;
pub use self::load::{Load, Promised};
pub use self::metrics::{metric, scrape};
pub use self::mount::Mount;
pub use self::sandbox::Sandbox;

/// Far beyond what anything needs on a busy machine. It only turns a hang into a failure.
pub const DEADLINE: Duration = Duration::from_secs(90);

/// The `ringfs` that Cargo built beside the running test, unless `RINGFS` names another.
pub fn binary() -> PathBuf {
    let built = || std::env::current_exe().unwrap().parent().unwrap().with_file_name("ringfs");
    std::env::var_os("RINGFS").map_or_else(built, PathBuf::from)
}

pub fn ringfs(arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
    let mut command = Command::new(binary());
    command.args(arguments).env_remove("RINGFS_CLUSTER").stdin(Stdio::null());
    command
}

/// The same `ringfs` command, run by another build of it.
pub fn run_by(program: &Path, like: &Command) -> Command {
    let mut command = Command::new(program);
    command.args(like.get_args()).env_remove("RINGFS_CLUSTER").stdin(Stdio::null());
    command.envs(like.get_envs().filter_map(|(name, value)| Some((name, value?))));
    command
}

/// Runs a command that must succeed, and returns what it printed.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = output(command);
    let (stdout, stderr) = (String::from_utf8_lossy(&stdout), String::from_utf8_lossy(&stderr));
    assert!(status.success(), "{command:?} ended with {status}\n{stdout}\n{stderr}");
    stdout.into_owned()
}

/// Runs a command that must fail, and returns its standard error.
#[track_caller]
pub fn fail(command: &mut Command) -> String {
    let Output { status, stderr, .. } = output(command);
    assert!(status.code().is_some_and(|code| code != 0), "{command:?} ended with {status}");
    String::from_utf8_lossy(&stderr).into_owned()
}

#[track_caller]
fn output(command: &mut Command) -> Output {
    let program = command.get_program().to_owned();
    command.output().unwrap_or_else(|error| {
        panic!("cannot run {program:?} ({error}); ./test.sh installs what the tests need")
    })
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < DEADLINE, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(20).max(began.elapsed() / 50));
    }
}

/// The same bytes for the same seed.
pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rand::rngs::SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}
