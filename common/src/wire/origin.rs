//! Which bootstrap of its cluster a process belongs to.
//!
//! Servers that are all started on empty folders bootstrap their cluster again, with the same
//! credentials, inode numbers, terms and epochs. Only the origin tells the two apart.

use std::collections::BTreeSet;
use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::inode::Timestamp;
use crate::cluster::ids::DiskId;
use crate::util::date::format_date;

const NANOSECOND_BITS: u32 = 30;
/// Lower numbers stand for the other origins.
const MIN_ID: u64 = 2;

/// The second of a bootstrap, and a random number below 10⁹. It is also the root directory's birth
/// time, so every namespace and every backup has one, whichever release made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BootstrapId(u64);

impl BootstrapId {
    pub fn draw() -> Self {
        // The second before, so that the root directory is not born in the future.
        let seconds = Timestamp::now().seconds - 1;
        Self::of_root(Timestamp { seconds, nanoseconds: rand::random_range(0..1_000_000_000) })
    }

    pub fn of_root(birth: Timestamp) -> Self {
        let seconds = birth.seconds.max(0) as u64;
        Self((seconds << NANOSECOND_BITS | u64::from(birth.nanoseconds)).max(MIN_ID))
    }

    pub fn time(self) -> Timestamp {
        let nanoseconds = (self.0 % (1 << NANOSECOND_BITS)) as u32;
        Timestamp { seconds: (self.0 >> NANOSECOND_BITS) as i64, nanoseconds }
    }
}

impl fmt::Display for BootstrapId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

impl FromStr for BootstrapId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u64::from_str_radix(text, 16).map(|number| Self(number.max(MIN_ID)))
    }
}

/// Since protocol 2, every request and reply carries its sender's. No call passes between two that
/// differ, apart from [`GetOrigin`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "u64", into = "u64")]
pub enum Origin {
    /// It holds nothing of any bootstrap.
    Blank,
    /// It has run under protocol 1, and has yet to learn its id.
    Unnamed,
    Named(BootstrapId),
}

impl Origin {
    pub fn id(self) -> Option<BootstrapId> {
        match self {
            Self::Named(id) => Some(id),
            Self::Blank | Self::Unnamed => None,
        }
    }
}

impl From<u64> for Origin {
    fn from(number: u64) -> Self {
        match number {
            0 => Self::Blank,
            1 => Self::Unnamed,
            _ => Self::Named(BootstrapId(number)),
        }
    }
}

impl From<Origin> for u64 {
    fn from(origin: Origin) -> Self {
        match origin {
            Origin::Blank => 0,
            Origin::Unnamed => 1,
            Origin::Named(id) => id.0,
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Blank => formatter.write_str("no first start"),
            Self::Unnamed => formatter.write_str("a first start under ringfs 0.1.0"),
            Self::Named(id) => {
                write!(formatter, "the first start of {} (id {id})", format_date(id.time()))
            }
        }
    }
}

/// Any server answers from memory, whatever the caller's origin.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetOrigin;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OriginReport {
    pub origin: Origin,
    /// Its own, and those that its map and its voters name. Two bootstraps share none.
    pub disks: BTreeSet<DiskId>,
    /// Its bootstrap is known to have come to an end, and must never be made again.
    pub has_run: bool,
    /// It leads, or has just heard from a leader.
    pub has_leader: bool,
    /// It has found two bootstraps in reach.
    pub sees_two: bool,
    /// Who has just shown it another origin.
    pub stranger: Option<Stranger>,
    /// Zero on a server that holds no namespace.
    pub inodes: u64,
    pub stored_bytes: u64,
}

/// A server, a mount or a command of another origin.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stranger {
    pub origin: Origin,
    pub host: String,
    pub is_server: bool,
}

crate::calls! {
    GetOrigin => OriginReport;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_survives_as_a_birth_time_as_text_and_as_a_number() {
        let id = BootstrapId::draw();
        assert!(id.time() < Timestamp::now());
        assert_eq!(BootstrapId::of_root(id.time()), id);
        assert_eq!(id.to_string().parse(), Ok(id));
        for origin in [Origin::Blank, Origin::Unnamed, Origin::Named(id)] {
            assert_eq!(Origin::from(u64::from(origin)), origin);
        }
    }
}
