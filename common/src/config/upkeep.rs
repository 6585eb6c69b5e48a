//! The keys of a server's file that 0.1.0 does not know. It would refuse them, so they are written
//! as comments until the administrator sets them.

use std::num::NonZeroU16;
use std::time::Duration;

use crate::util::units::format_duration;

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UpkeepConfig {
    /// How often a voter backs the namespace up. Zero for never.
    pub backup_interval: Duration,
    /// How many of those backups it keeps.
    pub backup_keep: NonZeroU16,
    /// A disk that makes no progress for this long has failed.
    pub disk_timeout: Duration,
}

impl Default for UpkeepConfig {
    /// Two days of backups, which spans a weekend.
    fn default() -> Self {
        let backup_keep = const { NonZeroU16::new(8).expect("it is not zero") };
        // Longer than a sound disk pauses, and short beside a client's timeout.
        let disk_timeout = Duration::from_secs(5);
        Self { backup_interval: Duration::from_secs(6 * 3600), backup_keep, disk_timeout }
    }
}

impl UpkeepConfig {
    fn lines(&self) -> [String; 3] {
        [
            format!("backup_interval = \"{}\"\n", format_duration(self.backup_interval)),
            format!("backup_keep = {}\n", self.backup_keep),
            format!("disk_timeout = \"{}\"\n", format_duration(self.disk_timeout)),
        ]
    }

    /// The defaults, for a new file.
    pub(super) fn comments() -> String {
        let [interval, keep, timeout] = Self::default().lines();
        format!(
            "# How often a voter backs up the namespace (0 for never), and how many it keeps.\n\
             # {interval}# {keep}\
             # A disk that makes no progress for this long has failed. Hard disks may need 30s.\n\
             # {timeout}"
        )
    }

    /// Sets the keys that are not at their defaults, in a text that has [`Self::comments`].
    pub(super) fn set_in(&self, text: &str) -> String {
        let lines = Self::default().lines().into_iter().zip(self.lines());
        lines
            .filter(|(default, line)| default != line)
            .fold(text.into(), |text: String, (default, line)| {
                text.replace(&format!("# {default}"), &line)
            })
    }
}
