//! No command writes over a file of credentials unless that is what it was asked to do.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use ringfs_harness::{Cluster, fail, ringfs, succeed, wait_until};

#[test]
fn no_command_writes_over_credentials_by_any_name() {
    let cluster = Cluster::start(1);
    let (folder, admin) = (cluster.sandbox.path(), cluster.config("admin"));
    for name in ["mnt", "pages", "completions", "new", "out", "data"] {
        fs::create_dir(folder.join(name)).unwrap();
    }
    for name in [
        "link.svg",
        "pages/ringfs-status.1",
        "completions/ringfs.bash",
        "new/admin.toml",
        "out/s1.toml",
        "data/identity.tmp",
    ] {
        symlink(&admin, folder.join(name)).unwrap();
    }
    fs::hard_link(cluster.config("s0"), folder.join("hard.log")).unwrap();
    let contents = || ["admin", "client", "s0"].map(|name| fs::read(cluster.config(name)).unwrap());
    let before = contents();
    let new_server = format!("s1={}", cluster.address(1));
    let refuses = |line: &str, reason: &str| {
        let arguments: Vec<_> = line.split(' ').collect();
        let said = fail(cluster.admin(&arguments).current_dir(folder));
        assert!(said.contains(reason) && contents() == before, "{line}: {said}");
    };
    for line in [
        "plan --servers 4 --plot cluster/admin.toml",
        "plan --servers 4 --plot link.svg",
        "mount cluster/client.toml mnt --log cluster/client.toml",
        "mount cluster/client.toml mnt --log hard.log",
        "manual pages",
        "manual completions",
    ] {
        refuses(line, "holds a private key");
    }
    refuses(&format!("init new --server {new_server}"), "exists");
    refuses(&format!("ring add {new_server} --out out"), "exists");
    refuses("credentials issue link.svg", "exists");
    refuses("metadata backup link.svg", "exists");
    cluster.terminate(0);
    refuses("server cluster/s0.toml --data data", "holds a private key");

    for _ in 0..2 {
        succeed(ringfs(["plan", "--servers", "4", "--plot"]).arg(folder.join("plot.svg")));
    }
}

#[test]
fn a_ring_command_keeps_a_key_that_was_renewed_while_it_ran() {
    let cluster = Cluster::start(1);
    let admin = cluster.config("admin");
    let on_admin = |action| -> Command {
        let mut command = cluster.admin(&["credentials", action]);
        command.arg(&admin);
        command
    };
    let mut add = cluster.admin(&["ring", "add", &format!("s1={}", cluster.address(1))]);
    let mut add = cluster.sandbox.spawn("add", &mut add);
    wait_until("it waits for the server", || {
        fs::read_to_string(cluster.config("s1")).is_ok_and(|text| text.contains("END PRIVATE KEY"))
    });
    succeed(&mut on_admin("renew"));
    let renewed = succeed(&mut on_admin("show"));
    cluster.start_server(1);
    assert!(add.wait().unwrap().success());
    assert!(fs::read_to_string(&admin).unwrap().contains(&cluster.address(1)));
    assert_eq!(succeed(&mut on_admin("show")), renewed);
}
