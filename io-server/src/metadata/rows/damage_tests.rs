//! Whatever happens to the file, a read gives the right rows or says that it is damaged.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tempfile::TempDir;

use super::*;
use crate::metadata::disk::{allocated_bytes, is_damage};

/// As the limit of a full check, these make any file small or large.
const SMALL: u64 = u64::MAX;
const LARGE: u64 = 0;
const ROWS: u32 = 400;
const BRANCH_PAGE: u8 = 2;

fn rows(version: u8) -> Changes {
    let row = |number: u32| {
        let length = if number.is_multiple_of(97) { 9000 } else { 40 };
        (format!("key-{number:05}").into_bytes(), Some(vec![version; length].into()))
    };
    (0..ROWS).map(row).collect()
}

struct Stored {
    path: PathBuf,
    _folder: TempDir,
}

impl Stored {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("rows");
        Database::create(&path, 0).unwrap().database().save_changes(&rows(1)).unwrap();
        Self { path, _folder: folder }
    }

    /// With no cache, so that every read meets the file.
    fn open(&self, size: u64) -> io::Result<Arc<Image>> {
        Database::open_checking(&self.path, 0, size)
    }

    fn files(&self) -> [(PathBuf, Vec<u8>); 2] {
        let paths = [self.path.clone(), self.path.with_file_name("namespace.sums")];
        paths.map(|path| (path.clone(), fs::read(path).unwrap_or_default()))
    }

    fn flip(&self, offset: usize, bit: u8) {
        let file = File::options().read(true).write(true).open(&self.path).unwrap();
        let mut byte = [0];
        file.read_exact_at(&mut byte, offset as u64).unwrap();
        file.write_all_at(&[byte[0] ^ (1 << bit)], offset as u64).unwrap();
    }

    fn flip_key(&self) {
        let bytes = fs::read(&self.path).unwrap();
        let found = bytes.windows(9).enumerate().filter(|(_, window)| window == b"key-00200");
        found.for_each(|(offset, _)| self.flip(offset + 4, 0));
    }
}

fn put_back(files: &[(PathBuf, Vec<u8>)]) {
    files.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
}

/// Panics on a wrong answer.
fn read_all(image: &Image, expected: &Changes) -> io::Result<()> {
    let scanned = image.chunk_after(&[])?.into_iter().map(|(key, value)| (key.into(), Some(value)));
    assert!(scanned.collect::<Changes>() == *expected);
    expected.iter().step_by(7).try_for_each(|(key, value)| {
        assert_eq!(image.get(key, |value| Ok(Bytes::copy_from_slice(value)))?, *value);
        Ok(())
    })
}

/// A checkpoint copies the pages that it changes, and would give their damage a good checksum.
fn rewrite_and_read(image: &Image) -> io::Result<()> {
    let changes: Changes = rows(2).into_iter().step_by(20).collect();
    let image = image.database().save_changes(&changes)?;
    read_all(&image, &rows(1).into_iter().chain(changes).collect())
}

#[test]
fn no_flipped_bit_gives_a_wrong_answer() {
    let stored = Stored::new();
    drop(stored.open(LARGE).unwrap());
    let sound = stored.files();
    let bytes = &sound[0].1;
    let used: Vec<_> = (4096..bytes.len()).filter(|&offset| bytes[offset] > 1).collect();
    let is_branch = |offset: &usize| bytes[offset / 4096 * 4096] == BRANCH_PAGE;
    let branches: Vec<_> = used.iter().copied().filter(is_branch).collect();
    let mut dice = SmallRng::seed_from_u64(1);
    let mut found = [0; 3];
    for trial in 0..360 {
        let (offset, bit) = match trial / 3 {
            // The header's flags, which no checksum covers.
            flag @ 0..8 => (9, flag as u8),
            8..30 => (dice.random_range(0..320), dice.random_range(0..8)),
            30..50 => (*branches.choose(&mut dice).unwrap(), dice.random_range(0..8)),
            _ => (*used.choose(&mut dice).unwrap(), dice.random_range(0..8)),
        };
        put_back(&sound);
        let image = match trial % 3 {
            0 => stored.open(SMALL).inspect(|_| stored.flip(offset, bit)),
            kind => {
                stored.flip(offset, bit);
                stored.open(if kind == 1 { SMALL } else { LARGE })
            }
        };
        let check = |image: Arc<Image>| match trial % 2 {
            0 => read_all(&image, &rows(1)),
            _ => rewrite_and_read(&image),
        };
        if let Err(error) = image.and_then(check) {
            assert!(is_damage(&error), "byte {offset}, bit {bit}: {error:?}");
            found[trial % 3] += 1;
        }
    }
    assert!(found.iter().all(|&found| found > 30), "{found:?}");
}

