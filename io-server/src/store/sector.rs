//! The index's sectors. Each ends in a checksum, which also locates a single flipped bit.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::LazyLock;

use super::disk::SECTOR_BYTES;
use super::format::{PAGE, checksum};
use super::page_sum;

pub const SECTOR_PAYLOAD: usize = SECTOR_BYTES - 8;

/// What one of redb's pages takes in the file.
pub const STORED_PAGE: usize = PAGE.div_ceil(SECTOR_PAYLOAD) * SECTOR_BYTES;

/// The checksum is salted with the offset. So a sector that was written to an offset with one of
/// these bits wrong looks just like one with that bit of its checksum flipped.
const OFFSET_BITS: Range<u32> = SECTOR_BYTES.ilog2()..48;

/// A CRC is linear: each bit of the payload changes it in a way of its own, whatever the others
/// are. Other damage passes for one of those once in 2^52 times.
static BIT_BY_DIFFERENCE: LazyLock<HashMap<u64, usize>> = LazyLock::new(|| {
    let of_zeros = page_sum(&[0; SECTOR_PAYLOAD]).0;
    let difference = |bit: usize| {
        let mut payload = [0; SECTOR_PAYLOAD];
        payload[bit / 8] = 1 << (bit % 8);
        (page_sum(&payload).0 ^ of_zeros, bit)
    };
    (0..SECTOR_PAYLOAD * 8).map(difference).collect()
});

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Sound,
    /// It had one flipped bit.
    Corrected,
    Bad,
}

pub fn seal(offset: u64, sector: &mut [u8]) {
    let (payload, sum) = sector.split_at_mut(SECTOR_PAYLOAD);
    sum.copy_from_slice(&checksum(offset, payload));
}

pub fn check_and_correct(offset: u64, sector: &mut [u8]) -> Condition {
    let Some((payload, sum)) = sector.split_last_chunk() else { return Condition::Bad };
    let difference = u64::from_le_bytes(*sum) ^ u64::from_le_bytes(checksum(offset, payload));
    let bit = if difference == 0 {
        return Condition::Sound;
    } else if difference.is_power_of_two() && !OFFSET_BITS.contains(&difference.ilog2()) {
        SECTOR_PAYLOAD * 8 + difference.ilog2() as usize
    } else if let Some(&bit) = BIT_BY_DIFFERENCE.get(&difference) {
        bit
    } else {
        return Condition::Bad;
    };
    sector[bit / 8] ^= 1 << (bit % 8);
    Condition::Corrected
}

#[cfg(test)]
mod tests {
    use super::*;

    const OFFSET: u64 = 5 * SECTOR_BYTES as u64;

    fn sealed() -> Vec<u8> {
        let mut sector: Vec<u8> = (0..SECTOR_BYTES).map(|at| (at % 251) as u8).collect();
        seal(OFFSET, &mut sector);
        sector
    }

    #[test]
    fn one_flipped_bit_of_the_payload_is_corrected_and_two_are_refused() {
        for bit in 0..SECTOR_PAYLOAD * 8 {
            let mut sector = sealed();
            sector[bit / 8] ^= 1 << (bit % 8);
            let mut twice = sector.clone();
            assert_eq!(check_and_correct(OFFSET, &mut sector), Condition::Corrected);
            assert_eq!(sector, sealed());
            twice[(bit / 8 + 77) % SECTOR_BYTES] ^= 1;
            assert_eq!(check_and_correct(OFFSET, &mut twice), Condition::Bad);
        }
    }

    #[test]
    fn a_sector_in_the_wrong_place_does_not_pass_for_a_flipped_bit() {
        for bit in OFFSET_BITS {
            assert_eq!(check_and_correct(OFFSET ^ 1 << bit, &mut sealed()), Condition::Bad);
        }
    }
}
