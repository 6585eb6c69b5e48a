//! Files that one mount changes, with or without a sync, and that the other checks.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rand::Rng;
use rand::rngs::SmallRng;
use ringfs_harness::random_bytes;

const MAX_FILE_BYTES: usize = 600_000;

pub type Files = BTreeMap<String, Vec<u8>>;

pub fn change(folder: &Path, files: &mut Files, rng: &mut SmallRng) {
    let mut any_name = || format!("f{}", rng.random_range(0..12));
    let (name, other) = (any_name(), any_name());
    let (path, data) =
        (folder.join(&name), random_bytes(rng.random(), rng.random_range(1..150_000)));
    let open =
        |append| File::options().create(true).write(true).append(append).open(&path).unwrap();
    let at = rng.random_range(0..MAX_FILE_BYTES - data.len());
    // A call that has returned survives the servers' failures either way.
    let is_synced = rng.random_bool(0.5);
    let finish = |file: File| {
        if is_synced {
            file.sync_all().unwrap();
        }
        nix::unistd::close(file).unwrap();
    };
    match (rng.random_range(0..10), files.get_mut(&name)) {
        (0, Some(_)) => {
            fs::remove_file(&path).unwrap();
            files.remove(&name);
        }
        (1, Some(_)) => {
            fs::rename(&path, folder.join(&other)).unwrap();
            let moved = files.remove(&name).unwrap();
            files.insert(other, moved);
        }
        (2, Some(contents)) => {
            open(false).set_len(at as u64).unwrap();
            contents.resize(at, 0);
        }
        (3 | 4, Some(contents)) if contents.len() < MAX_FILE_BYTES => {
            let mut file = open(true);
            file.write_all(&data).unwrap();
            finish(file);
            contents.extend(data);
        }
        _ => {
            let file = open(false);
            file.write_all_at(&data, at as u64).unwrap();
            finish(file);
            let contents = files.entry(name).or_default();
            contents.resize(contents.len().max(at + data.len()), 0);
            contents[at..][..data.len()].copy_from_slice(&data);
        }
    }
    finish(File::open(folder).unwrap());
}

pub fn check(folder: &Path, files: &Files, name: &str) {
    let found = match fs::read(folder.join(name)) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => None,
        read => Some(read.unwrap()),
    };
    assert!(found.as_ref() == files.get(name), "{name} in {folder:?} is wrong");
}
