//! Counts, exactly, the sets of failed servers that lose nothing.

use std::collections::VecDeque;

use num_bigint::BigUint;

use super::number::{Magnitude, Probability};

/// The coefficient of xⁱ counts sets of i servers.
type Polynomial = Vec<BigUint>;

pub(super) struct SafeSets {
    pub(super) servers: usize,
    /// By the size of the set, up to the largest that can be safe.
    pub(super) counts: Polynomial,
}

impl SafeSets {
    /// The sets with no `depth` consecutive servers of any ring. No ring is smaller than `depth`.
    pub(super) fn count(rings: &[usize], depth: usize) -> Self {
        let mut counts = one();
        for alike in rings.chunk_by(|a, b| a == b) {
            let ring = ring_counts(alike[0], depth);
            counts = alike.iter().fold(counts, |counts, _| product(&counts, &ring));
        }
        Self { servers: rings.iter().sum(), counts }
    }

    /// The sets of voters whose failure leaves a majority.
    pub(super) fn minorities(voters: usize) -> Self {
        Self { servers: voters, counts: binomials(voters).take(voters.div_ceil(2)).collect() }
    }

    fn of_size(&self, size: usize) -> &BigUint {
        static NONE: BigUint = BigUint::ZERO;
        self.counts.get(size).unwrap_or(&NONE)
    }

    /// That the failed servers are a safe set, if each is `up` independently.
    pub(super) fn probability(&self, up: Probability) -> Probability {
        let (mut safe, mut fatal) = (Magnitude::ZERO, Magnitude::ZERO);
        for (down, all) in binomials(self.servers).enumerate() {
            let each = up.no.power(down) * up.yes.power(self.servers - down);
            safe = safe + each * Magnitude::of_count(self.of_size(down));
            fatal = fatal + each * Magnitude::of_count(&(all - self.of_size(down)));
        }
        Probability::from_odds(safe, fatal)
    }

    /// That one more failure loses nothing, given that `down` failures have lost nothing.
    pub(super) fn survives_another(&self, down: usize) -> Probability {
        let all = self.of_size(down) * (self.servers - down);
        let safe = self.of_size(down + 1) * (down + 1);
        Probability::from_odds(Magnitude::of_count(&safe), Magnitude::of_count(&(all - &safe)))
    }
}

fn one() -> Polynomial {
    vec![BigUint::from(1u8)]
}

/// The sets of 0, 1, … `of` servers among `of`.
fn binomials(of: usize) -> impl Iterator<Item = BigUint> {
    (0..=of).scan(BigUint::from(1u8), move |count, size| {
        let next = &*count * (of - size) / (size + 1);
        Some(std::mem::replace(count, next))
    })
}

/// A ring is a circle of runs, each one live server and fewer than m failed ones. So for n > m,
/// A(n) = (1 + x)·A(n−1) − xᵐ·A(n−m−1), where A(0) = m. Up to m, only the whole ring is fatal.
fn ring_counts(size: usize, depth: usize) -> Polynomial {
    let small = |size| match size {
        0 => vec![BigUint::from(depth)],
        _ => binomials(size).take(size).collect(),
    };
    let mut last: Polynomial = small(depth);
    // A(n−m−1) onwards, once those are past the small rings. Only the ones still needed are kept.
    let mut earlier = VecDeque::new();
    for n in depth + 1..=size {
        let mut next = last.clone();
        next.push(BigUint::ZERO);
        next[1..].iter_mut().zip(&last).for_each(|(sum, term)| *sum += term);
        let back = n - depth - 1;
        let excess = if back <= depth { Some(small(back)) } else { earlier.pop_front() };
        next[depth..].iter_mut().zip(excess.iter().flatten()).for_each(|(sum, term)| *sum -= term);
        next.truncate(n - n.div_ceil(depth) + 1);
        if n + depth < size {
            earlier.push_back(next.clone());
        }
        last = next;
    }
    last
}

fn product(left: &[BigUint], right: &[BigUint]) -> Polynomial {
    let mut product = vec![BigUint::ZERO; left.len() + right.len() - 1];
    for (shift, factor) in right.iter().enumerate() {
        product[shift..].iter_mut().zip(left).for_each(|(sum, term)| *sum += term * factor);
    }
    product
}
