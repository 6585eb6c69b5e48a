use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;

const TABLE: Table<(u64, u64), u8> = Table::new(b'a');
const NEXT_TABLE: Table<u64, u8> = Table::new(b'b');

fn blank(folder: &tempfile::TempDir) -> Rows {
    Rows::new(Database::create(&folder.path().join("rows"), 1 << 20).unwrap())
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn reads_see_the_latest_write_at_every_stage_of_a_checkpoint(
        steps in prop::collection::vec((0..10u8, 0..3u64, 0..6u64), 1..100),
    ) {
        let folder = tempfile::tempdir().unwrap();
        let mut rows = blank(&folder);
        rows.put(NEXT_TABLE, 0, &0);
        let mut model = BTreeMap::new();
        let mut saving: Option<Arc<Changes>> = None;
        for (kind, owner, item) in steps {
            match kind {
                0 => match saving.take() {
                    None => saving = Some(rows.start_saving()),
                    Some(changes) => {
                        rows.finish_saving(rows.saved().database().save_changes(&changes).unwrap());
                    }
                },
                1..4 => {
                    rows.remove(TABLE, (owner, item));
                    model.remove(&(owner, item));
                }
                value => {
                    rows.put(TABLE, (owner, item), &value);
                    model.insert((owner, item), value);
                }
            }
            let all: BTreeMap<_, _> = rows.scan(TABLE, (0, 0)).map(Result::unwrap).collect();
            prop_assert_eq!(&all, &model);
            let under: Vec<_> = rows.scan_under(TABLE, 1, item).map(Result::unwrap).collect();
            let expected = model.range((1, item)..(2, 0)).map(|(&(_, item), &value)| (item, value));
            prop_assert_eq!(under, expected.collect::<Vec<_>>());
            prop_assert_eq!(rows.get(TABLE, (0, item)).unwrap(), model.get(&(0, item)).copied());
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn scans_that_seek_past_removed_runs_miss_no_row(
        steps in prop::collection::vec((0..12u8, 0..3u64, 0..80u64, 1..50u64), 1..80),
    ) {
        let mut rows = Rows::new(Database::in_memory().unwrap());
        let mut model = std::collections::BTreeSet::new();
        let mut saving: Option<Arc<Changes>> = None;
        for (kind, owner, first, count) in steps {
            let keys = (first..first + count).map(|item| (owner, item));
            match kind {
                0 => match saving.take() {
                    None => saving = Some(rows.start_saving()),
                    Some(changes) => {
                        rows.finish_saving(rows.saved().database().save_changes(&changes).unwrap());
                    }
                },
                1..6 => keys.for_each(|key| {
                    rows.remove(TABLE, key);
                    model.remove(&key);
                }),
                _ => keys.take(if kind < 8 { 50 } else { 1 }).for_each(|key| {
                    rows.put(TABLE, key, &0);
                    model.insert(key);
                }),
            }
            let under = rows.scan_under(TABLE, owner, count).map(|row| (owner, row.unwrap().0));
            prop_assert!(under.eq(model.range((owner, count)..(owner + 1, 0)).copied()));
            let all = rows.scan(TABLE, (0, first)).map(|row| row.unwrap().0);
            prop_assert!(all.eq(model.range((0, first)..).copied()));
        }
    }
}

#[test]
fn a_damaged_database_is_never_read_as_sound() {
    const TEXTS: Table<u64, String> = Table::new(b't');
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("rows");
    let mut rows = blank(&folder);
    rows.put(TEXTS, 1, &"the stored text".into());
    let changes = rows.start_saving();
    rows.saved().database().save_changes(&changes).unwrap();
    drop(rows);
    let mut bytes = std::fs::read(&path).unwrap();
    let at = bytes.windows(6).position(|window| window == b"stored").unwrap();
    bytes[at] = b'S';
    std::fs::write(&path, bytes).unwrap();
    assert!(
        Database::open(&path, 1 << 20).and_then(|image| Rows::new(image).get(TEXTS, 1)).is_err()
    );
}
