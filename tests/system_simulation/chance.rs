//! Random choices. Inside a simulation, the seed decides them.

use std::ops::Range;
use std::time::Duration;

use rand::seq::SliceRandom;

pub fn below(limit: usize) -> usize {
    rand::random_range(0..limit)
}

pub fn chance(probability: f64) -> bool {
    rand::random_bool(probability)
}

pub fn pick<T: Clone>(choices: &[T]) -> T {
    choices[below(choices.len())].clone()
}

pub fn shuffled(count: usize) -> Vec<usize> {
    let mut all: Vec<_> = (0..count).collect();
    all.shuffle(&mut rand::rng());
    all
}

pub fn pause(milliseconds: Range<u64>) {
    std::thread::sleep(Duration::from_micros(rand::random_range(
        milliseconds.start * 1000..milliseconds.end * 1000,
    )));
}
