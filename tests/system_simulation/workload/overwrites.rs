//! Clients overwrite their own cells of one file. Cells share pages, and some straddle blocks.

use parking_lot::Mutex;

use super::{CLIENTS, User, Workload};
use crate::chance::{below, chance};
use crate::cluster::BLOCK_BYTES;
use crate::runner::{Violation, count, violated};

const PATH: &str = "/overwritten";
const CELL_BYTES: usize = 3072;
/// So many lie around each boundary of blocks.
const GROUP: usize = 3;
const CELLS: usize = 2 * GROUP;

#[derive(Clone, Copy, Default)]
struct Cell {
    begun: u64,
    acknowledged: u64,
}

#[derive(Default)]
pub struct Overwrites(Mutex<[Cell; CELLS]>);

fn offset_of(cell: usize) -> usize {
    (cell / GROUP + 1) * BLOCK_BYTES - GROUP * CELL_BYTES / 2 + cell % GROUP * CELL_BYTES
}

/// Version 0 is a hole.
fn word(cell: usize, version: u64) -> u64 {
    if version == 0 { 0 } else { (cell as u64) << 32 | version }
}

impl Overwrites {
    fn write(&self, user: &User) -> Option<()> {
        let file = user.attempt("open", user.program.open(PATH, libc::O_WRONLY))?;
        for _ in 0..1 + below(4) {
            let cell = below(CELLS / CLIENTS) * CLIENTS + user.client;
            self.0.lock()[cell].begun += 1;
            let version = self.0.lock()[cell].begun;
            let bytes = word(cell, version).to_le_bytes().repeat(CELL_BYTES / 8);
            user.attempt("write", file.write(offset_of(cell) as u64, &bytes))?;
            if chance(0.7) {
                user.attempt("fsync", file.sync())?;
                self.0.lock()[cell].acknowledged = version;
                log::debug!("cell {cell} is at version {version}");
                count("synced writes", 1);
            }
        }
        user.attempt("close", file.close())
    }

    fn read(&self, user: &User) -> Option<()> {
        let before = *self.0.lock();
        let file = user.attempt("open", user.program.open(PATH, libc::O_RDONLY))?;
        for first in (0..CELLS).step_by(GROUP) {
            let bytes = file.read(offset_of(first) as u64, GROUP * CELL_BYTES);
            let mut words = super::to_words(&user.attempt("read", bytes)?);
            words.resize(GROUP * CELL_BYTES / 8, 0);
            for (cell, words) in (first..).zip(words.chunks(CELL_BYTES / 8)) {
                let (floor, begun) = (before[cell].acknowledged, self.0.lock()[cell].begun);
                for run in words.chunk_by(u64::eq) {
                    let version = run[0] & u64::from(u32::MAX);
                    if run[0] != word(cell, version) || version > begun {
                        violated(
                            Violation::WrongBytes,
                            format_args!("cell {cell} holds {:x}", run[0]),
                        );
                    } else if version < floor {
                        let client = user.client;
                        violated(
                            Violation::StaleRead,
                            format_args!(
                                "c{client} read version {version} of cell {cell}, after {floor} was synced"
                            ),
                        );
                    }
                }
            }
            count("reads", 1);
        }
        Some(())
    }
}

impl Workload for Overwrites {
    fn prepare(&self, user: &User) {
        user.make_file(PATH);
    }

    fn step(&self, user: &User) {
        let _ = if chance(0.5) { self.write(user) } else { self.read(user) };
    }

    fn verify(&self, user: &User) {
        self.read(user).unwrap();
    }
}
