//! Reads a block's pages from the data file, and checks them.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use ringfs_common::util::buffer::AlignedBuffer;
use ringfs_common::wire::block::Page;

use super::disk::DiskFile;
use super::format::PAGE;
use super::record::{PageRef, Record, runs, without_last_holes};
use super::watchdog::WatchedFile;
use super::{StoreError, page_sum};

/// A check of a whole block reads 1 MiB at a time, which keeps a disk busy and takes little memory.
const INVENTORY_PAGES: usize = 256;

/// Checking more would hold up the thread that serves the network.
const MAX_QUICK_PAGES: usize = 16;

/// The pages in a range, without the holes at its end.
pub fn select<'a>(record: &'a Record, pages: &Range<u32>) -> &'a [PageRef] {
    let end = record.page_refs.len().min(pages.end as usize);
    without_last_holes(record.page_refs.get(pages.start as usize..end).unwrap_or_default())
}

fn is_sound(page_ref: PageRef, page: &[u8]) -> bool {
    page_ref.is_hole() || page_ref.place().is_some() && page_sum(page) == page_ref.sum
}

/// Holes and lost pages are left as zeros.
fn fetch(file: &dyn DiskFile, page_refs: &[PageRef]) -> io::Result<AlignedBuffer> {
    let mut buffer = AlignedBuffer::unwiped(page_refs.len() * PAGE);
    let mut parts = Vec::new();
    let mut rest = &mut buffer[..];
    for (_, run) in runs(page_refs) {
        let (part, after) = rest.split_at_mut(run.len() * PAGE);
        match run[0].place() {
            Some(place) => parts.push((place.offset(), part)),
            None => part.fill(0),
        }
        rest = after;
    }
    file.read_scattered(&mut parts)?;
    Ok(buffer)
}

/// `None` if a page fails its checksum.
pub fn verified(file: &dyn DiskFile, page_refs: &[PageRef]) -> io::Result<Option<Bytes>> {
    Ok(verify(page_refs, fetch(file, page_refs)?))
}

fn verify(page_refs: &[PageRef], buffer: AlignedBuffer) -> Option<Bytes> {
    let sound =
        page_refs.iter().zip(buffer.chunks(PAGE)).all(|(page_ref, page)| is_sound(*page_ref, page));
    sound.then(|| buffer.freeze())
}

/// Reads a few pages that lie side by side, without a thread. `None` leaves it to [`read`].
pub async fn read_quickly(file: &WatchedFile, page_refs: &[PageRef]) -> Option<Bytes> {
    let is_short = page_refs.len() <= MAX_QUICK_PAGES && runs(page_refs).count() == 1;
    let place = page_refs.first().filter(|_| is_short)?.place()?;
    verify(page_refs, file.read_quickly(place.offset(), page_refs.len() * PAGE).await?)
}

/// A page that cannot be read is damaged too.
pub fn read(file: &dyn DiskFile, page_refs: &[PageRef]) -> Result<Bytes, StoreError> {
    let read = verified(file, page_refs).inspect_err(|error| log::error!("{error}"));
    read.ok().flatten().ok_or(StoreError::Damaged)
}

pub fn check_pages(file: &dyn DiskFile, page_refs: &[PageRef]) -> Vec<Page> {
    let mut pages = Vec::with_capacity(page_refs.len());
    for page_refs in page_refs.chunks(INVENTORY_PAGES) {
        let together = fetch(file, page_refs);
        pages.extend(page_refs.iter().enumerate().map(|(position, &page_ref)| {
            let sound = match &together {
                Ok(buffer) => is_sound(page_ref, &buffer[position * PAGE..][..PAGE]),
                // One bad sector must not count against its neighbours.
                Err(_) => read(file, &[page_ref]).is_ok(),
            };
            match sound {
                _ if page_ref.is_hole() => Page::Hole,
                true => Page::Sound(page_ref.sum),
                false => Page::Damaged(page_ref.sum),
            }
        }));
    }
    pages
}
