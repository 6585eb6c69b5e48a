//! Reads a block's pages from the data file, and checks them.

use std::ops::Range;

use bytes::Bytes;
use ringfs_common::buffer::AlignedBuffer;
use ringfs_common::wire::block::Page;

use super::disk::DiskFile;
use super::format::PAGE;
use super::record::{Cell, Record, runs, without_last_holes};
use super::{StoreError, page_sum};

/// An inventory reads 1 MiB at a time, which keeps a disk busy and takes little memory.
const INVENTORY_PAGES: usize = 256;

/// The pages in a range, without the holes at its end.
pub fn select<'a>(record: &'a Record, pages: &Range<u32>) -> &'a [Cell] {
    let end = record.cells.len().min(pages.end as usize);
    without_last_holes(record.cells.get(pages.start as usize..end).unwrap_or_default())
}

fn is_sound(cell: Cell, page: &[u8]) -> bool {
    cell.is_hole() || cell.place().is_some() && page_sum(page) == cell.sum
}

/// Holes and lost pages are left as zeros.
fn fetch(file: &dyn DiskFile, cells: &[Cell]) -> Result<AlignedBuffer, StoreError> {
    let mut buffer = AlignedBuffer::zeroed(cells.len() * PAGE);
    let mut parts = Vec::new();
    let mut rest = &mut buffer[..];
    for (_, run) in runs(cells) {
        let (part, after) = rest.split_at_mut(run.len() * PAGE);
        parts.extend(run[0].place().map(|place| (place.offset(), part)));
        rest = after;
    }
    if let Err(error) = file.read_scattered(&mut parts) {
        log::warn!("{error}");
        return Err(StoreError::Damaged);
    }
    Ok(buffer)
}

pub fn read(file: &dyn DiskFile, cells: &[Cell]) -> Result<Bytes, StoreError> {
    let buffer = fetch(file, cells)?;
    let sound = cells.iter().zip(buffer.chunks(PAGE)).all(|(cell, page)| is_sound(*cell, page));
    if sound { Ok(buffer.freeze()) } else { Err(StoreError::Damaged) }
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
