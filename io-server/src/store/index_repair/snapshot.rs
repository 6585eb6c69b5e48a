//! One checkpoint in the index's file, read without redb.

use std::collections::{BTreeMap, HashMap};
use std::io;

use redb::TableHandle;
use ringfs_common::cluster::placement::{BlockKey, ChainId};
use ringfs_common::wire::block::Stamp;

use super::raw_file::{Pages, RawFile};
use super::tree::{MAX_DEPTH, Node, Place, Row, Tree};
use crate::store::block_digest;
use crate::store::catalog::Totals;
use crate::store::extents::Extent;
use crate::store::index::{
    BLOCKS, CHAINS, Rows, SPILLED, SUMMARY, Summary, block_row, chain_row, decode, key_of_row,
};

/// Equal for equal sets of keys and stamps.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Tally {
    pub blocks: u64,
    pub digest: u128,
}

impl Tally {
    pub fn of(key: BlockKey, stamp: Stamp) -> Self {
        Self { blocks: 1, digest: block_digest(key, stamp) }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            blocks: self.blocks.saturating_add(other.blocks),
            digest: self.digest ^ other.digest,
        }
    }
}

/// It has no chain without blocks.
pub type Tallies = BTreeMap<ChainId, Tally>;

pub fn tallies_of(totals: &Totals) -> Tallies {
    let chains = totals.chains.iter().filter(|(_, chain)| chain.blocks > 0);
    chains.map(|(&id, it)| (id, Tally { blocks: it.blocks, digest: it.digest.0 })).collect()
}

/// The two tables that have a row for each block. The values of both start with its stamp.
#[derive(Clone, Copy)]
pub enum Order {
    ByKey,
    ByChain,
}

impl Order {
    pub fn key(self, row: &Row) -> Option<BlockKey> {
        key_of_row(row.key).filter(|&key| match self {
            Self::ByKey => block_row(key) == row.key,
            Self::ByChain => chain_row(key.chain(), key) == row.key,
        })
    }

    /// `None` unless the row passes its own checksum.
    pub fn block(self, row: &Row) -> Option<(BlockKey, Stamp)> {
        Some((self.key(row)?, decode(row.key, row.value).ok()?))
    }
}

/// A tree that could not be found is empty here.
pub struct Snapshot {
    blocks: Tree,
    chains: Tree,
    spilled: Tree,
    pub summary: Option<Summary>,
    /// Of the header, the tree of tables, the summary, and any table that is not named here.
    pub is_flawless: bool,
}

impl Snapshot {
    /// The one that the file's first page points to.
    pub fn from_header(file: &RawFile, header: &Pages) -> io::Result<Option<Self>> {
        let Some(tables) = Tree::of_tables(header) else { return Ok(None) };
        let mut trees = BTreeMap::new();
        let mut is_flawless = header.bad.is_empty();
        is_flawless &= tables.walk(file, |row| {
            let tree = Tree::of_table(row.value).filter(|_| row.is_key_sound && row.is_value_sound);
            trees.extend(tree.map(|tree| (row.key.to_vec(), tree)));
            Ok(tree.is_some())
        })?;
        let take = |table: Rows| trees.remove(table.name().as_bytes());
        let [Some(blocks), Some(chains), Some(spilled), Some(summaries)] =
            [BLOCKS, CHAINS, SPILLED, SUMMARY].map(take)
        else {
            return Ok(None);
        };
        let mut summary: Option<Summary> = None;
        is_flawless &= summaries.walk(file, |row| {
            summary = summary.take().or(decode(&[], row.value).ok());
            Ok(row.key.is_empty())
        })?;
        for other in trees.into_values() {
            is_flawless &= other.walk(file, |row| Ok(decode::<()>(row.key, row.value).is_ok()))?;
        }
        Ok(Some(Self { blocks, chains, spilled, summary, is_flawless }))
    }

