//! Reads the B-trees of redb's file format 3, trusting nothing in them. Keys and values vary in
//! length in all of the index's tables.

use std::collections::HashSet;
use std::io;
use std::ops::Range;

use super::raw_file::{MAX_VALUE_BYTES, Pages, RawFile};
use crate::store::format::PAGE;

const MAGIC: &[u8] = b"redb";
/// In the header: the byte whose lowest bit names the current commit slot, and the slots.
const FLAGS_AT: usize = 9;
const SLOTS_AT: [usize; 2] = [64, 192];
const FORMAT_VERSION: u8 = 3;

const LEAF: u8 = 1;
const BRANCH: u8 = 2;

/// Far deeper than any real tree.
pub const MAX_DEPTH: usize = 32;

fn number<const N: usize>(bytes: &[u8], at: usize) -> Option<u64> {
    let mut whole = [0; 8];
    whole[..N].copy_from_slice(bytes.get(at..)?.first_chunk::<N>()?);
    Some(u64::from_le_bytes(whole))
}

/// Where a node is, in pages.
#[derive(Clone, Copy)]
pub struct Place {
    pub first: u64,
    /// A node that says it is longer is read to its end.
    pub pages: u64,
}

impl Place {
    /// Regions of 2^20 pages follow the header. A node takes a power of two, aligned to that.
    fn decode(bytes: &[u8], at: usize) -> Option<Self> {
        const INDEX_MASK: u64 = (1 << 20) - 1;
        let code = number::<8>(bytes, at)?;
        let (order, region) = (code >> 59, code & INDEX_MASK << 20);
        Some(Self { first: 1 + region + (code << order & INDEX_MASK), pages: 1 << order })
    }
}

#[derive(Clone, Copy, Default)]
pub struct Tree {
    /// `None` if it is empty.
    pub root: Option<Place>,
    pub rows: u64,
}

impl Tree {
    /// The latest commit's tree of tables, from the file's first page.
    pub fn of_tables(header: &Pages) -> Option<Self> {
        let flags = *header.bytes.get(FLAGS_AT)?;
        let slot = &header.bytes[SLOTS_AT[usize::from(flags & 1)]..];
        let is_usable = header.is_sound(&(0..1)) && header.bytes.starts_with(MAGIC);
        Self::decode(slot, 1, 8).filter(|_| is_usable && slot[0] == FORMAT_VERSION)
    }

    /// From a value in the tree of tables.
    pub fn of_table(definition: &[u8]) -> Option<Self> {
        Self::decode(definition, 9, 10)
    }

    /// The root's place is followed by its checksum, and the number of rows.
    fn decode(bytes: &[u8], has_root_at: usize, root_at: usize) -> Option<Self> {
        if *bytes.get(has_root_at)? == 0 {
            return Some(Self::default());
        }
        let (root, rows) = (Place::decode(bytes, root_at)?, number::<8>(bytes, root_at + 24)?);
        Some(Self { root: Some(root), rows })
    }

    /// Shows `visit` every row that can be reached. Tells whether the tree has no flaw: every
    /// sector sound, the keys in order, the count right, and each row accepted.
    pub fn walk(
        self,
        file: &RawFile,
        visit: impl FnMut(Row) -> io::Result<bool>,
    ) -> io::Result<bool> {
        let (seen, last, rows) = Default::default();
        let mut walk = Walk { file, visit, seen, last, rows, is_flawless: true };
        self.root.map_or(Ok(()), |root| walk.descend(root, 0))?;
        Ok(walk.is_flawless && walk.rows == self.rows)
    }
}

pub struct Row<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    /// Whether these are from sound sectors.
    pub is_key_sound: bool,
    pub is_value_sound: bool,
}

pub struct Node {
    pages: Pages,
    /// None in a leaf. In a branch, one more than it has keys.
    pub children: Vec<Place>,
    /// The keys, and in a leaf then the values, lie between these offsets.
    bounds: Vec<usize>,
}

impl Node {
    /// `None` if what is there is no node.
    pub fn read(file: &RawFile, place: Place) -> io::Result<Option<Self>> {
        let mut count = place.pages;
        while count as usize * PAGE <= MAX_VALUE_BYTES {
            let pages = file.read(place.first, count)?;
            let Some((children, table)) = layout(&pages.bytes) else { break };
            let ends = table.clone().step_by(4).map_while(|at| number::<4>(&pages.bytes, at));
            let bounds: Vec<_> =
                [table.end].into_iter().chain(ends.map(|end| end as usize)).collect();
            let length = bounds[bounds.len() - 1];
            if !bounds.is_sorted() || pages.bytes.len() < count as usize * PAGE {
                break;
            }
            if length <= pages.bytes.len() {
                let children = children.step_by(8).filter_map(|at| Place::decode(&pages.bytes, at));
                return Ok(Some(Self { children: children.collect(), pages, bounds }));
            }
            count = length.div_ceil(PAGE) as u64;
        }
        Ok(None)
    }

    fn part(&self, number: usize) -> (&[u8], bool) {
        let part = self.bounds[number]..self.bounds[number + 1];
        (&self.pages.bytes[part.clone()], self.pages.is_sound(&part))
    }

    /// A branch has none.
    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        let count = if self.children.is_empty() { self.bounds.len() / 2 } else { 0 };
        (0..count).map(move |number| {
            let (key, is_key_sound) = self.part(number);
            let (value, is_value_sound) = self.part(count + number);
            Row { key, value, is_key_sound, is_value_sound }
        })
    }
}

/// Where a node has the places of its children, and the table of where its keys and values end.
fn layout(bytes: &[u8]) -> Option<(Range<usize>, Range<usize>)> {
    let keys = number::<2>(bytes, 2).filter(|&keys| keys > 0)? as usize;
    match bytes[0] {
        LEAF => Some((0..0, 4..4 + 8 * keys)),
        BRANCH => {
            // A checksum of 16 bytes for each child comes first.
            let children = 8 + 16 * (keys + 1)..8 + 24 * (keys + 1);
            Some((children.clone(), children.end..children.end + 4 * keys))
        }
        _ => None,
    }
}

struct Walk<'a, F> {
    file: &'a RawFile,
    visit: F,
    /// A damaged branch may point anywhere.
    seen: HashSet<u64>,
    /// The last key met, and whether it was a branch's, which sorts after an equal one in a leaf.
    last: Option<(Vec<u8>, bool)>,
    rows: u64,
    is_flawless: bool,
}

impl<F: FnMut(Row) -> io::Result<bool>> Walk<'_, F> {
    fn descend(&mut self, place: Place, depth: usize) -> io::Result<()> {
        let is_new = depth < MAX_DEPTH && self.seen.insert(place.first);
        let Some(node) = (if is_new { Node::read(self.file, place)? } else { None }) else {
            self.is_flawless = false;
            return Ok(());
        };
        self.is_flawless &= node.pages.bad.is_empty();
        for row in node.rows() {
            self.check_order(row.key, false);
            self.rows += 1;
            self.is_flawless &= (self.visit)(row)?;
        }
        for (number, &child) in node.children.iter().enumerate() {
            if number > 0 {
                self.check_order(node.part(number - 1).0, true);
            }
            self.descend(child, depth + 1)?;
        }
        Ok(())
    }

    fn check_order(&mut self, key: &[u8], is_of_branch: bool) {
        let next = Some((key.to_vec(), is_of_branch));
        self.is_flawless &= self.last < next;
        self.last = next;
    }
}
