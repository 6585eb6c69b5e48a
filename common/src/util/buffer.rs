//! Page-aligned buffers, so that bytes from the network can go to a disk with no further copy.

use bytes::Bytes;
use parking_lot::Mutex;

/// The unit of checksums, allocation and holes.
pub const PAGE_BYTES: u32 = 4096;

/// Buffers from this size on are used again, which saves page faults and wiping.
const MIN_POOLED_BYTES: usize = 256 << 10;
/// Covers the swings of a stream's window.
const MAX_POOL_BYTES: usize = 16 << 20;

/// The most recently used comes last, as it may still be in the processor's cache.
static POOL: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// A buffer of fixed capacity whose first byte lies on a page boundary.
pub struct AlignedBuffer {
    storage: Vec<u8>,
    padding: usize,
    capacity: usize,
}

/// A buffer with room for `bytes`, and not half as much again.
fn take_from_pool(bytes: usize) -> Option<Vec<u8>> {
    let mut pool = (bytes >= MIN_POOLED_BYTES).then(|| POOL.lock())?;
    let fits = |spare: &Vec<u8>| (bytes..bytes + bytes / 2).contains(&spare.capacity());
    let position = pool.iter().rposition(fits)?;
    Some(pool.remove(position))
}

impl Drop for AlignedBuffer {
    fn drop(&mut self) {
        if self.storage.capacity() >= MIN_POOLED_BYTES {
            let mut pool = POOL.lock();
            pool.push(std::mem::take(&mut self.storage));
            while pool.iter().map(Vec::capacity).sum::<usize>() > MAX_POOL_BYTES {
                pool.remove(0);
            }
        }
    }
}

impl AlignedBuffer {
    fn new(capacity: usize, len: usize) -> Self {
        let page = PAGE_BYTES as usize;
        let room = capacity + page;
        let mut storage = take_from_pool(room).unwrap_or_else(|| Vec::with_capacity(room));
        let padding = storage.as_ptr().addr().wrapping_neg() % page;
        storage.resize(padding + len, 0);
        Self { storage, padding, capacity }
    }

    pub fn with_capacity(capacity: usize) -> Self {
        Self::new(capacity, 0)
    }

    /// It may hold another file's bytes, so the caller must overwrite them all.
    pub fn unwiped(len: usize) -> Self {
        Self::new(len, len)
    }

    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self::with_capacity(len);
        buffer.extend_zeros(len);
        buffer
    }

    /// Panics past the capacity, because growing would lose the alignment.
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        assert!(self.len() + bytes.len() <= self.capacity);
        self.storage.extend_from_slice(bytes);
    }

    /// Panics past the capacity, because growing would lose the alignment.
    pub fn extend_zeros(&mut self, count: usize) {
        assert!(self.len() + count <= self.capacity);
        self.storage.resize(self.storage.len() + count, 0);
    }

    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for AlignedBuffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl std::ops::Deref for AlignedBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.storage[self.padding..]
    }
}

impl std::ops::DerefMut for AlignedBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.storage[self.padding..]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frozen_bytes_start_on_a_page_boundary() {
        for len in [1, 4096, 70_000] {
            let mut buffer = AlignedBuffer::with_capacity(len);
            buffer.extend_from_slice(&vec![7; len]);
            let bytes = buffer.freeze();
            assert_eq!(bytes.as_ptr().addr() % 4096, 0);
            assert_eq!(bytes, vec![7; len]);
        }
    }

    #[test]
    fn a_buffer_that_is_used_again_is_wiped_on_request() {
        let len = MIN_POOLED_BYTES * 7;
        AlignedBuffer::unwiped(len).fill(7);
        assert!(AlignedBuffer::zeroed(len).iter().all(|&byte| byte == 0));
        assert!(AlignedBuffer::with_capacity(len).is_empty());
    }
}
