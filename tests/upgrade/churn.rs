//! A program that keeps changing names and sizes, and checks each step at once.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use ringfs_harness::random_bytes;

pub struct Churn {
    stop: Sender<()>,
    thread: JoinHandle<Vec<u8>>,
}

impl Churn {
    /// Each round leaves its bytes in the file `saved`.
    pub fn start(mount: &Path) -> Self {
        let (mount, (stop, stopped)) = (mount.to_owned(), mpsc::channel());
        let thread = std::thread::spawn(move || {
            let mut number = 0;
            loop {
                let saved = round(&mount, number);
                number += 1;
                if stopped.recv_timeout(Duration::from_millis(20)) != Err(RecvTimeoutError::Timeout)
                {
                    return saved;
                }
            }
        });
        Self { stop, thread }
    }

    /// What `saved` must hold.
    pub fn finish(self) -> Vec<u8> {
        drop(self.stop);
        self.thread.join().unwrap()
    }
}

fn round(mount: &Path, number: u64) -> Vec<u8> {
    let (folder, mut bytes) =
        (mount.join(format!("round-{number}")), random_bytes(number, 1_200_000));
    fs::create_dir(&folder).unwrap();
    let mut file = File::create_new(folder.join("draft")).unwrap();
    file.lock().unwrap();
    file.write_all(&bytes).unwrap();
    file.sync_all().unwrap();
    bytes.truncate(1_100_000);
    file.set_len(bytes.len() as u64).unwrap();
    drop(file);
    fs::rename(folder.join("draft"), mount.join("saved")).unwrap();
    fs::remove_dir(&folder).unwrap();
    assert!(fs::read(mount.join("saved")).unwrap() == bytes, "round {number} reads wrong");
    bytes
}
