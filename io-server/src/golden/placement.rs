//! The functions that decide where a stored block is found.

use ringfs_common::cluster::ids::{BlockIndex, Ino};
use ringfs_common::cluster::placement::{BlockKey, SLOTS};
use ringfs_golden::Golden;

use super::samples::{DEPTH, INO, TARGET};

#[test]
fn blocks_keep_their_places() {
    let mut golden = Golden::open("placement");
    golden.bytes("slots", &SLOTS.to_be_bytes());
    for (name, class) in [("depth", DEPTH), ("target", TARGET)] {
        golden.bytes(&format!("class-code/{name}"), &class.code().to_be_bytes());
        golden.cover(&class);
    }
    for ino in [Ino(1), Ino(16_384), Ino(16_385), INO, Ino((1 << 56) - 1)] {
        for index in [0, 1, 1679, 1680, 1 << 44] {
            let slot = BlockKey { class: DEPTH, ino, index: BlockIndex(index) }.chain().slot;
            golden.bytes(&format!("slot/inode-{}/block-{index}", ino.0), &slot.0.to_be_bytes());
        }
    }
    golden.finish();
}
