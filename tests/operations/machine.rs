//! Runs the scripts in `scripts/`, each as root on what looks like a machine of its own.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use ringfs_harness::{Sandbox, binary, succeed, wait_until};

pub fn checkout() -> PathBuf {
    std::env::var_os("RINGFS_SOURCE").unwrap_or(env!("CARGO_MANIFEST_DIR").into()).into()
}

/// Its mounts, network and processes end with it, and what it installs is never on the real disk.
fn run(script: &str, arguments: &[&str]) {
    let sandbox = Sandbox::default();
    // Copies, because an ordinary user may be unable to reach the checkout.
    let source = sandbox.path().join("source");
    std::fs::create_dir(&source).unwrap();
    let parts = ["mount.sh", "README.md", "LICENSE-MIT", "LICENSE-APACHE", "docs", "packaging"];
    let mut copy = Command::new("cp");
    copy.current_dir(checkout()).args(["-r", "tests/operations/scripts"]).args(parts);
    succeed(copy.arg(std::path::absolute(binary()).unwrap()).arg(&source));

    let mut command = Command::new("unshare");
    command.args(["--mount", "--net", "--pid", "--kill-child", "--mount-proc", "bash"]);
    command.arg(source.join("scripts/boot.sh")).arg(script).args(arguments).stdin(Stdio::null());
    command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
    command.env("RINGFS", source.join(binary().file_name().unwrap())).current_dir(sandbox.path());
    let mut machine = sandbox.spawn("machine", &mut command);
    wait_until("the script has ended", || machine.try_wait().unwrap().is_some());
    assert!(machine.wait().unwrap().success(), "{script}.sh failed");
}

#[test]
fn mount_sh_works_for_root() {
    run("mount_sh", &["root"]);
}

#[test]
fn mount_sh_works_for_an_ordinary_user() {
    run("mount_sh", &["nobody"]);
}

#[test]
fn mount_sh_refuses_bad_input_and_leaves_others_alone() {
    run("mount_sh_guards", &[]);
}

#[test]
fn the_readme_runs_as_written() {
    run("readme", &[]);
}

#[test]
fn the_package_runs_the_manuals_set_up_and_the_main_job() {
    run("package", &[]);
}

#[test]
fn mount_and_umount_get_their_options_through_and_wait() {
    run("mount_helper", &[]);
}

#[test]
fn a_mount_follows_servers_between_names_and_address_families() {
    run("addresses", &[]);
}
