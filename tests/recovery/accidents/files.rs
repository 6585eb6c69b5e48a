//! What the cluster has promised to keep.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rand::Rng;
use rand::rngs::SmallRng;
use ringfs_harness::{Cluster, random_bytes};

/// Enough blocks of 64 KiB to reach every server.
const WRITE_BYTES: usize = 700_000;

#[derive(Default)]
pub struct Files(BTreeMap<String, Vec<u8>>);

impl Files {
    /// Makes, overwrites, truncates and deletes some, and unmounts cleanly.
    pub fn change(&mut self, cluster: &Cluster, rng: &mut SmallRng) {
        let mount = cluster.mount(2);
        for step in 0..4 {
            let name = format!("f{}", rng.random_range(0..8));
            let (path, at) = (mount.join(&name), rng.random_range(0..WRITE_BYTES));
            let file =
                File::options().create(true).truncate(false).write(true).open(&path).unwrap();
            let contents = self.0.entry(name.clone()).or_default();
            match rng.random_range(0..4) {
                0 if step < 2 => {
                    fs::remove_file(path).unwrap();
                    self.0.remove(&name);
                }
                1 if step < 2 => {
                    file.set_len(at as u64).unwrap();
                    contents.resize(at, 0);
                }
                _ => {
                    let data = random_bytes(rng.random(), WRITE_BYTES);
                    file.write_all_at(&data, at as u64).unwrap();
                    contents.resize(contents.len().max(at + data.len()), 0);
                    contents[at..][..data.len()].copy_from_slice(&data);
                }
            }
            file.sync_all().unwrap();
        }
        mount.unmount();
    }

    pub fn check(&self, cluster: &Cluster) {
        let mount = cluster.mount(2);
        assert_eq!(fs::read_dir(&mount).unwrap().count(), self.0.len());
        for (name, contents) in &self.0 {
            assert!(fs::read(mount.join(name)).unwrap() == *contents, "{name} is wrong");
        }
        mount.unmount();
    }
}
