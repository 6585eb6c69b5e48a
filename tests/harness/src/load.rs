//! Programs that keep writing while a test does its worst, and remember what they were promised.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;

use crate::{random_bytes, wait_until};

/// Not a multiple of a page, so that records share pages.
const RECORD: usize = 5000;
/// With one record in each, every round touches every server of a small cluster.
const BLOCKS: u64 = 16;

pub struct Load {
    stop: Arc<AtomicBool>,
    records: Arc<AtomicU64>,
    writer: JoinHandle<Promised>,
}

pub struct Promised {
    /// The number of the last synced record at each offset.
    records: BTreeMap<u64, u64>,
    files: Vec<PathBuf>,
}

impl Load {
    /// Any call that fails ends the writer, and with it the test.
    pub fn start(mount: &Path) -> Self {
        let (stop, records) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)));
        let (mount, stopped, count) = (mount.to_owned(), stop.clone(), records.clone());
        let file = File::create_new(mount.join("records")).unwrap();
        let writer = std::thread::spawn(move || {
            let mut promised = Promised { records: BTreeMap::new(), files: Vec::new() };
            for number in (0..).take_while(|_| !stopped.load(Ordering::Relaxed)) {
                let offset = ((number % BLOCKS) << 20) + number / BLOCKS % 8 * RECORD as u64;
                file.write_all_at(&random_bytes(number, RECORD), offset).unwrap();
                file.sync_all().unwrap();
                promised.records.insert(offset, number);
                if number % BLOCKS == 0 {
                    let name = PathBuf::from(number.to_string());
                    fs::write(mount.join(&name), number.to_string()).unwrap();
                    promised.files.push(name);
                }
                count.fetch_add(1, Ordering::Relaxed);
                std::thread::sleep(std::time::Duration::from_millis(3));
            }
            promised
        });
        Self { stop, records, writer }
    }

    /// Waits until every block has been written again.
    pub fn await_progress(&self) {
        let goal = self.records.load(Ordering::Relaxed) + 2 * BLOCKS;
        wait_until("the writer gets on", || {
            assert!(!self.writer.is_finished(), "the writer met an error");
            self.records.load(Ordering::Relaxed) >= goal
        });
    }

    pub fn finish(self) -> Promised {
        self.await_progress();
        self.stop.store(true, Ordering::Relaxed);
        self.writer.join().unwrap()
    }
}

impl Promised {
    pub fn check(&self, mount: &Path) {
        let file = File::open(mount.join("records")).unwrap();
        for (&offset, &number) in &self.records {
            let mut record = vec![0; RECORD];
            file.read_exact_at(&mut record, offset).unwrap();
            assert!(record == random_bytes(number, RECORD), "record {number} is lost");
        }
        for name in &self.files {
            assert_eq!(fs::read_to_string(mount.join(name)).unwrap(), name.to_str().unwrap());
        }
    }
}
