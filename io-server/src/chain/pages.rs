//! Arithmetic on the pages of a block.

use std::ops::Range;

use bytes::Bytes;
use ringfs_common::cluster::placement::BlockSize;
use ringfs_common::util::buffer::{AlignedBuffer, PAGE_BYTES};
use ringfs_common::wire::block::{Edit, Page, PageContent, PageRun, PageSum};

#[doc(hidden)]
pub use crate::deprecated::pages::*;

const PAGE: usize = PAGE_BYTES as usize;
/// That of a page which a truncate has given up.
pub(super) const GIVEN_UP_SUM: PageSum = PageSum(0);

/// The pages that hold any of these bytes.
pub fn covering(bytes: &Range<u32>) -> Range<u32> {
    bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES)
}

/// Whether the ranges ascend, are not empty, do not overlap, and end by `limit`.
fn are_ordered<'a>(mut ranges: impl Iterator<Item = &'a Range<u32>>, limit: u32) -> bool {
    let follow =
        |end, range: &Range<u32>| (end <= range.start && !range.is_empty()).then_some(range.end);
    ranges.try_fold(0, follow).is_some_and(|end| end <= limit)
}

pub fn are_valid_edits(edits: &[Edit], payload: &[u8], size: BlockSize) -> bool {
    let data = edits.iter().filter(|edit| matches!(edit, Edit::Data(_)));
    are_ordered(edits.iter().map(Edit::bytes), size.bytes())
        && data.map(|edit| edit.bytes().len()).sum::<usize>() == payload.len()
}

pub fn are_valid_runs(runs: &[PageRun], payload: &[u8], size: BlockSize) -> bool {
    are_ordered(runs.iter().map(|run| &run.pages), size.pages())
        && data_bytes(runs) == payload.len()
}

pub fn data_bytes(runs: &[PageRun]) -> usize {
    runs.iter().filter(|run| run.fill == PageContent::Data).map(|run| run.pages.len() * PAGE).sum()
}

/// Appends to ascending runs. It skips pages that the last run has, and merges where it can.
pub fn push_run(runs: &mut Vec<PageRun>, mut pages: Range<u32>, fill: PageContent) {
    pages.start = pages.start.max(runs.last().map_or(0, |last| last.pages.end));
    match runs.last_mut() {
        _ if pages.is_empty() => {}
        Some(last) if last.fill == fill && last.pages.end == pages.start => {
            last.pages.end = pages.end;
        }
        _ => runs.push(PageRun { pages, fill }),
    }
}

/// The pages that valid edits change only in part, so that their old bytes are needed.
pub fn partial_pages(edits: &[Edit]) -> Vec<u32> {
    let ends = edits.iter().flat_map(|edit| [edit.bytes().start, edit.bytes().end]);
    let mut edges: Vec<u32> = Vec::new();
    for end in ends {
        // Where one edit starts as the last one ends, no old byte shows between them.
        if edges.pop_if(|last| *last == end).is_none() {
            edges.push(end);
        }
    }
    let mut pages: Vec<_> = edges
        .into_iter()
        .filter(|edge| edge % PAGE_BYTES != 0)
        .map(|edge| edge / PAGE_BYTES)
        .collect();
    pages.dedup();
    pages
}

/// Valid edits that also zero all the other bytes of the block.
pub(super) fn zeroing_the_rest(edits: &[Edit], size: BlockSize) -> Vec<Edit> {
    let (mut all, mut end) = (Vec::new(), 0);
    for edit in edits {
        all.extend([Edit::Zero(end..edit.bytes().start), edit.clone()]);
        end = edit.bytes().end;
    }
    all.push(Edit::Zero(end..size.bytes()));
    all.retain(|edit| !edit.bytes().is_empty());
    all
}

/// Widens valid edits to whole pages. `old` has the partial pages; one left short ends in zeros.
pub fn to_whole_pages(
    edits: &[Edit],
    payload: Bytes,
    old: &[(u32, Bytes)],
) -> (Vec<PageRun>, Bytes) {
    let mut runs = Vec::new();
    for edit in edits {
        let bytes = edit.bytes();
        let touched = covering(bytes);
        let holes = bytes.start.div_ceil(PAGE_BYTES)..bytes.end / PAGE_BYTES;
        if matches!(edit, Edit::Zero(_)) && !holes.is_empty() {
            push_run(&mut runs, touched.start..holes.start, PageContent::Data);
            push_run(&mut runs, holes, PageContent::Hole);
        }
        push_run(&mut runs, touched, PageContent::Data);
    }
    if data_bytes(&runs) == payload.len() {
        return (runs, payload);
    }

    let data_pages = runs.iter().filter(|run| run.fill == PageContent::Data);
    let data_pages: Vec<u32> = data_pages.flat_map(|run| run.pages.clone()).collect();
    let point = |byte: u32| {
        let position = data_pages.binary_search(&(byte / PAGE_BYTES)).ok()?;
        Some(position * PAGE + (byte % PAGE_BYTES) as usize)
    };
    let mut buffer = AlignedBuffer::zeroed(data_pages.len() * PAGE);
    for (page, bytes) in old {
        let at = point(page * PAGE_BYTES).expect("a partial page is a data page");
        buffer[at..][..bytes.len()].copy_from_slice(bytes);
    }
    let mut rest = &payload[..];
    for edit in edits {
        match edit {
            Edit::Data(bytes) => {
                let at = point(bytes.start).expect("written bytes are in data pages");
                let (data, after) = rest.split_at(bytes.len());
                buffer[at..][..data.len()].copy_from_slice(data);
                rest = after;
            }
            Edit::Zero(bytes) => {
                let pages = covering(bytes);
                for page in [pages.start, pages.end - 1] {
                    let start = bytes.start.max(page * PAGE_BYTES);
                    let end = bytes.end.min((page + 1) * PAGE_BYTES);
                    if let Some(at) = point(start) {
                        buffer[at..][..(end - start) as usize].fill(0);
                    }
                }
            }
        }
    }
    (runs, buffer.freeze())
}

