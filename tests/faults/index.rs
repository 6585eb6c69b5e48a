//! Damage in a server's index of blocks.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use ringfs_harness::*;
use ringfs_io_server::store::page_sum;
use serde_json::Value;

const BLOCK: usize = 64 << 10;
const BLOCKS: usize = 48;

/// Two servers that each have all of `/file`, in their index and not only in their log.
fn pair_with_file() -> (Cluster, Vec<u8>) {
    let init = &["--block-size", "64KiB"];
    let cluster = Cluster::start_with(Setup { servers: 2, witnesses: 1, init, ..Setup::default() });
    let data = random_bytes(1, BLOCKS * BLOCK);
    fs::write(cluster.mount(2).join("file"), &data).unwrap();
    wait_until("both indexes have every row", || {
        (0..2).all(|server| {
            let index = fs::read(cluster.data(server).join("blocks/index")).unwrap();
            !offsets_of_row(&index, &data, BLOCKS - 1).is_empty()
        })
    });
    (cluster, data)
}

/// Where the index has the checksums of a block's first two pages. One may span two sectors.
fn offsets_of_row(index: &[u8], data: &[u8], block: usize) -> Vec<usize> {
    let pages = data[block * BLOCK..].chunks(4096).take(2);
    let sums: Vec<_> = pages.map(|page| page_sum(page).0.to_le_bytes()).collect();
    let is_sum = |at: &usize| index[*at..*at + 8] == sums[0];
    let first: Vec<_> = (0..index.len() - 8).filter(is_sum).collect();
    let is_second = |at: &usize| index[*at..*at + 8] == sums[1];
    if first.is_empty() { (0..index.len() - 8).filter(is_second).collect() } else { first }
}

/// Changes eight bytes in each of these blocks' rows.
fn damage_rows(cluster: &Cluster, server: usize, data: &[u8], blocks: &[usize], flipped: u64) {
    let path = cluster.data(server).join("blocks/index");
    let (index, file) = (fs::read(&path).unwrap(), File::options().write(true).open(path).unwrap());
    for &block in blocks {
        let offsets = offsets_of_row(&index, data, block);
        assert!(!offsets.is_empty());
        for at in offsets {
            let bytes = u64::from_le_bytes(*index[at..].first_chunk().unwrap()) ^ flipped;
            file.write_all_at(&bytes.to_le_bytes(), at as u64).unwrap();
        }
    }
    file.sync_all().unwrap();
}

fn replace_disk(cluster: &Cluster, server: usize) {
    cluster.kill(&[server]);
    cluster.wait_for_state(server, "down");
    cluster.wipe(server);
    cluster.start_server(server);
}

fn has_notice(cluster: &Cluster, kind: &str) -> bool {
    cluster.status().to_string().contains(kind)
}

/// `--wait` does not wait for a server that a slow rebuild has taken out for a moment.
fn scrub_to_end(cluster: &Cluster) -> Value {
    let mut report = cluster.scrub(&["--wait"]).1;
    wait_until("every chain is checked", || {
        report = cluster.scrub(&["--show", "--wait"]).1;
        report["chains_checked"] == report["chains"]
    });
    report
}

fn read_block(mount: &Mount, block: usize) -> Result<Vec<u8>, Option<i32>> {
    let mut bytes = vec![0; BLOCK];
    let read =
        File::open(mount.join("file")).unwrap().read_exact_at(&mut bytes, (block * BLOCK) as u64);
    read.map(|()| bytes).map_err(|error| error.raw_os_error())
}

#[test]
fn a_flipped_bit_in_the_index_and_a_new_disk_next_door_lose_nothing() {
    let (cluster, data) = pair_with_file();
    cluster.terminate(0);
    damage_rows(&cluster, 0, &data, &[20], 1);
    cluster.start_server(0);
    cluster.wait_healthy();

    replace_disk(&cluster, 1);
    cluster.wait_healthy();
    assert!(cluster.total("/repair/checksum_errors") > 0 && has_notice(&cluster, "index_damaged"));
    cluster.terminate(0);
    assert!(fs::read(cluster.mount(2).join("file")).unwrap() == data);
}

