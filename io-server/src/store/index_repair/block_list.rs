//! Works out which blocks a chain had, when its rows cannot all be reached.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use ringfs_common::cluster::ids::Epoch;
use ringfs_common::cluster::placement::{BlockKey, ChainId};
use ringfs_common::wire::block::Stamp;

use super::raw_file::RawFile;
use super::snapshot::{Order, Snapshot, Tallies, Tally};
use super::tree::{Node, Place};
use crate::store::block_digest;

/// For a block of which only the key is left. It is earlier than any that a head gives.
const UNKNOWN_STAMP: Stamp = Stamp { epoch: Epoch(0), counter: 0 };

/// A digest has 128 bits, so a wrong choice among this many matches it once in 2^32 times.
const MAX_STRAYS: usize = 96;

const ORDERS: [Order; 2] = [Order::ByKey, Order::ByChain];

pub type Stamps = BTreeMap<BlockKey, Stamp>;

/// The blocks of these chains. `None` if one of them has left no trace.
pub fn list_blocks(
    file: &RawFile,
    snapshot: &Snapshot,
    chains: Tallies,
) -> io::Result<Option<Stamps>> {
    let start = |(id, expected)| (id, Traces { expected, ..Traces::default() });
    let mut chains: BTreeMap<ChainId, Traces> = chains.into_iter().map(start).collect();
    let mut listed = Stamps::new();
    // Where the order by chain is whole, nothing else is asked.
    for order in [Order::ByChain, Order::ByKey] {
        if chains.is_empty() {
            break;
        }
        snapshot.tree(order).walk(file, |row| {
            if let Some(key) = order.key(&row)
                && let Some(traces) = chains.get_mut(&key.chain())
            {
                match order.block(&row) {
                    Some((_, stamp)) => _ = traces.stamps.entry(key).or_insert(stamp),
                    None => traces.bare_keys.extend(row.is_key_sound.then_some(key)),
                }
            }
            Ok(true)
        })?;
        let whole = chains.extract_if(.., |_, traces| traces.tally() == traces.expected);
        listed.extend(whole.flat_map(|(_, traces)| traces.stamps));
    }
    if !chains.is_empty() {
        find_strays(file, &mut chains)?;
    }
    for traces in chains.into_values() {
        let Some(stamps) = traces.complete() else { return Ok(None) };
        listed.extend(stamps);
    }
    Ok(Some(listed))
}

fn find_strays(file: &RawFile, chains: &mut BTreeMap<ChainId, Traces>) -> io::Result<()> {
    for first in 1..file.pages {
        let node = Node::read(file, Place { first, pages: 1 })?;
        for row in node.iter().flat_map(Node::rows) {
            if let Some((key, stamp)) = ORDERS.into_iter().find_map(|order| order.block(&row))
                && let Some(traces) = chains.get_mut(&key.chain())
                && !traces.stamps.contains_key(&key)
            {
                traces.strays.insert((key, stamp));
            }
        }
    }
    Ok(())
}

/// What is left of one chain.
#[derive(Default)]
struct Traces {
    expected: Tally,
    /// From the sound rows in the trees.
    stamps: Stamps,
    /// Of the rows there whose values are bad.
    bare_keys: BTreeSet<BlockKey>,
    /// From leaves that no tree reaches. They may be under a bad branch, or long outdated.
    strays: BTreeSet<(BlockKey, Stamp)>,
}

impl Traces {
    fn tally(&self) -> Tally {
        let tallies = self.stamps.iter().map(|(&key, &stamp)| Tally::of(key, stamp));
        tallies.fold(Tally::default(), Tally::plus)
    }

    fn complete(mut self) -> Option<Stamps> {
        if let Some(current) = self.current_strays() {
            self.stamps.extend(current);
            return (self.tally() == self.expected).then_some(self.stamps);
        }
        let known = self.stamps.len();
        for key in self.bare_keys {
            self.stamps.entry(key).or_insert(UNKNOWN_STAMP);
        }
        let count = self.stamps.len();
        (known < count && count as u64 == self.expected.blocks).then_some(self.stamps)
    }

    /// Those that make up what the digest lacks. It is an XOR, so Gaussian elimination finds them.
    fn current_strays(&self) -> Option<Vec<(BlockKey, Stamp)>> {
        if self.strays.len() > MAX_STRAYS {
            return None;
        }
        // A digest, and a bit for each of the strays that it is made of.
        type Sum = (u128, u128);
        let reduce = |basis: &[Sum], sum: Sum| {
            basis.iter().fold(sum, |sum, other| sum.min((sum.0 ^ other.0, sum.1 ^ other.1)))
        };
        let mut basis = Vec::new();
        for (number, &(key, stamp)) in self.strays.iter().enumerate() {
            basis.push(reduce(&basis, (block_digest(key, stamp), 1 << number)));
        }
        let (rest, chosen) = reduce(&basis, (self.tally().digest ^ self.expected.digest, 0));
        let strays = self.strays.iter().enumerate().filter(|(number, _)| chosen >> number & 1 == 1);
        (rest == 0).then(|| strays.map(|(_, &stray)| stray).collect())
    }
}
