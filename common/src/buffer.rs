//! Page-aligned buffers, so that bytes from the network can go to a disk with no further copy.

use bytes::Bytes;

/// The unit of checksums, allocation and holes.
pub const PAGE_BYTES: u32 = 4096;

/// A buffer of fixed capacity whose first byte lies on a page boundary.
pub struct AlignedBuffer {
    storage: Vec<u8>,
    padding: usize,
    capacity: usize,
}

impl AlignedBuffer {
    pub fn with_capacity(capacity: usize) -> Self {
        let page = PAGE_BYTES as usize;
        let mut storage: Vec<u8> = Vec::with_capacity(capacity + page);
        let padding = storage.as_ptr().addr().wrapping_neg() % page;
        storage.resize(padding, 0);
        Self { storage, padding, capacity }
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
        Bytes::from(self.storage).slice(self.padding..)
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
}
