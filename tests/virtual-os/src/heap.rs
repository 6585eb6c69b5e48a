//! Memory whose addresses the seed decides. `parking_lot` goes by a lock's address in choosing
//! whether to hand it to a waiter, so with the system's addresses one seed has several runs.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ops::Range;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicUsize};

use crate::os;

/// Far from the program and the libraries, also where addresses have only 39 bits.
const REGION: Range<usize> = 0x20_0000_0000..0x21_0000_0000;
/// Chunks have sizes that are powers of two. Anything larger is a buffer, and holds no lock.
const MAX_CHUNK_BYTES: usize = 1 << 15;
const SIZES: usize = MAX_CHUNK_BYTES.ilog2() as usize + 1;

/// Only simulated threads change it, and one of them runs at a time.
struct Heap {
    used: AtomicUsize,
    /// For each size, a list that is linked through the chunks' first words.
    free: [AtomicPtr<u8>; SIZES],
}

#[global_allocator]
static HEAP: Heap =
    Heap { used: AtomicUsize::new(0), free: [const { AtomicPtr::new(null_mut()) }; SIZES] };

/// Call it before the first simulated thread starts.
pub fn map() {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags =
        libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_FIXED_NOREPLACE;
    // SAFETY: it replaces no mapping.
    let start = unsafe { libc::mmap(REGION.start as _, REGION.len(), access, flags, -1, 0) };
    assert_eq!(start.expose_provenance(), REGION.start, "cannot map the simulation's heap");
}

fn chunk_bytes(layout: Layout) -> usize {
    layout.size().max(layout.align()).max(size_of::<*mut u8>()).next_power_of_two()
}

// SAFETY: a chunk is aligned to its size, lies in the mapped region, and has one owner at a time.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let bytes = chunk_bytes(layout);
        // The simulation's own tables go by addresses on stacks, which no seed decides.
        if bytes > MAX_CHUNK_BYTES || os::current().is_none() || os::is_busy() {
            // SAFETY: this is the caller's own call.
            return unsafe { System.alloc(layout) };
        }
        let free = &self.free[bytes.ilog2() as usize];
        let chunk = free.load(Relaxed);
        if !chunk.is_null() {
            // SAFETY: `dealloc` wrote that word.
            free.store(unsafe { chunk.cast::<*mut u8>().read() }, Relaxed);
            return chunk;
        }
        let offset = self.used.load(Relaxed).next_multiple_of(bytes);
        if offset + bytes > REGION.len() {
            return null_mut();
        }
        self.used.store(offset + bytes, Relaxed);
        std::ptr::with_exposed_provenance_mut(REGION.start + offset)
    }

    unsafe fn dealloc(&self, chunk: *mut u8, layout: Layout) {
        if !REGION.contains(&chunk.addr()) {
            // SAFETY: it came from there.
            return unsafe { System.dealloc(chunk, layout) };
        }
        // A thread that has ended runs beside the next one, so what it frees is not used again.
        if os::current().is_some() {
            let free = &self.free[chunk_bytes(layout).ilog2() as usize];
            // SAFETY: the chunk is ours again, and has room for a pointer.
            unsafe { chunk.cast::<*mut u8>().write(free.swap(chunk, Relaxed)) };
        }
    }
}
