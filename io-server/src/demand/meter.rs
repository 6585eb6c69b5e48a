//! Counts reads in bounded memory, and finds out how many this server can serve.

use std::time::Duration;

use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::cluster::policy::target::CLIENT_GROUPS;
use ringfs_common::wire::block::Feedback;
use ringfs_common::wire::demand::Load;

/// Any block with more than this fraction's share of the reads is sure to be counted, and a hot
/// one has several times that.
const COUNTERS: usize = 32;
/// The waits in a period, divided by its length, give how many reads were under way at a time.
/// From this many on, they were waiting for each other.
const SATURATED_QUEUE: f64 = 2.0;
/// A saturated period that served less lowers the known capacity by at most this factor, because
/// the clients may have been the slow side.
const CAPACITY_DECAY: f64 = 0.9;
/// A read that takes longer has missed its deadline.
const DEADLINE: Duration = Duration::from_secs(1);

/// A request takes about as long as 16 KiB more would.
pub fn cost(bytes: usize) -> u64 {
    bytes as u64 + (16 << 10)
}

pub struct Period {
    pub seconds: f64,
    pub capacity: f64,
    pub is_saturated: bool,
    /// The cost of the reads of the most-read blocks, never overstated.
    pub blocks: Vec<(BlockKey, u64)>,
}

pub struct Meter {
    period_start: Duration,
    /// Of all this period's reads.
    cost: u64,
    /// The sum of the waits that clients reported in this period.
    waits: Duration,
    /// The most-read blocks, each with the cost of its reads.
    blocks: Vec<(BlockKey, u64)>,
    /// In microseconds, for each group of clients: an estimate of the round trip.
    shortest_waits: [Option<u32>; CLIENT_GROUPS],
    /// Totals and estimates that outlast a period.
    load: Load,
}

impl Meter {
    pub fn new(now: Duration) -> Self {
        Self {
            period_start: now,
            cost: 0,
            waits: Duration::ZERO,
            blocks: Vec::new(),
            shortest_waits: [None; CLIENT_GROUPS],
            load: Load::default(),
        }
    }

    pub fn served(&mut self, feedback: Feedback, cost: u64) {
        let wait = Duration::from_micros(feedback.wait_micros.into());
        self.cost += cost;
        self.waits += wait;
        self.load.requests += 1;
        self.load.late_requests += u64::from(wait > DEADLINE);
        if !wait.is_zero() {
            let shortest =
                &mut self.shortest_waits[usize::from(feedback.client_group) % CLIENT_GROUPS];
            *shortest = Some(feedback.wait_micros.min(shortest.unwrap_or(u32::MAX)));
        }
    }

    /// The method of Misra and Gries: a block that finds no free counter lowers them all.
    pub fn count(&mut self, key: BlockKey, cost: u64) {
        if let Some((_, count)) = self.blocks.iter_mut().find(|(counted, _)| *counted == key) {
            *count += cost;
            return;
        }
        self.blocks.push((key, cost));
        if self.blocks.len() > COUNTERS {
            let least = self.blocks.iter().map(|&(_, count)| count).min().unwrap_or(0);
            self.blocks.retain_mut(|(_, count)| {
                *count -= least;
                *count > 0
            });
        }
    }

    pub fn forget(&mut self, key: BlockKey) {
        self.blocks.retain(|&(counted, _)| counted != key);
    }

    pub fn load(&self) -> Load {
        self.load.clone()
    }

    pub fn close_period(&mut self, now: Duration) -> Period {
        let seconds = now.saturating_sub(self.period_start).as_secs_f64().max(1e-3);
        let ended = std::mem::replace(self, Self::new(now));
        let rate = ended.cost as f64 / seconds;
        let is_saturated = ended.waits.as_secs_f64() / seconds >= SATURATED_QUEUE;
        let known = ended.load.capacity as f64;
        let capacity = match is_saturated {
            true => rate.max(known * CAPACITY_DECAY),
            false if known > 0.0 => rate.max(known),
            false => 0.0,
        };
        let link =
            |group: usize| ended.shortest_waits[group].unwrap_or(ended.load.link_micros[group]);
        let link_micros = std::array::from_fn(link);
        self.load = Load { capacity: capacity as u64, is_saturated, link_micros, ..ended.load };
        Period { seconds, capacity, is_saturated, blocks: ended.blocks }
    }
}

#[cfg(test)]
mod tests {
    use ringfs_common::cluster::ids::{BlockIndex, Ino};
    use ringfs_common::cluster::placement::Class;

    use super::*;

    #[test]
    fn a_hot_block_stands_out_among_any_number_of_cold_ones() {
        let key =
            |index| BlockKey { class: Class::Depth(2), ino: Ino(2), index: BlockIndex(index) };
        let mut meter = Meter::new(Duration::ZERO);
        for read in 0..100_000 {
            meter.count(key(if read % 8 == 0 { 0 } else { read }), 1);
            assert!(meter.blocks.len() <= COUNTERS);
        }
        let (_, counted) = meter.blocks.iter().find(|(block, _)| *block == key(0)).unwrap();
        assert!((12_500 - 100_000 / 32..=12_500).contains(counted), "{counted}");
    }

    #[test]
    fn capacity_is_the_rate_at_which_reads_queue() {
        let mut meter = Meter::new(Duration::ZERO);
        let mut period = |second, wait_micros| {
            (0..100).for_each(|_| meter.served(Feedback { client_group: 0, wait_micros }, 7));
            let period = meter.close_period(Duration::from_secs(second));
            (period.is_saturated, period.capacity)
        };
        assert_eq!(period(1, 5_000), (false, 0.0));
        assert_eq!(period(2, 80_000), (true, 700.0));
        assert_eq!(period(3, 5_000), (false, 700.0));
    }
}
