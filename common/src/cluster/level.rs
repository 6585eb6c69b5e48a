//! Which formats and behaviour a cluster may use, so that releases can run side by side.

use serde::{Deserialize, Serialize};

/// A program supports every level up to its [`Level::LATEST`]. The cluster's active level rises
/// once all its servers support a higher one. Until then nothing of that level is stored or logged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Level(pub u32);

impl Level {
    /// Every cluster starts here.
    pub const FIRST: Self = Self(1);
    /// docs/formats.md says what each level adds.
    pub const LATEST: Self = Self(2);

    /// From here on, Raft keeps [`CopyRecords`](super::map::CopyRecords).
    pub const COPY_RECORDS: Self = Self(2);

    pub fn is_supported(self) -> bool {
        (Self::FIRST..=Self::LATEST).contains(&self)
    }
}

impl std::fmt::Display for Level {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(formatter)
    }
}