#[test]
fn a_page_whose_write_was_lost_is_not_read_as_current() {
    let stored = Stored::new();
    let mut image = stored.open(SMALL).unwrap();
    let mut former = stored.files();
    // By then the same pages have held the same keys before.
    for version in 2..9 {
        former = stored.files();
        image = image.database().save_changes(&rows(version)).unwrap();
        read_all(&image, &rows(version)).unwrap();
    }
    File::options().write(true).open(&stored.path).unwrap().write_all_at(&former[0].1, 0).unwrap();
    assert!(is_damage(&read_all(&image, &rows(8)).unwrap_err()));
}

#[test]
fn a_large_file_starts_without_a_full_check_only_while_its_checksums_are_current() {
    let stored = Stored::new();
    let image = stored.open(LARGE).unwrap();
    let [_, stale_sums] = stored.files();
    let image = { image }.database().save_changes(&rows(2)).unwrap();
    let crashed = stored.files();
    drop(image);

    let torn_sums = (crashed[1].0.clone(), crashed[1].1[..40].to_vec());
    for (sums, is_current) in [(&crashed[1], true), (&stale_sums, false), (&torn_sums, false)] {
        let files = [crashed[0].clone(), sums.clone()];
        put_back(&files);
        read_all(&stored.open(LARGE).unwrap(), &rows(2)).unwrap();
        put_back(&files);
        stored.flip_key();
        let image = stored.open(LARGE);
        assert_eq!(image.is_ok(), is_current);
        assert!(is_damage(&image.and_then(|image| read_all(&image, &rows(2))).unwrap_err()));
        assert!(stored.open(LARGE).is_err(), "known damage is found at the next start");
    }
}

#[test]
fn a_file_of_another_length_is_damaged_or_whole() {
    let stored = Stored::new();
    drop(stored.open(LARGE).unwrap());
    let sound = stored.files();
    let length = sound[0].1.len() as u64;
    for new_length in [0, 5, 100, 4096, length / 2, length - 4096, length - 1, length + 1] {
        for size in [SMALL, LARGE] {
            put_back(&sound);
            File::options().write(true).open(&stored.path).unwrap().set_len(new_length).unwrap();
            let read = stored.open(size).and_then(|image| read_all(&image, &rows(1)));
            assert!(read.as_ref().err().is_none_or(is_damage), "{new_length}: {read:?}");
        }
    }
}

#[test]
fn punching_frees_the_pages_of_removed_rows_and_no_other() {
    let stored = Stored::new();
    let large = |value: Option<Vec<u8>>| -> Changes {
        (0..100u8).map(|number| (vec![b'x', number], value.clone().map(Into::into))).collect()
    };
    let image = stored.open(SMALL).unwrap();
    image.database().save_changes(&large(Some(vec![7; 60_000]))).unwrap();
    // These come to lie behind the large rows, so the file cannot merely be shortened.
    image.database().save_changes(&rows(2)).unwrap();
    image.database().save_changes(&large(None)).unwrap();
    drop(image);
    assert!(allocated_bytes(&stored.path) > 6_000_000);

    let file = File::options().read(true).write(true).open(&stored.path).unwrap();
    let pages = pages::Pages::new(file, &stored.path, SMALL).unwrap();
    let redb = Database::redb_on(&pages, 0).unwrap();
    pages.punch_unused().unwrap();
    assert!(allocated_bytes(&stored.path) < 1_000_000);
    drop((redb, pages));
    let image = stored.open(SMALL).unwrap();
    let found = image.rows(&[]).map(|row| row.map(|(key, value)| (key.to_vec(), Some(value))));
    assert_eq!(found.collect::<io::Result<Changes>>().unwrap(), rows(2));
}
