//! Two files that both mounts write at once: a log of appends, and a table of alternating cells.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rand::Rng;
use rand::rngs::SmallRng;
use ringfs_harness::random_bytes;

/// Not a multiple of a page, so that the two writers share pages.
const CELL_BYTES: usize = 3000;
const CELLS_EACH: usize = 50;

pub fn create(mount: &Path) {
    fs::write(mount.join("log"), "").unwrap();
    fs::write(mount.join("table"), vec![0; 2 * CELLS_EACH * CELL_BYTES]).unwrap();
}

pub struct Writer {
    worker: usize,
    appends: usize,
    cells: Vec<Vec<u8>>,
    /// It stays open through the faults, with writes that nothing has synced.
    table: File,
}

/// What a writer was told is safe.
pub struct Written {
    worker: usize,
    appends: usize,
    cells: Vec<Vec<u8>>,
}

fn offset(worker: usize, cell: usize) -> usize {
    (2 * cell + worker) * CELL_BYTES
}

impl Writer {
    pub fn open(mount: &Path, worker: usize) -> Self {
        let table = File::options().write(true).open(mount.join("table")).unwrap();
        Self { worker, appends: 0, cells: vec![vec![0; CELL_BYTES]; CELLS_EACH], table }
    }

    pub fn change(&mut self, [ours, theirs]: [&Path; 2], rng: &mut SmallRng) {
        if rng.random_bool(0.3) {
            let mut log = File::options().append(true).open(ours.join("log")).unwrap();
            log.write_all(format!("{} {}\n", self.worker, self.appends).as_bytes()).unwrap();
            nix::unistd::close(log).unwrap();
            self.appends += 1;
            return;
        }
        let cell = rng.random_range(0..CELLS_EACH);
        self.cells[cell] = random_bytes(rng.random(), CELL_BYTES);
        self.table.write_all_at(&self.cells[cell], offset(self.worker, cell) as u64).unwrap();
        if rng.random_bool(0.2) {
            self.sync().check(theirs);
        }
    }

    pub fn sync(&self) -> Written {
        self.table.sync_all().unwrap();
        Written { worker: self.worker, appends: self.appends, cells: self.cells.clone() }
    }
}

impl Written {
    pub fn check(&self, mount: &Path) {
        let (worker, table) = (self.worker, fs::read(mount.join("table")).unwrap());
        for (cell, bytes) in self.cells.iter().enumerate() {
            let found = &table[offset(worker, cell)..][..CELL_BYTES];
            assert!(found == bytes, "cell {cell} of worker {worker} is wrong");
        }
        let log = fs::read_to_string(mount.join("log")).unwrap();
        let ours = log.lines().filter_map(|line| line.strip_prefix(&format!("{worker} ")));
        let numbers: Vec<usize> = ours.map(|number| number.parse().unwrap()).collect();
        assert_eq!(numbers, Vec::from_iter(0..self.appends), "the appends of worker {worker}");
    }
}
