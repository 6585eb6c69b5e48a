use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use proptest::prelude::*;
use ringfs_common::cluster::ids::Term;
use tempfile::TempDir;

use super::segment::{SECTOR_BYTES, SEGMENT_BYTES};
use super::*;
use crate::metadata::disk::numbered;
use crate::metadata::era::Era;
use crate::metadata::folder::Folder;
use crate::metadata::raft::machine::{Applier, StateMachine};
use crate::metadata::stored::{Content, StoredEntry};

struct Builder;

impl StoreBuilder<Types, Log, Applier, TempDir> for Builder {
    async fn build(&self) -> Result<(TempDir, Log, Applier), StorageError<Types>> {
        let scratch = TempDir::new().unwrap();
        let folder = Folder(scratch.path().into());
        folder.create_era(Era(0)).unwrap();
        let path = folder.era_path(Era(0));
        let machine = StateMachine::open(&path, 1 << 20, Arc::default()).unwrap();
        Ok((scratch, Log::open(&path, Arc::default()).unwrap(), Applier::new(machine)))
    }
}

#[tokio::test]
async fn passes_openrafts_storage_suite() {
    Suite::test_all(Builder).await.unwrap();
}

fn position(index: u64) -> Position {
    Position { term: Term(1), index }
}

fn entry(index: u64, bytes: usize) -> Record {
    let content = Content::Command(vec![index as u8 + 1; bytes].into());
    Record::Appended(StoredEntry { position: position(index), content })
}

/// Each entry is a frame of its own, of two sectors.
fn log_of(entries: u64) -> (TempDir, Files) {
    let scratch = TempDir::new().unwrap();
    Files::create(scratch.path()).unwrap();
    let (mut files, _) = Files::open(scratch.path()).unwrap();
    (0..entries).for_each(|index| files.write(&[entry(index, SECTOR_BYTES)]).unwrap());
    (scratch, files)
}

fn overwrite(folder: &TempDir, offset: usize, bytes: &[u8]) {
    let (_, path) = &numbered(folder.path(), "log-").unwrap()[0];
    fs::File::options().write(true).open(path).unwrap().write_all_at(bytes, offset as u64).unwrap();
}

fn offset_of(index: usize) -> usize {
    (2 + 2 * index) * SECTOR_BYTES
}

fn refusal(folder: &TempDir) -> String {
    Log::read(folder.path()).unwrap_err().to_string()
}

#[test]
fn a_torn_last_write_is_dropped_and_the_log_goes_on() {
    for lost_sector in [0, SECTOR_BYTES] {
        let (folder, _) = log_of(3);
        overwrite(&folder, offset_of(2) + lost_sector, &[0; SECTOR_BYTES]);
        let (mut files, contents) = Files::open(folder.path()).unwrap();
        assert_eq!(contents.last(), Some(position(1)));
        files.write(&[entry(2, 1)]).unwrap();
        assert_eq!(Log::read(folder.path()).unwrap().last(), Some(position(2)));
    }
}

#[test]
fn damage_before_the_end_is_refused() {
    // In the salt, and in a frame's salt, length and body.
    for offset in [14, offset_of(1), offset_of(1) + 9, offset_of(1) + 100] {
        let (folder, _) = log_of(3);
        overwrite(&folder, offset, &[0xee; 4]);
        assert!(refusal(&folder).contains("fails its checksum"));
    }
}

#[test]
fn after_an_orderly_close_even_the_last_entry_cannot_pass_for_torn() {
    let (folder, mut files) = log_of(3);
    files.seal().unwrap();
    overwrite(&folder, offset_of(2) + 100, &[0xee]);
    assert!(refusal(&folder).contains("fails its checksum"));
}

#[test]
fn a_full_log_is_shortened_with_no_room_for_another_segment() {
    let (folder, mut files) = log_of(0);
    let mut last = 0;
    files.write(&[entry(0, SEGMENT_BYTES / 2), entry(1, SEGMENT_BYTES * 99 / 100)]).unwrap();
    for (_, spare) in numbered(folder.path(), "spare-").unwrap() {
        fs::remove_file(spare).unwrap();
    }
    fs::create_dir(folder.path().join("spare-0")).unwrap();
    while files.write(&[entry(last + 2, 1)]).is_ok() {
        last += 1;
    }
    (0..4).for_each(|_| Files::open(folder.path()).unwrap().0.seal().unwrap());
    Log::shorten(folder.path(), position(last)).unwrap();
    assert_eq!(numbered(folder.path(), "log-").unwrap().len(), 1);
    assert_eq!(Log::read(folder.path()).unwrap().entries.len(), 1);
}

