//! Random changes against the model, with crashes at every kind of call to the disk.
//!
//! A seed fixes the workload and the faults, but not how the store's threads interleave.

use std::collections::BTreeSet;

use futures::future::join_all;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::model::{Model, Step, keys, perform, random_step};
use super::*;
use crate::store::disk::simulated::{Fault, Verb};
use crate::store::format::{DATA_FILE, INDEX_FILE};

/// Each with the most such calls that may pass before the crash.
const CRASH_POINTS: [(&str, Verb, u32); 6] = [
    (DATA_FILE, Verb::Write, 300),
    (DATA_FILE, Verb::Flush, 40),
    (DATA_FILE, Verb::Punch, 6),
    (DATA_FILE, Verb::Flush, 2),
    (INDEX_FILE, Verb::Write, 100),
    (INDEX_FILE, Verb::Flush, 16),
];

/// What happened over all seeds, to show that the test reaches what it is meant to.
type Seen = Arc<Mutex<BTreeSet<String>>>;

struct Trial {
    rng: StdRng,
    disk: SimulatedDisk,
    model: Model,
    /// Changes that were under way at the crash.
    doubtful: Vec<(BlockKey, Step)>,
    version: u64,
    seen: Seen,
}

impl Trial {
    fn note(&self, event: &str) {
        self.seen.lock().insert(event.to_owned());
    }

    fn plan_crash(&mut self) {
        let &(file, verb, most) = CRASH_POINTS.choose(&mut self.rng).unwrap();
        let mut left = self.rng.random_range(1..=most);
        let seen = self.seen.clone();
        self.disk.set_rule(move |call| {
            left -= u32::from(call.file == file && call.verb == verb);
            (left == 0).then(|| seen.lock().insert(format!("{verb:?} {file}"))).map(|_| Fault::Die)
        });
    }

    /// One run of the store, from its start to its crash.
    async fn live(&mut self) -> Result<(), StoreError> {
        let settings = if self.rng.random_bool(0.7) { cramped() } else { roomy() };
        let store = open(&self.disk, settings).map_err(|error| {
            assert!(self.disk.is_dead(), "{error}");
            self.note("crashed while starting");
            StoreError::Failed
        })?;
        self.settle_doubts(&store).await?;
        // A dead disk's reads are rightly called damaged, so only changes meet the crash.
        self.disk.set_rule(|_| None);
        if self.disk.is_dead() {
            return Err(StoreError::Failed);
        }
        self.model.check(&store, &mut self.rng).await?;
        self.plan_crash();
        for _ in 0..self.rng.random_range(1..60) {
            self.change_some(&store).await?;
            self.model.check_listings(&store, &mut self.rng).await?;
        }
        if self.rng.random_bool(0.5) { store.close().await } else { Ok(()) }
    }

    /// Whichever way each went, the model then holds the store to it.
    async fn settle_doubts(&mut self, store: &DiskStore) -> Result<(), StoreError> {
        while let Some((key, step)) = self.doubtful.last() {
            let applied = store.state(*key).await? == step.as_ref().map(|(state, _)| state.clone());
            if applied {
                self.model.apply(*key, step);
            }
            if step.is_some() {
                self.note(if applied {
                    "kept a doubtful write"
                } else {
                    "dropped a doubtful write"
                });
            }
            self.doubtful.pop();
        }
        Ok(())
    }

    async fn change_some(&mut self, store: &DiskStore) -> Result<(), StoreError> {
        let count = self.rng.random_range(1..8);
        let mut steps = Vec::new();
        for &key in keys().choose_multiple(&mut self.rng, count) {
            self.version += 1;
            steps.push((key, random_step(&mut self.rng, self.version)));
        }
        self.disk.withhold(if self.rng.random_bool(0.05) { u64::MAX } else { 0 });
        let outcomes = join_all(steps.iter().map(|(key, step)| perform(store, *key, step))).await;
        self.disk.withhold(0);
        for ((key, step), outcome) in steps.into_iter().zip(outcomes) {
            match outcome {
                Ok(()) => self.model.apply(key, &step),
                Err(StoreError::NoSpace) => self.note("ran out of space"),
                Err(StoreError::Failed) => self.doubtful.push((key, step)),
                Err(StoreError::Damaged) => panic!("{step:?} was refused"),
            }
        }
        if self.doubtful.is_empty() { Ok(()) } else { Err(StoreError::Failed) }
    }

    async fn run(&mut self) {
        for _ in 0..12 {
            if self.rng.random_bool(0.3) {
                self.plan_crash();
            }
            assert!(self.live().await.is_ok() || self.disk.is_dead(), "failed on a sound disk");
            let lose_power = self.rng.random_bool(0.75);
            self.disk = if lose_power {
                self.disk.after_power_cut(&mut self.rng)
            } else {
                self.disk.copy()
            };
            if audit(&self.disk, keys()) > 0 {
                self.note("spilled extents");
            }
        }
        let store = open(&self.disk, cramped()).unwrap();
        self.settle_doubts(&store).await.unwrap();
        self.model.check(&store, &mut self.rng).await.unwrap();
    }
}

/// `RINGFS_STORE_SEEDS` asks for a longer run.
#[tokio::test]
async fn acknowledged_changes_survive_and_others_are_atomic() {
    let seeds = std::env::var("RINGFS_STORE_SEEDS").map_or(30, |count| count.parse().unwrap());
    let seen = Seen::default();
    for seed in 0..seeds {
        println!("seed {seed}");
        let (rng, disk) = (StdRng::seed_from_u64(seed), SimulatedDisk::new(32 * MIB));
        let (model, doubtful, version) = Default::default();
        Trial { rng, disk, model, doubtful, version, seen: seen.clone() }.run().await;
    }
    let crashes = CRASH_POINTS.map(|(file, verb, _)| format!("{verb:?} {file}"));
    let events = [
        "crashed while starting",
        "kept a doubtful write",
        "dropped a doubtful write",
        "ran out of space",
        "spilled extents",
    ];
    for event in crashes.iter().map(String::as_str).chain(events) {
        assert!(seen.lock().contains(event), "never seen: {event}");
    }
}

#[tokio::test]
async fn a_power_cut_at_any_point_of_the_first_start_needs_no_repair() {
    let mut rng = StdRng::seed_from_u64(0);
    for calls in 1.. {
        let disk = SimulatedDisk::new(16 * MIB);
        let mut left = calls;
        disk.set_rule(move |_| {
            left -= 1;
            (left == 0).then_some(Fault::Die)
        });
        drop(open(&disk, cramped()));
        let store = open(&disk.after_power_cut(&mut rng), cramped()).unwrap();
        put(&store, 0, 1, 0..1).await.unwrap();
        if !disk.is_dead() {
            return assert!(calls > 10);
        }
    }
}
