//! One client truncates a file and writes it anew, with a hole in front. The other reads it.

use std::collections::BTreeSet;
use std::ops::Range;

use parking_lot::Mutex;

use super::{User, Workload};
use crate::chance::{chance, pick};
use crate::cluster::BLOCK_BYTES;
use crate::runner::{Violation, count, violated};

const PATH: &str = "/rewritten";
/// In words.
const STARTS: [usize; 4] = [0, 100, BLOCK_BYTES / 8 - 300, BLOCK_BYTES / 8 + 50];
const LENGTHS: [usize; 3] = [1, 200, 900];
const MAX_BYTES: usize = 2 * BLOCK_BYTES;

/// Each version's words hold its number.
#[derive(Clone, Default)]
struct State {
    begun: u64,
    acknowledged: u64,
    /// The words of the acknowledged version.
    written: Range<usize>,
    /// Their bytes may show in a later hole, as docs/semantics.md says.
    of_dead_clients: BTreeSet<u64>,
}

#[derive(Default)]
pub struct Rewrites(Mutex<State>);

impl Rewrites {
    fn write(&self, user: &User) -> Option<()> {
        self.0.lock().begun += 1;
        let (version, start, length) = (self.0.lock().begun, pick(&STARTS), pick(&LENGTHS));
        let by_descriptor = chance(0.3);
        let flags = libc::O_WRONLY | if by_descriptor { 0 } else { libc::O_TRUNC };
        let written = user.program.open(PATH, flags).and_then(|file| {
            if by_descriptor {
                file.truncate(0)?;
            }
            file.write(start as u64 * 8, &version.to_le_bytes().repeat(length))?;
            file.sync()
        });
        let mut state = self.0.lock();
        if user.program.has_lost_its_mount() {
            state.of_dead_clients.insert(version);
        }
        user.attempt("rewriting", written)?;
        (state.acknowledged, state.written) = (version, start..start + length);
        log::debug!("version {version} has the words {:?}", state.written);
        count("synced writes", 1);
        Some(())
    }

    fn read(&self, user: &User) -> Option<()> {
        let before = self.0.lock().clone();
        let words = user.read_words(PATH, MAX_BYTES)?;
        let (after, floor) = (self.0.lock().clone(), before.acknowledged);
        let is_settled = after.begun == floor;
        let fail = |violation, found: String| {
            let (client, written) = (user.client, &before.written);
            violated(
                violation,
                format_args!(
                    "c{client} read {found}, after version {floor} was synced at {written:?}"
                ),
            )
        };
        let mut index = 0;
        for run in words.chunk_by(u64::eq) {
            let (word, place) = (run[0], index..index + run.len());
            index = place.end;
            let is_hole = place.end <= before.written.start || place.start >= before.written.end;
            let is_right = match word {
                0 => is_hole || !is_settled,
                _ if word == floor => place == before.written || !is_settled,
                _ if word < floor => {
                    after.of_dead_clients.contains(&word) && (is_hole || !is_settled)
                }
                _ => word <= after.begun,
            };
            if !is_right {
                let violation =
                    if word < floor { Violation::StaleRead } else { Violation::WrongBytes };
                fail(violation, format!("{word} at {place:?}"));
            }
        }
        if is_settled && words.len() != before.written.end {
            fail(Violation::StaleRead, format!("{} words", words.len()));
        }
        count("reads", 1);
        Some(())
    }
}

impl Workload for Rewrites {
    fn prepare(&self, user: &User) {
        user.make_file(PATH);
    }

    fn step(&self, user: &User) {
        let _ = if user.client == 0 && chance(0.6) { self.write(user) } else { self.read(user) };
    }

    fn verify(&self, user: &User) {
        self.read(user).unwrap();
    }
}