#[test]
fn a_log_can_be_closed_again_and_again_when_its_segment_is_full() {
    let (folder, mut files) = log_of(0);
    files.write(&[entry(0, SEGMENT_BYTES - 5 * SECTOR_BYTES)]).unwrap();
    for _ in 0..4 {
        files.write([]).and_then(|()| files.seal()).unwrap();
        files = Files::open(folder.path()).unwrap().0;
    }
    files.write(&[entry(1, 1)]).unwrap();
    assert_eq!(Log::read(folder.path()).unwrap().entries.len(), 2);
}

#[test]
fn an_unknown_version_is_refused_by_name() {
    let (folder, _) = log_of(1);
    overwrite(&folder, 8, &[9]);
    assert!(refusal(&folder).contains("metadata log has format version 9"));
}

#[test]
fn a_missing_segment_is_refused() {
    for missing in [0, 1, 2] {
        let (folder, mut files) = log_of(0);
        (0..3).for_each(|index| files.write(&[entry(index, 3 << 20)]).unwrap());
        fs::remove_file(&numbered(folder.path(), "log-").unwrap()[missing].1).unwrap();
        assert!(refusal(&folder).contains("missing"));
    }
}

#[tokio::test]
async fn unloaded_entries_are_read_from_their_segments_until_they_are_purged() {
    let (folder, mut files) = log_of(0);
    // Three fit in a segment. The truncations void entries of their own segment, and of earlier ones.
    let mut expected = Contents::default();
    for (first, last) in [(0, 7), (2, 3), (3, 11)] {
        let truncation = Record::TruncatedAfter(u64::checked_sub(first, 1).map(position));
        let entries = (first..=last).map(|index| entry(index, 1_200_000 + last as usize));
        for record in std::iter::once(truncation).chain(entries) {
            files.write([&record]).unwrap();
            expected.record(record).unwrap();
        }
    }
    let mut log = Log::open(folder.path(), Arc::default()).unwrap();
    log.unload(10).unwrap();
    assert_eq!(log.inspect(|log| log.entries.len()), 1);
    for index in (0..12).chain([4]) {
        let read = log.limited_get_log_entries(index, 12).await.unwrap().remove(0);
        assert!(Some(&StoredEntry::from(read)) == expected.get(index), "entry {index}");
    }
    log.purge(position(5).into()).await.unwrap();
    assert_eq!(log.limited_get_log_entries(6, 7).await.unwrap()[0].log_id.index, 6);
    log.close().await;
    assert_eq!(Log::read(folder.path()).unwrap().purged, Some(position(10)));
}

#[test]
fn the_log_gives_up_all_but_a_few_spares_and_makes_them_again() {
    let (folder, mut files) = log_of(0);
    let spares = Spares(folder.path().into());
    let before = spares.usage().unwrap();
    assert_eq!(std::iter::from_fn(|| spares.release().unwrap().then_some(())).count(), 5);
    assert_eq!(spares.usage().unwrap().bytes, before.bytes - before.releasable_bytes);
    (0..3).for_each(|index| files.write(&[entry(index, 3 << 20)]).unwrap());
    assert_eq!(spares.usage().unwrap().bytes, 3 * SEGMENT_BYTES as u64);
    spares.refill(u64::MAX).unwrap();
    assert_eq!(spares.usage().unwrap().bytes, LOG_RESERVE_BYTES);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(8))]

    #[test]
    fn the_files_always_replay_to_what_memory_holds(
        steps in prop::collection::vec((0..8u8, 0..1_500_000usize), 1..40),
    ) {
        let (folder, mut files) = log_of(0);
        let mut expected = Contents::default();
        for (kind, number) in steps {
            let some = expected.entries.get(number % expected.entries.len().max(1));
            let record = match (kind, some.map(|entry| entry.position)) {
                (0, Some(last)) => Record::TruncatedAfter(Some(last)),
                (1 | 2, Some(last)) => Record::Purged(last),
                (3, _) => {
                    let term = Term(number as u64);
                    Record::Voted(StoredVote { term, candidate: 1.into(), has_won: true })
                }
                _ => entry(expected.last().map_or(0, |last| last.index + 1), number),
            };
            files.write([&record]).unwrap();
            files.recycle().unwrap();
            expected.record(record).unwrap();
            if number % 4 == 0 {
                files = Files::open(folder.path()).unwrap().0;
            }
        }
        prop_assert!(Log::read(folder.path()).unwrap() == expected);
    }
}
