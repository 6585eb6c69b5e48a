//! What `status` and the metrics say.

use std::io::Write;
use std::process::Command;

use ringfs_harness::{Cluster, Setup, binary, metric, random_bytes, ringfs, succeed, wait_until};

#[test]
fn metrics_follow_writes_and_a_failure() {
    const BYTES: usize = 6 << 20;
    let cluster = Cluster::init(Setup { servers: 3, ..Setup::default() });
    // TCP, so the same port as the server's is free.
    let (server, client) = (cluster.address(0), cluster.address(9));
    cluster.set(0, "metrics", &server);
    (0..3).for_each(|server| cluster.start_server(server));
    cluster.wait_healthy();
    let mount = cluster.mount_with(&["--mirror-depth", "3", "-o", &format!("metrics={client}")]);
    let mut file = std::fs::File::create(mount.join("file")).unwrap();
    file.write_all(&random_bytes(1, BYTES)).and_then(|()| file.sync_all()).unwrap();

    for address in [&server, &client] {
        assert!(metric(address, "ringfs_payload_bytes_total") >= Some(BYTES as f64));
        assert!(metric(address, "ringfs_call_seconds_count") > Some(0.0));
        assert_eq!(metric(address, "ringfs_server_up"), Some(3.0));
    }
    wait_until("the space is counted", || {
        metric(&server, "ringfs_stored_bytes") >= Some(BYTES as f64)
    });
    assert_eq!(metric(&server, "ringfs_checksum_errors_total"), Some(0.0));
    assert_eq!(metric(&server, "ringfs_repair_backlog_chains"), Some(0.0));

    cluster.kill(&[2]);
    for address in [&server, &client] {
        wait_until("the failure shows", || {
            metric(address, "ringfs_failovers_total{server=\"s2\"}") >= Some(1.0)
                && metric(address, "ringfs_chains_below_depth") > Some(0.0)
        });
    }
}

#[test]
fn status_has_colour_only_on_a_terminal() {
    let cluster = Cluster::start(1);
    let piped = succeed(&mut cluster.admin(&["status"]));
    assert!(piped.contains("Healthy.") && !piped.contains('\x1b'), "{piped}");

    let mut terminal = Command::new("script");
    terminal.args(["-qec", "\"$RINGFS\" status", "/dev/null"]).env("RINGFS", binary());
    terminal.env("RINGFS_CLUSTER", cluster.config("admin")).env_remove("NO_COLOR");
    assert!(succeed(&mut terminal).contains("\x1b[32mHealthy."));
    assert!(!succeed(terminal.env("NO_COLOR", "1")).contains("\x1b[32m"));
}

fn status_with_zones(zones: [&str; 4]) -> String {
    let cluster = Cluster::init(Setup { servers: 1, ..Setup::default() });
    let folder = cluster.sandbox.path().join("cluster");
    std::fs::remove_dir_all(&folder).unwrap();
    let server = |(n, zone)| format!("--server=s{n}={},zone={zone}", cluster.address(n));
    succeed(ringfs(["init"]).arg(folder).args(zones.into_iter().enumerate().map(server)));
    (0..zones.len()).for_each(|server| cluster.start_server(server));
    cluster.wait_healthy();
    std::fs::write(cluster.mount(2).join("file"), "text").unwrap();
    succeed(&mut cluster.admin(&["status", "--wait-healthy", "60"]))
}

#[test]
fn zones_alternate_and_status_says_when_they_cannot() {
    let status = status_with_zones(["a", "a", "b", "b"]);
    assert!(status.contains("has 2 of the 4 voters"), "{status}");
    let servers = status.lines().filter(|line| !line.contains("of the 4 voters"));
    let order: String = servers.filter_map(|line| line.split("zone ").nth(1)).collect();
    assert!(order == "abab" || order == "baba", "{status}");

    let status = status_with_zones(["a", "a", "a", "b"]);
    assert!(status.contains("share a chain and zone a"), "{status}");
}
