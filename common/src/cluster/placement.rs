//! From a file and an offset to a block, and from a block to its chain.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::cluster::ids::{BlockIndex, Ino, Slot};
use crate::util::buffer::PAGE_BYTES;

/// Divisible by 1 to 8, 10, 12, 14, 15 and 16, so common cluster sizes get exactly even shares,
/// and small enough that the cluster map can list every chain.
pub const SLOTS: u16 = 1680;

/// With more, some servers would be home to a sixth more slots than others.
pub const MAX_SERVERS: usize = 256;

pub fn slots() -> impl Iterator<Item = Slot> {
    (0..SLOTS).map(Slot)
}

/// How a file's copies are chosen. Every file belongs to one class.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Class {
    /// On the block's home and the servers after it, this many in all.
    Depth(u16),
    /// As many, and on such servers, as keep the block readable with a given probability.
    Target(Target),
}

impl Class {
    /// The fewest copies that a block has in a healthy cluster.
    pub fn min_copies(self) -> u16 {
        match self {
            Self::Depth(depth) => depth,
            Self::Target(target) => target.floor.into(),
        }
    }

    /// The depth or else the reliability, for reports.
    pub fn parts(self) -> (Option<u16>, Option<f64>) {
        match self {
            Self::Depth(depth) => (Some(depth), None),
            Self::Target(target) => (None, Some(target.reliability())),
        }
    }

    /// Sorts as the class does. This function is part of the stored format.
    pub fn code(self) -> u64 {
        match self {
            Self::Depth(depth) => depth.into(),
            Self::Target(Target { misses_per_billion, floor, cap }) => {
                1 << 48
                    | u64::from(misses_per_billion) << 16
                    | u64::from(floor) << 8
                    | u64::from(cap)
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Target {
    /// One minus the reliability, as a whole number so that equal targets make one class.
    pub misses_per_billion: u32,
    pub floor: u8,
    pub cap: u8,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadTarget {
    #[error(
        "a reliability of {0} is not possible: give one from 0.5 to 0.999999999, such as 0.9999"
    )]
    Reliability(String),
    #[error("{floor} to {cap} copies are not possible: the floor is from 1 up to the cap")]
    Copies { floor: u8, cap: u8 },
}

impl Target {
    pub const DEFAULT_FLOOR: u8 = 2;
    pub const DEFAULT_CAP: u8 = 3;

    pub fn new(reliability: f64, floor: u8, cap: u8) -> Result<Self, BadTarget> {
        if !(0.5..=0.999_999_999).contains(&reliability) {
            return Err(BadTarget::Reliability(reliability.to_string()));
        }
        if floor == 0 || floor > cap {
            return Err(BadTarget::Copies { floor, cap });
        }
        Ok(Self { misses_per_billion: ((1.0 - reliability) * 1e9).round() as u32, floor, cap })
    }

    /// The greatest allowed probability that no copy serves.
    pub fn risk(self) -> f64 {
        f64::from(self.misses_per_billion) / 1e9
    }

    pub fn reliability(self) -> f64 {
        (1e9 - f64::from(self.misses_per_billion)) / 1e9
    }
}

impl fmt::Display for Class {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Depth(depth) => write!(formatter, "depth {depth}"),
            Self::Target(target) => {
                let Target { floor, cap, .. } = target;
                write!(formatter, "reliability {} ({floor} to {cap} copies)", target.reliability())
            }
        }
    }
}

/// All blocks of one class in one slot share a chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ChainId {
    pub class: Class,
    pub slot: Slot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlockKey {
    pub class: Class,
    pub ino: Ino,
    pub index: BlockIndex,
}

impl BlockKey {
    /// Consecutive blocks take consecutive slots. This function is part of the stored format.
    pub fn chain(self) -> ChainId {
        let slots = u64::from(SLOTS);
        let slot = (scramble(self.ino.0) % slots + self.index.0 % slots) % slots;
        ChainId { class: self.class, slot: Slot(slot as u16) }
    }
}

impl fmt::Display for BlockKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "block {} of inode {}", self.index, self.ino)
    }
}

/// The SplitMix64 finaliser: neighbouring numbers give unrelated results.
pub fn scramble(number: u64) -> u64 {
    let mixed = (number ^ (number >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ (mixed >> 31)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u64", into = "u64")]
pub struct BlockSize(u32);

#[derive(Debug, thiserror::Error)]
#[error("a block size of {0} bytes is not possible: use a power of two from 64KiB to 4MiB")]
pub struct BadBlockSize(u64);

impl BlockSize {
    pub const MIN: Self = Self(64 << 10);
    pub const DEFAULT: Self = Self(1 << 20);
    pub const MAX: Self = Self(4 << 20);

    pub const fn bytes(self) -> u32 {
        self.0
    }

    pub const fn pages(self) -> u32 {
        self.0 / PAGE_BYTES
    }

    /// The block that holds a file offset, and the offset inside that block.
    pub fn locate(self, offset: u64) -> (BlockIndex, u32) {
        (BlockIndex(offset / u64::from(self.0)), (offset % u64::from(self.0)) as u32)
    }

    pub fn start_of(self, index: BlockIndex) -> u64 {
        index.0.saturating_mul(u64::from(self.0))
    }
}

impl TryFrom<u64> for BlockSize {
    type Error = BadBlockSize;

    fn try_from(bytes: u64) -> Result<Self, BadBlockSize> {
        let allowed = u64::from(Self::MIN.0)..=u64::from(Self::MAX.0);
        if bytes.is_power_of_two() && allowed.contains(&bytes) {
            Ok(Self(bytes as u32))
        } else {
            Err(BadBlockSize(bytes))
        }
    }
}

impl From<BlockSize> for u64 {
    fn from(size: BlockSize) -> Self {
        size.0.into()
    }
}
