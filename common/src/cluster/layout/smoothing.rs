//! Swaps homes until neighbouring slots differ and no server's slots bunch together. Without this,
//! the small unevenness that each change leaves would add up over a cluster's life.
//!
//! A server's *lead* at a slot is how many more of the earlier slots it has than an even pace would
//! give it. The less its lead varies, the closer every run of slots is to its fair share.

use crate::cluster::ids::ServerId;

/// A slot's data is moved only to take this much, in slots squared, off the variance of the leads.
const MOVE_PRICE: f64 = 0.1;
/// Worth the two moves of a swap, but not a swap that makes long runs uneven.
const EQUAL_NEIGHBOURS_PRICE: f64 = 1.0;
/// Smaller gains are not worth another pass.
const MIN_GAIN: f64 = 0.005;
/// Swaps over more slots than this seldom help, and take long to search.
const MAX_SWAP_DISTANCE: usize = 128;
/// Bounds the time taken. Nearly all is gained in the first three.
const MAX_PASSES: usize = 5;

/// At most `spare_moves` more slots end up away from their `old` home.
pub(super) fn smoothed(
    homes: Vec<ServerId>,
    old: &[ServerId],
    spare_moves: usize,
) -> Vec<ServerId> {
    let mut servers = homes.clone();
    servers.sort();
    servers.dedup();
    let number = |id| servers.binary_search(id).unwrap_or(usize::MAX);
    let homes: Vec<_> = homes.iter().map(number).collect();
    let mut search = Search {
        lead_sums: (0..servers.len()).map(|server| lead_sums(&homes, server)).collect(),
        old: old.iter().map(number).collect(),
        homes,
        spare_moves: spare_moves as isize,
    };
    for _ in 0..MAX_PASSES {
        if (0..old.len()).filter(|&slot| search.improve(slot)).count() == 0 {
            break;
        }
    }
    search.homes.into_iter().map(|server| servers[server]).collect()
}

/// Servers are numbered from 0 here.
struct Search {
    homes: Vec<usize>,
    old: Vec<usize>,
    lead_sums: Vec<Vec<f64>>,
    spare_moves: isize,
}

impl Search {
    /// Makes the best swap with this slot, if any helps.
    fn improve(&mut self, slot: usize) -> bool {
        let mut best = (MIN_GAIN, slot);
        let (len, equal) = (self.homes.len(), self.equal_neighbours(slot));
        for other in (slot..len).chain(0..slot).take(MAX_SWAP_DISTANCE) {
            let moves = self.added_moves(slot, other);
            if self.homes[slot] == self.homes[other] || moves > self.spare_moves {
                continue;
            }
            let gain = self.variance_saved(slot, other) - MOVE_PRICE * moves as f64;
            let parting = EQUAL_NEIGHBOURS_PRICE * (equal + self.equal_neighbours(other)) as f64;
            if gain + parting > best.0 {
                let gain = gain + EQUAL_NEIGHBOURS_PRICE * self.neighbours_parted(slot, other);
                if gain > best.0 {
                    best = (gain, other);
                }
            }
        }
        let other = best.1;
        if other != slot {
            self.spare_moves -= self.added_moves(slot, other);
            self.homes.swap(slot, other);
            for server in [self.homes[slot], self.homes[other]] {
                self.lead_sums[server] = lead_sums(&self.homes, server);
            }
        }
        other != slot
    }

    fn added_moves(&self, a: usize, b: usize) -> isize {
        let is_away = |slot: usize, home: usize| isize::from(self.old[slot] != self.homes[home]);
        is_away(a, b) + is_away(b, a) - is_away(a, a) - is_away(b, b)
    }

    /// Between the two slots, a swap takes 1 off one server's lead and adds 1 to the other's.
    fn variance_saved(&self, a: usize, b: usize) -> f64 {
        let (first, last) = (a.min(b), a.max(b));
        let between = |slot: usize| {
            let sums = &self.lead_sums[self.homes[slot]];
            sums[last] - sums[first]
        };
        let (len, span) = (self.homes.len() as f64, (last - first) as f64);
        2.0 * (between(first) - between(last) - span * (1.0 - span / len)) / len
    }

    fn neighbours_parted(&mut self, a: usize, b: usize) -> f64 {
        let before = self.equal_neighbours(a) + self.equal_neighbours(b);
        self.homes.swap(a, b);
        let after = self.equal_neighbours(a) + self.equal_neighbours(b);
        self.homes.swap(a, b);
        before as f64 - after as f64
    }

    fn equal_neighbours(&self, slot: usize) -> usize {
        let len = self.homes.len();
        let neighbours =
            [slot.checked_sub(1).unwrap_or(len - 1), if slot + 1 < len { slot + 1 } else { 0 }];
        neighbours.into_iter().filter(|&other| self.homes[other] == self.homes[slot]).count()
    }
}

/// For each slot, the sum over the earlier slots of the server's lead less its mean lead.
fn lead_sums(homes: &[usize], server: usize) -> Vec<f64> {
    let len = homes.len() as f64;
    let pace = homes.iter().filter(|&&home| home == server).count() as f64 / len;
    let (mut lead, mut sum) = (0.0, 0.0);
    let mut sums = Vec::with_capacity(homes.len());
    for &home in homes {
        sums.push(sum);
        lead += f64::from(home == server) - pace;
        sum += lead;
    }
    (0..).zip(sums).map(|(slot, before)| before - sum / len * f64::from(slot)).collect()
}