    /// The latest summary anywhere in the file, and the trees that match its digests. Should the
    /// real latest be gone, an earlier one is as good if the log still reaches back to it, and is
    /// refused with the log if not.
    pub fn by_search(file: &RawFile, store_id: u64) -> io::Result<Option<Self>> {
        let mut latest: Option<Summary> = None;
        file.search(
            |&id: &u64| id == store_id,
            |_, value| {
                let found = latest.take().into_iter().chain(decode(&[], value).ok());
                latest = found.max_by_key(|summary| summary.position);
            },
        )?;
        let Some(summary) = latest else { return Ok(None) };
        let wanted = tallies_of(&summary.totals).into_values().fold(Tally::default(), Tally::plus);
        let find = |order| RootSearch { file, order, known: HashMap::new() }.find(wanted);
        let (blocks, chains) = (find(Order::ByKey)?, find(Order::ByChain)?);
        let (spilled, summary) = (Tree::default(), Some(summary));
        Ok(Some(Self { blocks, chains, spilled, summary, is_flawless: false }))
    }

    pub fn tree(&self, order: Order) -> Tree {
        match order {
            Order::ByKey => self.blocks,
            Order::ByChain => self.chains,
        }
    }

    /// Counts the sound rows, and shows them to `visit`. Tells too whether the tree is flawless.
    pub fn tally(
        &self,
        file: &RawFile,
        order: Order,
        mut visit: impl FnMut(BlockKey, &Row) -> bool,
    ) -> io::Result<(Tallies, bool)> {
        let mut tallies = Tallies::new();
        let is_flawless = self.tree(order).walk(file, |row| {
            let Some((key, stamp)) = order.block(&row) else { return Ok(false) };
            let tally = tallies.entry(key.chain()).or_default();
            *tally = tally.plus(Tally::of(key, stamp));
            Ok(visit(key, &row))
        })?;
        Ok((tallies, is_flawless))
    }

    /// Shows `visit` the free extents, and tells whether that was all and it accepted them.
    pub fn visit_free(
        &self,
        file: &RawFile,
        mut visit: impl FnMut(Extent) -> bool,
    ) -> io::Result<bool> {
        let Some(Summary { free, .. }) = &self.summary else { return Ok(false) };
        let mut visit_all = |extents: &[Extent]| extents.iter().copied().all(&mut visit);
        let are_accepted = visit_all(&free.warm) && visit_all(&free.cold);
        let visit_bundle =
            |row: Row| Ok(decode::<Vec<Extent>>(row.key, row.value).is_ok_and(|it| visit_all(&it)));
        Ok(self.spilled.walk(file, visit_bundle)? && are_accepted)
    }
}

/// Tries every page as the root of a table.
struct RootSearch<'a> {
    file: &'a RawFile,
    order: Order,
    /// What lies under each page, if it is all sound rows of the table.
    known: HashMap<u64, Option<Tally>>,
}

impl RootSearch<'_> {
    fn find(mut self, wanted: Tally) -> io::Result<Tree> {
        for place in (1..self.file.pages).map(|first| Place { first, pages: 1 }) {
            if self.tally(place, 0)? == Some(wanted) {
                return Ok(Tree { root: Some(place), rows: wanted.blocks });
            }
        }
        Ok(Tree::default())
    }

    fn tally(&mut self, place: Place, depth: usize) -> io::Result<Option<Tally>> {
        if let Some(&known) = self.known.get(&place.first) {
            return Ok(known);
        }
        if depth == MAX_DEPTH {
            return Ok(None);
        }
        // Branches of different checkpoints may form a cycle.
        self.known.insert(place.first, None);
        let Some(node) = Node::read(self.file, place)? else { return Ok(None) };
        let mut tally = Tally::default();
        for row in node.rows() {
            let Some((key, stamp)) = self.order.block(&row) else { return Ok(None) };
            tally = tally.plus(Tally::of(key, stamp));
        }
        for &child in &node.children {
            let Some(under) = self.tally(child, depth + 1)? else { return Ok(None) };
            tally = tally.plus(under);
        }
        self.known.insert(place.first, Some(tally));
        Ok(Some(tally))
    }
}
