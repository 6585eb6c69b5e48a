//! Files whose every byte is known, and what the servers have to say.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use ringfs_common::cluster::ids::ServerId;
use ringfs_common::config::ClientConfig;
use ringfs_common::net::transport::Quic;
use ringfs_common::wire::notice::{GetNotices, Severity};
use ringfs_common::wire::rpc::Network;
use ringfs_harness::{Cluster, random_bytes, succeed, wait_until};
use serde_json::Value;

/// Spans four blocks.
const FILE_BYTES: usize = (3 << 20) + 100;

pub fn write_synced(root: &Path, seed: u64) {
    let mut file = File::create(root.join(seed.to_string())).unwrap();
    file.write_all(&random_bytes(seed, FILE_BYTES)).unwrap();
    file.sync_all().unwrap();
}

/// Adds one file for each seed, through a mount of its own.
pub fn add_files(cluster: &Cluster, seeds: &[u64]) {
    let mount = cluster.mount(2);
    seeds.iter().for_each(|&seed| write_synced(&mount, seed));
    mount.unmount();
}

#[track_caller]
pub fn assert_holds(root: &Path, seeds: &[u64]) {
    let names = fs::read_dir(root).unwrap().map(|entry| entry.unwrap().file_name());
    let mut found: Vec<u64> = names.map(|name| name.to_str().unwrap().parse().unwrap()).collect();
    found.sort();
    assert_eq!(found, seeds);
    for &seed in seeds {
        let bytes = fs::read(root.join(seed.to_string())).unwrap();
        assert!(bytes == random_bytes(seed, FILE_BYTES), "file {seed} has other bytes");
    }
}

/// The cluster becomes healthy, and has exactly these files.
#[track_caller]
pub fn assert_files(cluster: &Cluster, seeds: &[u64]) {
    cluster.wait_healthy();
    let mount = cluster.mount(2);
    assert_holds(&mount, seeds);
    mount.unmount();
}

pub fn start(cluster: &Cluster, servers: impl IntoIterator<Item = usize>) {
    servers.into_iter().for_each(|server| cluster.start_server(server));
}

pub fn stop(cluster: &Cluster, servers: impl IntoIterator<Item = usize>) {
    let servers: Vec<_> = servers.into_iter().collect();
    servers.iter().for_each(|&server| cluster.signal(server, ringfs_harness::Signal::SIGTERM));
    servers.iter().for_each(|&server| assert!(cluster.wait_for_exit(server)));
}

/// Returns the file's path.
pub fn back_up(cluster: &Cluster, name: &str) -> String {
    let path = cluster.sandbox.path().join(name).display().to_string();
    succeed(&mut cluster.admin(&["metadata", "backup", &path]));
    path
}

#[track_caller]
pub fn await_log(cluster: &Cluster, server: usize, text: &str) {
    let name = format!("s{server}");
    wait_until(&format!("{name} logs {text:?}"), || cluster.sandbox.log(&name).contains(text));
}

/// One whose `what` has this text.
#[track_caller]
pub fn await_notice(cluster: &Cluster, kind: &str, text: &str) -> Value {
    let mut found = None;
    wait_until(&format!("the status has the notice {kind} with {text:?}"), || {
        let notices = cluster.status()["notices"].as_array().cloned().unwrap_or_default();
        let is_it = |n: &Value| n["kind"] == kind && n["what"].as_str().unwrap().contains(text);
        found = notices.into_iter().find(is_it);
        found.is_some()
    });
    found.unwrap()
}

/// Asks the server itself, which answers with or without a leader.
#[track_caller]
pub fn await_own_notice(cluster: &Cluster, server: u16, kind: &str) -> Severity {
    let config = ClientConfig::load(&cluster.config("client")).unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let network: &dyn Network = &*Quic::dial(&config.credentials, &config.servers).unwrap();
    let mut found = None;
    wait_until(&format!("s{server} has the notice {kind}"), || {
        let notices = runtime.block_on(network.call(ServerId(server), &GetNotices));
        found = notices.unwrap_or_default().into_iter().find(|notice| notice.kind == kind);
        found.is_some()
    });
    found.unwrap().severity
}
