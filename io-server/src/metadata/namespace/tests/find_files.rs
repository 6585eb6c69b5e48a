use std::collections::BTreeSet;

use ringfs_common::cluster::ids::BlockIndex;
use ringfs_common::cluster::placement::{BlockKey, ChainId, SLOTS, slots};
use ringfs_common::wire::health::{FileBlocks, FilePosition, FindFiles, slots_of};

use super::build::{CLASS, publish, truncate};
use super::*;

/// What each call found.
fn pages(bench: &Bench, chains: BTreeSet<ChainId>) -> Vec<Vec<FileBlocks>> {
    let (mut call, mut pages) = (FindFiles { from: FilePosition::default(), chains }, Vec::new());
    loop {
        let found = bench.namespace.find_files(&call).unwrap();
        pages.push(found.files);
        let Some(next) = found.next else { return pages };
        call.from = next;
    }
}

fn every_chain() -> BTreeSet<ChainId> {
    slots().map(|slot| ChainId { class: CLASS, slot }).collect()
}

#[test]
fn only_written_blocks_inside_the_size_put_a_file_in_a_chain() {
    let mut bench = Bench::new();
    let block = u64::from(bench.namespace.map().block_size.pages());
    let file = bench.file(ROOT, "sparse");
    bench.file(ROOT, "empty");
    let written = [(1, 2), (3, 4), (5 * block - 1, 5 * block + 1), (9 * block, 10 * block)];
    bench.run(publish(&file, 1 << 40, &written)).unwrap();
    bench.run(truncate(file.ino, 8 * block * 4096)).unwrap();
    let is_found = |index| {
        let chain = BlockKey { class: CLASS, ino: file.ino, index: BlockIndex(index) }.chain();
        !pages(&bench, [chain].into()).concat().is_empty()
    };
    assert_eq!((0..12).filter(|&index| is_found(index)).collect::<Vec<_>>(), [0, 4, 5]);
    let found = pages(&bench, every_chain()).concat();
    assert_eq!((found.len(), &found[0].path[..]), (1, &b"/sparse"[..]));
    assert_eq!(found[0].blocks, [0..1, 4..6]);
}

#[test]
fn many_files_and_many_extents_come_in_pages_with_each_block_once() {
    let mut bench = Bench::new();
    let block = u64::from(bench.namespace.map().block_size.pages());
    let scattered = bench.file(ROOT, "scattered");
    for part in 0..50 {
        // Two extents in every other block.
        let starts =
            (part * 100..(part + 1) * 100).flat_map(|n| [0, 2].map(|at| 2 * n * block + at));
        let written: Vec<_> = starts.map(|start| (start, start + 1)).collect();
        bench.run(publish(&scattered, 1 << 40, &written)).unwrap();
    }
    for number in 0..1500 {
        let file = bench.file(ROOT, &number.to_string());
        bench.run(publish(&file, 1, &[(0, 1)])).unwrap();
    }
    let pages = pages(&bench, every_chain());
    assert!(pages.len() > 3 && pages.iter().all(|page| page.len() < 1000), "{}", pages.len());
    let (parts, small): (Vec<_>, Vec<_>) =
        pages.concat().into_iter().partition(|file| file.attr.ino == scattered.ino);
    let blocks = parts.into_iter().flat_map(|part| part.blocks).flatten();
    assert!(blocks.eq((0..5000).map(|n| 2 * n)));
    assert_eq!(small.len(), 1500);
}

#[test]
fn a_long_run_is_counted_by_slot_without_visiting_each_block() {
    let run = 7..7 + (1 << 40);
    let slots: Vec<_> = slots_of(Ino(9), &run).collect();
    assert_eq!(slots.len(), usize::from(SLOTS));
    assert_eq!(slots.iter().map(|(_, blocks)| blocks).sum::<u64>(), 1 << 40);
}
