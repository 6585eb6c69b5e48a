use std::fs;
use std::process::Command;

use ringfs_harness::*;

#[test]
#[ignore = "makes a release build of the last commit, which takes minutes"]
fn the_git_install_runs_the_main_job_outside_the_checkout() {
    let checkout = std::env::var("RINGFS_SOURCE").unwrap_or(env!("CARGO_MANIFEST_DIR").into());
    let cluster = Cluster::init(Setup { servers: 3, ..Setup::default() });
    let root = cluster.sandbox.path();
    let mut install = Command::new("cargo");
    install.args(["install", "--locked", "--git", &format!("file://{checkout}"), "ringfs"]);
    succeed(install.arg("--root").arg(root).current_dir(root));

    let installed = |like: Command| {
        let mut command = run_by(&root.join("bin/ringfs"), &like);
        command.current_dir(root);
        command
    };
    (0..3).for_each(|id| cluster.start_server_by(id, &mut installed(cluster.server_command(id))));
    let mount =
        || Mount::new(&cluster.sandbox, installed(ringfs(["mount"])).arg(cluster.config("client")));
    cluster.wait_healthy();
    let (writer, data) = (mount(), random_bytes(1, 8 << 20));
    fs::write(writer.join("file"), &data).unwrap();
    cluster.kill(&[0]);
    assert!(fs::read(mount().join("file")).unwrap() == data);
}
