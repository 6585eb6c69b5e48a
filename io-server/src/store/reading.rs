//! Reads a block's pages from the data file, and checks them.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use ringfs_common::util::buffer::AlignedBuffer;
use ringfs_common::wire::block::Page;

use super::disk::DiskFile;
use super::format::PAGE;
use super::health::WatchedFile;
use super::record::{Cell, Record, runs, without_last_holes};
use super::{StoreError, page_sum};

/// An inventory reads 1 MiB at a time, which keeps a disk busy and takes little memory.
const INVENTORY_PAGES: usize = 256;

/// Checking more would hold up the thread that serves the network.
const MOST_QUICK_PAGES: usize = 16;

/// The pages in a range, without the holes at its end.
pub fn select<'a>(record: &'a Record, pages: &Range<u32>) -> &'a [Cell] {
    let end = record.cells.len().min(pages.end as usize);
    without_last_holes(record.cells.get(pages.start as usize..end).unwrap_or_default())
}

fn is_sound(cell: Cell, page: &[u8]) -> bool {
    cell.is_hole() || cell.place().is_some() && page_sum(page) == cell.sum
}

/// Holes and lost pages are left as zeros.
fn fetch(file: &dyn DiskFile, cells: &[Cell]) -> io::Result<AlignedBuffer> {
    let mut buffer = AlignedBuffer::unwiped(cells.len() * PAGE);
    let mut parts = Vec::new();
    let mut rest = &mut buffer[..];
    for (_, run) in runs(cells) {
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
pub fn verified(file: &dyn DiskFile, cells: &[Cell]) -> io::Result<Option<Bytes>> {
    Ok(verify(cells, fetch(file, cells)?))
}

fn verify(cells: &[Cell], buffer: AlignedBuffer) -> Option<Bytes> {
    let sound = cells.iter().zip(buffer.chunks(PAGE)).all(|(cell, page)| is_sound(*cell, page));
    sound.then(|| buffer.freeze())
}

/// Reads a few pages that lie side by side, without a thread. `None` leaves it to [`read`].
pub async fn read_quickly(file: &WatchedFile, cells: &[Cell]) -> Option<Bytes> {
    let is_short = cells.len() <= MOST_QUICK_PAGES && runs(cells).count() == 1;
    let place = cells.first().filter(|_| is_short)?.place()?;
    verify(cells, file.read_quickly(place.offset(), cells.len() * PAGE).await?)
}

/// A page that cannot be read is damaged too.
pub fn read(file: &dyn DiskFile, cells: &[Cell]) -> Result<Bytes, StoreError> {
    let read = verified(file, cells).inspect_err(|error| log::warn!("{error}"));
    read.ok().flatten().ok_or(StoreError::Damaged)
}

pub fn inventory(file: &dyn DiskFile, cells: &[Cell]) -> Vec<Page> {
    let mut pages = Vec::with_capacity(cells.len());
    for cells in cells.chunks(INVENTORY_PAGES) {
        let together = fetch(file, cells);
        pages.extend(cells.iter().enumerate().map(|(position, &cell)| {
            let sound = match &together {
                Ok(buffer) => is_sound(cell, &buffer[position * PAGE..][..PAGE]),
                // One bad sector must not condemn its neighbours.
                Err(_) => read(file, &[cell]).is_ok(),
            };
            match sound {
                _ if cell.is_hole() => Page::Hole,
                true => Page::Sound(cell.sum),
                false => Page::Damaged(cell.sum),
            }
        }));
    }
    pages
}