/// The runs that end a block with a page that is lost. Its checksum is forgotten, so that no copy
/// which turns up later can repair it, and bring back bytes that a truncate has dropped.
pub fn ending_in_lost_page(page: u32, size: BlockSize) -> Vec<PageRun> {
    let mut runs =
        vec![PageRun { pages: page..page + 1, fill: PageContent::Damaged(GIVEN_UP_SUM) }];
    push_run(&mut runs, page + 1..size.pages(), PageContent::Hole);
    runs
}

/// The runs that make `theirs` equal to `ours`.
pub fn difference(ours: &[Page], theirs: &[Page]) -> Vec<PageRun> {
    let page = |pages: &[Page], index: usize| pages.get(index).copied().unwrap_or(Page::Hole);
    let mut runs = Vec::new();
    for index in 0..ours.len().max(theirs.len()) {
        let fill = match (page(ours, index), page(theirs, index)) {
            (ours, theirs) if ours == theirs => continue,
            // Theirs is what ours should be.
            (Page::Damaged(ours), Page::Sound(theirs)) if ours == theirs => continue,
            (Page::Damaged(sum), _) => PageContent::Damaged(sum),
            (Page::Sound(_), _) => PageContent::Data,
            (Page::Hole, _) => PageContent::Hole,
        };
        push_run(&mut runs, index as u32..index as u32 + 1, fill);
    }
    runs
}

/// How many more bytes a copy takes once its pages have changed like this.
pub(super) fn growth(from: &[Page], to: &[Page]) -> u32 {
    let stored = |pages: &[Page]| pages.iter().filter(|&&page| page != Page::Hole).count() as u32;
    stored(to).saturating_sub(stored(from)) * PAGE_BYTES
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn edits() -> impl Strategy<Value = Vec<Edit>> {
        let edge = prop_oneof![0..=65536u32, (0..=16u32).prop_map(|page| page * 4096)];
        prop::collection::btree_map(edge, 0..3, 2..10).prop_map(|edges| {
            let spans = edges.iter().zip(edges.keys().skip(1));
            spans
                .filter_map(|((&start, kind), &end)| match kind {
                    0 => Some(Edit::Data(start..end)),
                    1 => Some(Edit::Zero(start..end)),
                    _ => None,
                })
                .collect()
        })
    }

    proptest! {
        #[test]
        fn whole_pages_have_the_effect_of_the_edits(edits in edits()) {
            let before: Vec<u8> = (0..65536).map(|at| (at % 101) as u8 + 1).collect();
            let (mut expected, mut payload) = (before.clone(), Vec::new());
            for edit in &edits {
                for at in edit.bytes().clone() {
                    expected[at as usize] = 0;
                    if matches!(edit, Edit::Data(_)) {
                        expected[at as usize] = (at % 97) as u8 + 128;
                        payload.push(expected[at as usize]);
                    }
                }
            }
            prop_assert!(are_valid_edits(&edits, &payload, BlockSize::MIN));
            let page = |page: u32| (page, Bytes::copy_from_slice(&before[page as usize * PAGE..][..PAGE]));
            let old: Vec<_> = partial_pages(&edits).into_iter().map(page).collect();

            let (runs, payload) = to_whole_pages(&edits, payload.into(), &old);

            prop_assert!(are_valid_runs(&runs, &payload, BlockSize::MIN));
            let (mut after, mut data) = (before.clone(), payload.chunks(PAGE));
            for run in runs {
                for page in run.pages {
                    let new = if run.fill == PageContent::Data { data.next().unwrap() } else { &[0; PAGE] };
                    after[page as usize * PAGE..][..PAGE].copy_from_slice(new);
                }
            }
            prop_assert!(after == expected);
        }
    }

    #[test]
    fn edits_that_overlap_overrun_or_miscount_are_invalid() {
        let valid = |edits: &[Edit], len| are_valid_edits(edits, &vec![0; len], BlockSize::MIN);
        assert!(valid(&[Edit::Data(0..10), Edit::Zero(10..20)], 10));
        assert!(!valid(&[Edit::Data(0..10), Edit::Zero(9..20)], 10));
        assert!(!valid(&[Edit::Data(0..10)], 11));
        assert!(!valid(&[Edit::Zero(5..5)], 0));
        assert!(!valid(&[Edit::Zero(0..65537)], 0));
    }
}
