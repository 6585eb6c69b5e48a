use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::Command;

use ringfs_harness::*;
use serde_json::Value;

const JOBS: [(&str, &[&str]); 4] = [
    ("sequential", &["--rw=write", "--bs=1M", "--size=48M"]),
    ("random", &["--rw=randwrite", "--bsrange=512-96k", "--size=16M"]),
    ("per-process", &["--rw=write", "--bs=256k", "--size=12M", "--numjobs=4"]),
    (
        "shared",
        &[
            "--rw=write",
            "--bs=47008",
            "--size=4700800",
            "--offset_increment=4700800",
            "--numjobs=4",
            "--filename=shared",
        ],
    ),
];

fn fio(folder: &Path, name: &str, job: &[&str], phase: &str) -> Value {
    let mut fio = Command::new("fio");
    fio.current_dir(folder).arg(format!("--name={name}")).args(job).arg(phase);
    fio.args([
        "--verify=crc32c",
        "--verify_state_save=0",
        "--group_reporting",
        "--output-format=json",
    ]);
    let output = succeed(&mut fio);
    serde_json::from_str::<Value>(&output[output.find('{').unwrap()..]).unwrap()["jobs"][0].clone()
}

#[test]
fn fio_verifies_through_a_second_mount_at_every_depth() {
    let cluster = Cluster::start(4);
    let reader = cluster.mount(2);
    for depth in 1..=3 {
        let (writer, folder) = (cluster.mount(depth), depth.to_string());
        fs::create_dir(writer.join(&folder)).unwrap();
        for (name, job) in JOBS {
            let written = fio(&writer.join(&folder), name, job, "--do_verify=0");
            let verified = fio(&reader.join(&folder), name, job, "--verify_only");
            assert!(written["write"]["io_bytes"].as_u64() > Some(10 << 20), "{name}");
            assert_eq!(verified["read"]["io_bytes"], written["write"]["io_bytes"], "{name}");
        }
        writer.unmount();
    }
}

fn numbers(names: &Value) -> Vec<usize> {
    names
        .as_array()
        .unwrap()
        .iter()
        .map(|name| name.as_str().unwrap()[1..].parse().unwrap())
        .collect()
}

#[test]
fn each_block_is_on_exactly_its_home_and_the_servers_after_it() {
    let cluster = Cluster::start(5);
    for depth in 1..=5 {
        let (mount, name) = (cluster.mount(depth as u16), depth.to_string());
        fs::write(mount.join(&name), random_bytes(1, 10 << 20)).unwrap();
        let blocks = mount.blocks(&name);
        assert_eq!(blocks.len(), 10);
        for block in blocks {
            let home: usize = block["home"].as_str().unwrap()[1..].parse().unwrap();
            let mut chain: Vec<_> = (home..home + depth).map(|server| server % 5).collect();
            assert_eq!(numbers(&block["chain"]), chain);
            chain.sort();
            assert_eq!(numbers(&block["stored_on"]), chain);
        }
    }
}

#[test]
fn a_gibibyte_spreads_within_a_tenth_of_even() {
    let cluster = Cluster::start(5);
    let mount = cluster.mount(2);
    let (mut file, block) = (File::create(mount.join("large")).unwrap(), random_bytes(2, 1 << 20));
    (0..1024).for_each(|_| file.write_all(&block).unwrap());
    file.sync_all().unwrap();
    let mut held = BTreeMap::<_, u32>::new();
    for server in mount.blocks("large").iter().flat_map(|block| numbers(&block["stored_on"])) {
        *held.entry(server).or_default() += 1;
    }
    let even = 2.0 * 1024.0 / 5.0;
    assert_eq!(held.len(), 5);
    assert!(held.values().all(|&blocks| (f64::from(blocks) / even - 1.0).abs() < 0.1), "{held:?}");
}
