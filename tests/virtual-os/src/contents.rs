//! One file's bytes, and what a power cut may leave of them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use rand::Rng;
use rand::seq::IndexedRandom;

pub const PAGE: usize = 4096;
const SECTOR: usize = 512;
static ZEROS: [u8; PAGE] = [0; PAGE];

#[derive(Clone, Default)]
enum Page {
    #[default]
    Hole,
    /// Takes space on the disk, and none in our memory.
    Zeros,
    Data(Arc<[u8; PAGE]>),
}

impl Page {
    fn bytes(&self) -> &[u8; PAGE] {
        if let Self::Data(bytes) = self { bytes } else { &ZEROS }
    }

    fn is_hole(&self) -> bool {
        matches!(self, Self::Hole)
    }
}

#[derive(Clone, Default)]
pub struct Contents {
    size: u64,
    flushed_size: u64,
    pages: Vec<Page>,
    /// How many of those are no holes.
    allocated: usize,
    /// For each page that has changed since the last flush, all that it was before.
    former: BTreeMap<usize, Vec<Page>>,
}

fn pages_of(bytes: &Range<u64>) -> Range<usize> {
    bytes.start as usize / PAGE..(bytes.end as usize).div_ceil(PAGE)
}

/// The part of `bytes` that is in a page: as a range of the page, and of `bytes`.
fn overlap(page: usize, bytes: &Range<u64>) -> (Range<usize>, Range<usize>) {
    let (start, first) = (bytes.start as usize, page * PAGE);
    let (from, to) = (start.max(first), (bytes.end as usize).min(first + PAGE));
    (from - first..to - first, from - start..to - start)
}

impl Contents {
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn allocated_bytes(&self) -> u64 {
        (self.allocated * PAGE) as u64
    }

    /// The space that writing there would take.
    pub fn missing_bytes(&self, bytes: Range<u64>) -> u64 {
        (pages_of(&bytes).filter(|&page| self.page(page).is_hole()).count() * PAGE) as u64
    }

    fn page(&self, index: usize) -> &Page {
        self.pages.get(index).unwrap_or(&Page::Hole)
    }

    fn replace(&mut self, index: usize, page: Page) -> Page {
        if self.pages.len() <= index {
            self.pages.resize(index + 1, Page::Hole);
        }
        self.allocated += usize::from(!page.is_hole());
        let former = std::mem::replace(&mut self.pages[index], page);
        self.allocated -= usize::from(!former.is_hole());
        former
    }

    fn change(&mut self, index: usize, page: Page) {
        let former = self.replace(index, page);
        if matches!(former, Page::Data(_)) || matches!(self.pages[index], Page::Data(_)) {
            self.former.entry(index).or_default().push(former);
        }
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> usize {
        let bytes = offset.min(self.size)..self.size.min(offset + buffer.len() as u64);
        for page in pages_of(&bytes) {
            let (within, part) = overlap(page, &bytes);
            buffer[part].copy_from_slice(&self.page(page).bytes()[within]);
        }
        (bytes.end - bytes.start) as usize
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) {
        let bytes = offset..offset + data.len() as u64;
        self.size = self.size.max(bytes.end);
        for index in pages_of(&bytes) {
            let (within, part) = overlap(index, &bytes);
            if data[part.clone()] == ZEROS {
                self.change(index, Page::Zeros);
            } else {
                let mut page = *self.page(index).bytes();
                page[within].copy_from_slice(&data[part]);
                self.change(index, Page::Data(Arc::new(page)));
            }
        }
    }

    pub fn resize(&mut self, size: u64) {
        if size < self.size {
            self.punch(size..(self.pages.len() * PAGE) as u64);
        }
        self.size = size;
    }

    pub fn allocate(&mut self, bytes: Range<u64>) {
        for index in pages_of(&bytes) {
            if self.page(index).is_hole() {
                self.replace(index, Page::Zeros);
            }
        }
    }

    pub fn punch(&mut self, bytes: Range<u64>) {
        let pages = pages_of(&bytes);
        for index in pages.start..pages.end.min(self.pages.len()) {
            let (within, _) = overlap(index, &bytes);
            if within.len() == PAGE {
                self.change(index, Page::Hole);
            } else if let Page::Data(page) = self.page(index) {
                let mut page = **page;
                page[within].fill(0);
                self.change(index, Page::Data(Arc::new(page)));
            }
        }
    }

    pub fn flush(&mut self) {
        self.former.clear();
        self.flushed_size = self.size;
    }

    /// Each page, or each of its sectors, is left in any state that it had since the last flush.
    pub fn lose_power(&mut self, rng: &mut impl Rng) {
        let kept = *[0.0, 0.5, 0.9, 1.0].choose(rng).expect("there are some");
        let torn = if rng.random() { 0.3 } else { 0.0 };
        for (index, mut versions) in std::mem::take(&mut self.former) {
            versions.push(self.pages[index].clone());
            let mut page = versions[0].clone();
            for later in &versions[1..] {
                if rng.random_bool(kept) {
                    page =
                        if rng.random_bool(torn) { tear(&page, later, rng) } else { later.clone() };
                }
            }
            self.replace(index, page);
        }
        if !rng.random_bool(kept) {
            self.resize(self.flushed_size);
        }
        self.flush();
    }

    /// The offsets of the bytes that look used.
    pub fn used_offsets(&self) -> Vec<u64> {
        let written = self.pages.iter().enumerate().filter(|(_, p)| matches!(p, Page::Data(_)));
        let bytes = written.flat_map(|(index, page)| (index * PAGE..).zip(page.bytes()));
        bytes.filter(|(_, byte)| ![0, 255].contains(*byte)).map(|(at, _)| at as u64).collect()
    }
}

fn tear(earlier: &Page, later: &Page, rng: &mut impl Rng) -> Page {
    let mut bytes = *earlier.bytes();
    for (sector, new) in bytes.chunks_mut(SECTOR).zip(later.bytes().chunks(SECTOR)) {
        if rng.random() {
            sector.copy_from_slice(new);
        }
    }
    Page::Data(Arc::new(bytes))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::SeedableRng;
    use rand::rngs::SmallRng;

    use super::*;

    #[test]
    fn a_power_cut_keeps_what_was_flushed_and_any_sectors_of_the_rest() {
        let mut outcomes = BTreeSet::new();
        for seed in 0..200 {
            let mut contents = Contents::default();
            contents.write(0, &[1; 2 * PAGE]);
            contents.flush();
            contents.write(PAGE as u64, &[2; 2 * SECTOR]);
            contents.lose_power(&mut SmallRng::seed_from_u64(seed));
            let mut bytes = [0; 2 * PAGE];
            assert_eq!(contents.read(0, &mut bytes), 2 * PAGE);
            assert_eq!(bytes[..PAGE], [1; PAGE]);
            outcomes.insert((bytes[PAGE], bytes[PAGE + SECTOR]));
        }
        assert_eq!(outcomes, [(1, 1), (1, 2), (2, 1), (2, 2)].into());
    }
}
