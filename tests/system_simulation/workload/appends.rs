//! All clients append numbered records to one file.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use super::{User, Workload};
use crate::chance::chance;
use crate::runner::{Violation, count, violated};

const PATH: &str = "/appended";
const RECORD_WORDS: usize = 40;
const MAX_BYTES: usize = 1 << 20;

#[derive(Default)]
struct State {
    begun: u64,
    acknowledged: BTreeSet<u64>,
}

#[derive(Default)]
pub struct Appends(Mutex<State>);

impl Appends {
    fn append(&self, user: &User) -> Option<()> {
        self.0.lock().begun += 1;
        let record = self.0.lock().begun;
        let appended = user.program.open(PATH, libc::O_WRONLY | libc::O_APPEND).and_then(|file| {
            file.write(0, &record.to_le_bytes().repeat(RECORD_WORDS))?;
            file.sync()
        });
        user.attempt("appending", appended)?;
        self.0.lock().acknowledged.insert(record);
        log::debug!("record {record} is synced");
        count("synced writes", 1);
        Some(())
    }

    fn read(&self, user: &User) -> Option<()> {
        let acknowledged = self.0.lock().acknowledged.clone();
        let words = user.read_words(PATH, MAX_BYTES)?;
        let mut found = BTreeSet::new();
        for record in words.chunks(RECORD_WORDS) {
            if record != [record[0]; RECORD_WORDS]
                || !(1..=self.0.lock().begun).contains(&record[0])
            {
                violated(
                    Violation::WrongBytes,
                    format_args!("c{} read the record {record:?}", user.client),
                );
            } else if !found.insert(record[0]) {
                violated(Violation::AppendRepeated, format_args!("record {}", record[0]));
            }
        }
        if let Some(lost) = acknowledged.difference(&found).next() {
            violated(Violation::AppendLost, format_args!("c{} read no record {lost}", user.client));
        }
        count("reads", 1);
        Some(())
    }
}

impl Workload for Appends {
    fn prepare(&self, user: &User) {
        user.make_file(PATH);
    }

    fn step(&self, user: &User) {
        let _ = if chance(0.7) { self.append(user) } else { self.read(user) };
    }

    fn verify(&self, user: &User) {
        self.read(user).unwrap();
    }
}