#[test]
fn a_scrub_restores_the_rows_of_heads_and_mirrors_before_they_are_the_last() {
    let (cluster, data) = pair_with_file();
    // Neighbouring blocks have different heads.
    damage_rows(&cluster, 0, &data, &[10, 11, 12, 13], u64::MAX);
    damage_rows(&cluster, 1, &data, &[30, 31], u64::MAX);
    assert_eq!(scrub_to_end(&cluster)["blocks_damaged"], 0);
    wait_until("both have met the damage", || cluster.total("/repair/checksum_errors") >= 2);
    cluster.wait_healthy();
    assert!(has_notice(&cluster, "index_damaged") && !has_notice(&cluster, "index_lost_blocks"));

    replace_disk(&cluster, 1);
    cluster.wait_healthy();
    cluster.terminate(0);
    assert!(fs::read(cluster.mount(2).join("file")).unwrap() == data);
}

#[test]
fn a_lost_row_of_a_last_copy_costs_only_its_block() {
    let (cluster, data) = pair_with_file();
    cluster.kill(&[1]);
    cluster.wait_for_state(1, "down");
    cluster.terminate(0);
    damage_rows(&cluster, 0, &data, &[20, 40], u64::MAX);
    cluster.wipe(1);
    cluster.start_server(0);
    cluster.start_server(1);
    wait_until("the blank disk is refilled", || cluster.server_status(1)["blocks"] == BLOCKS);
    wait_until("every chain is whole", || cluster.total("/repair/chains_waiting") == 0);

    let mount = cluster.mount(2);
    for (block, expected) in data.chunks(BLOCK).enumerate() {
        let expected = if [20, 40].contains(&block) { Err(Some(libc::EIO)) } else { Ok(expected) };
        assert!(read_block(&mount, block).as_deref().map_err(|code| *code) == expected, "{block}");
    }
    assert!(cluster.status()["healthy"] == false && has_notice(&cluster, "index_lost_blocks"));
    let report = scrub_to_end(&cluster);
    assert_eq!(report["blocks_damaged"], 2);
    assert_eq!(report["damaged_files"][0]["path"], "/file");

    // A write puts no zeros around itself.
    let file = File::options().write(true).open(mount.join("file")).unwrap();
    file.write_all_at(&[7; 4096], 20 * BLOCK as u64).and_then(|()| file.sync_all()).unwrap();
    assert_eq!(read_block(&cluster.mount(2), 20), Err(Some(libc::EIO)));
    file.set_len(40 * BLOCK as u64 + 100).unwrap();
    drop(file);
    fs::remove_file(mount.join("file")).unwrap();
    wait_until("no block is lost", || !has_notice(&cluster, "index_lost_blocks"));
}

#[test]
fn a_lost_row_does_not_outdate_the_copy_of_a_server_that_is_away() {
    let (cluster, mut data) = pair_with_file();
    cluster.terminate(1);
    damage_rows(&cluster, 0, &data, &[20], u64::MAX);
    assert_eq!(scrub_to_end(&cluster)["blocks_damaged"], 1);

    let mount = cluster.mount(2);
    let write = |block: usize| {
        let file = File::options().write(true).open(mount.join("file"))?;
        file.write_all_at(&[7; 4096], (block * BLOCK) as u64).and_then(|()| file.sync_all())
    };
    assert_eq!(write(20).unwrap_err().raw_os_error(), Some(libc::EIO));
    write(21).unwrap();
    data[21 * BLOCK..][..4096].fill(7);

    cluster.start_server(1);
    wait_until("the block is restored", || !has_notice(&cluster, "index_lost_blocks"));
    cluster.wait_for_state(1, "up");
    cluster.terminate(1);
    assert!(fs::read(cluster.mount(2).join("file")).unwrap() == data);
}
