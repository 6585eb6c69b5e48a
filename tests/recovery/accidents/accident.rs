//! What goes wrong. Each leaves some servers stopped, for the operator to bring back.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use ringfs_harness::{Cluster, fail, succeed, wait_until};

use super::SERVERS;
use super::files::Files;
use super::operator::{Operator, in_any_order};
use crate::offline;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Accident {
    DiskLostInShutdown,
    DiskLostDuringReboot,
    /// It holds the only copy of some writes.
    DiskNotMounted,
    /// After its stand-in has been refilled and written to.
    OldDiskTurnsUp,
    FolderPutBack,
    FoldersSwapped,
    SecondBootstrap,
    ForgottenRestore,
    NamespaceRot,
    IndexRot,
    LogCutShort,
}

use Accident::*;

pub const ALL: [Accident; 11] = [
    DiskLostInShutdown,
    DiskLostDuringReboot,
    DiskNotMounted,
    OldDiskTurnsUp,
    FolderPutBack,
    FoldersSwapped,
    SecondBootstrap,
    ForgottenRestore,
    NamespaceRot,
    IndexRot,
    LogCutShort,
];

impl Accident {
    pub fn happen(self, operator: &mut Operator, files: &mut Files, rng: &mut SmallRng) {
        let (cluster, order) = (operator.cluster, in_any_order(rng));
        let server = rng.random_range(0..SERVERS);
        let neighbour = (server + [1, SERVERS - 1].choose(rng).unwrap()) % SERVERS;
        println!("{self:?} at s{server}, beside s{neighbour}, in the order {order:?}");
        match self {
            DiskLostInShutdown => {
                order.into_iter().for_each(|server| operator.terminate(server));
                cluster.wipe(server);
            }
            DiskLostDuringReboot => {
                operator.stop(neighbour, rng);
                cluster.wait_for_state(neighbour, "down");
                operator.kill(&[server]);
                cluster.wipe(server);
            }
            DiskNotMounted => {
                operator.stop(neighbour, rng);
                files.change(cluster, rng);
                operator.stop(server, rng);
                operator.unmount_disk(server);
            }
            OldDiskTurnsUp => {
                operator.stop(server, rng);
                operator.unmount_disk(server);
                operator.start(server);
                wait_until("it has the empty folder", || {
                    cluster.data(server).join("identity").exists()
                });
                files.change(cluster, rng);
                cluster.wait_healthy();
                operator.kill(&order[..rng.random_range(0..=SERVERS)]);
                operator.mount_disk(server);
            }
            FolderPutBack => {
                let snapshot = operator.new_path();
                cluster.signal(server, ringfs_harness::Signal::SIGSTOP);
                succeed(Command::new("cp").arg("-a").arg(cluster.data(server)).arg(&snapshot));
                cluster.signal(server, ringfs_harness::Signal::SIGCONT);
                cluster.wait_healthy();
                files.change(cluster, rng);
                operator.kill(&order);
                cluster.wipe(server);
                fs::rename(snapshot, cluster.data(server)).unwrap();
                operator.start(server);
            }
            FoldersSwapped => {
                operator.kill(&[server, neighbour]);
                swap(&cluster.data(server), &cluster.data(neighbour), &operator.new_path());
                for server in [server, neighbour] {
                    assert!(
                        fail(&mut cluster.server_command(server)).contains("belongs to server")
                    );
                }
                swap(&cluster.data(server), &cluster.data(neighbour), &operator.new_path());
            }
            SecondBootstrap => {
                order.into_iter().for_each(|server| operator.stop(server, rng));
                order.into_iter().for_each(|server| operator.unmount_disk(server));
                order.into_iter().for_each(|server| operator.start(server));
                cluster.wait_healthy();
                for server in in_any_order(rng) {
                    operator.mount_disk(server);
                    std::thread::sleep(std::time::Duration::from_millis(rng.random_range(0..1500)));
                }
            }
            ForgottenRestore => {
                // Nothing has changed since, so the files are the same whether or not it takes effect.
                let backup = operator.new_path().display().to_string();
                succeed(&mut cluster.admin(&["metadata", "backup", &backup]));
                order[..3].iter().for_each(|&server| operator.terminate(server));
                succeed(&mut offline(cluster, order[0], &["restore", "--discard-newer", &backup]));
            }
            NamespaceRot => {
                operator.stop(server, rng);
                flip_a_bit(&latest_era(cluster, server).join("namespace.redb"), rng);
            }
            IndexRot => {
                operator.terminate(server);
                flip_a_bit(&cluster.data(server).join("blocks/index"), rng);
                operator.follow_status(rng);
                // Two damaged copies of one block would be past the depth's tolerance.
                let (is_clean, report) = cluster.scrub(&["--wait"]);
                assert!(is_clean, "{report}");
                operator.kill(&[neighbour]);
                cluster.wipe(neighbour);
            }
            LogCutShort => {
                operator.stop(server, rng);
                let entries = fs::read_dir(latest_era(cluster, server)).unwrap();
                let paths = entries.map(|entry| entry.unwrap().path());
                let segment = paths.filter(|path| path.to_str().unwrap().contains("/log-")).max();
                let segment = File::options().write(true).open(segment.unwrap()).unwrap();
                segment.set_len(rng.random_range(0..8 << 20)).unwrap();
            }
        }
    }
}

fn swap(one: &Path, other: &Path, spare: &Path) {
    for (from, to) in [(one, spare), (other, one), (spare, other)] {
        fs::rename(from, to).unwrap();
    }
}

fn latest_era(cluster: &Cluster, server: usize) -> PathBuf {
    let folder = cluster.data(server).join("metadata");
    let names = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().file_name());
    let eras = names.filter_map(|name| name.to_str()?.strip_prefix("era-")?.parse::<u32>().ok());
    folder.join(format!("era-{}", eras.max().unwrap()))
}

/// In a byte that is in use, as far as its value tells.
fn flip_a_bit(path: &Path, rng: &mut SmallRng) {
    let bytes = fs::read(path).unwrap();
    let used: Vec<_> = (0..bytes.len()).filter(|&at| ![0, 255].contains(&bytes[at])).collect();
    let at = *used.choose(rng).unwrap();
    let file = File::options().write(true).open(path).unwrap();
    file.write_all_at(&[bytes[at] ^ (1 << rng.random_range(0..8))], at as u64).unwrap();
}
