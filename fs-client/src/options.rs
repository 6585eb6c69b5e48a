//! Mount options, as `-o` and fstab give them.

use std::time::Duration;

use nix::mount::MsFlags;
use ringfs_common::cluster::placement::{BadTarget, Class, Target};
use ringfs_common::util::units::{parse_duration, parse_size};

pub const DEFAULT_DEPTH: u16 = 2;
/// Time for servers that were started together with the mount.
const DEFAULT_WAIT: Duration = Duration::from_secs(15);
/// An eighth of it must hold several of the largest blocks.
const MIN_MEMORY: u64 = 128 << 20;

/// What the kernel itself enforces. The last of two opposites wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    pub read_only: bool,
    /// `None` leaves it to who mounts: on for root, off for others.
    pub allow_other: Option<bool>,
    pub suid: bool,
    pub dev: bool,
    pub no_exec: bool,
    pub no_atime: bool,
    pub sync: bool,
    pub dir_sync: bool,
}

/// When a read renews atime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AccessTimes {
    Never,
    /// After a change, and once a day.
    Relative,
    Strict,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Options {
    pub mirror_depth: Option<u16>,
    pub reliability: Option<f64>,
    pub min_copies: Option<u8>,
    pub max_copies: Option<u8>,
    /// How long a call waits for the servers before it fails.
    pub timeout: Duration,
    wait: Option<Duration>,
    /// In bytes.
    pub memory: u64,
    /// Where to serve Prometheus metrics, as `HOST:PORT`.
    pub metrics: Option<String>,
    pub flags: Flags,
    /// What applies without `flags.no_atime`, if any was named.
    access_times: Option<AccessTimes>,
    pub(crate) no_dir_atime: bool,
    /// It only shows among the mount's options: times are always sent lazily.
    lazy_time: bool,
    pub(crate) has_read_only_credential: bool,
    pub(crate) drops_behind: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            mirror_depth: None,
            reliability: None,
            min_copies: None,
            max_copies: None,
            timeout: Duration::from_secs(60),
            wait: None,
            memory: 512 << 20,
            metrics: None,
            flags: Flags::default(),
            access_times: None,
            no_dir_atime: false,
            lazy_time: false,
            has_read_only_credential: false,
            drops_behind: false,
        }
    }
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum OptionError {
    #[error("unknown mount option {0:?}: `ringfs mount --help` lists them")]
    Unknown(String),
    #[error("mount option {option:?} is wrong: {remedy}")]
    BadValue { option: String, remedy: String },
    #[error("a mirror depth and a reliability exclude each other: give one")]
    DepthAndTarget,
    #[error("min_copies and max_copies belong to a reliability: give one, or a mirror depth")]
    CopiesWithoutTarget,
    #[error(transparent)]
    Target(#[from] BadTarget),
}

impl Options {
    /// Takes a list with commas.
    pub fn apply(&mut self, list: &str) -> Result<(), OptionError> {
        for option in list.split(',').map(str::trim).filter(|option| !option.is_empty()) {
            let is_known = match option.split_once('=') {
                Some((key, value)) => self
                    .set_value(key, value)
                    .map_err(|remedy| OptionError::BadValue { option: option.into(), remedy })?,
                None if option == "drop_behind" => {
                    self.drops_behind = true;
                    true
                }
                None => self.set_times(option) || self.flags.set(option),
            };
            // These speak to mount(8) and systemd.
            if !is_known && !option.starts_with("x-") && !option.starts_with("comment=") {
                return Err(OptionError::Unknown(option.into()));
            }
        }
        Ok(())
    }

    /// The options after a remount with `list`.
    pub(crate) fn remounted(mut self, list: &str) -> Result<Self, OptionError> {
        let fixed = |it: &Self| {
            let flags = (it.flags.sync, it.flags.dir_sync, it.allows_others(), it.drops_behind);
            (it.class().ok(), it.timeout, it.memory, it.metrics.clone(), flags)
        };
        let before = fixed(&self);
        // mount(8) adds these from the kernel's table.
        let is_ours = |it: &&str| !it.starts_with("user_id=") && !it.starts_with("group_id=");
        for option in list.split(',').filter(is_ours) {
            self.apply(option)?;
            let remedy = if fixed(&self) != before {
                "a remount cannot change it: unmount first"
            } else if option == "rw" && self.has_read_only_credential {
                "the credential is read-only"
            } else {
                continue;
            };
            return Err(OptionError::BadValue { option: option.into(), remedy: remedy.into() });
        }
        Ok(self)
    }

    /// Tells whether the option is known.
    fn set_times(&mut self, option: &str) -> bool {
        match option {
            "noatime" => self.flags.no_atime = true,
            "atime" | "relatime" | "strictatime" => {
                let is_strict = option == "strictatime";
                let times = if is_strict { AccessTimes::Strict } else { AccessTimes::Relative };
                (self.flags.no_atime, self.access_times) = (false, Some(times));
            }
            "nostrictatime" => {
                self.access_times = self.access_times.and(Some(AccessTimes::Relative))
            }
            "diratime" | "nodiratime" => self.no_dir_atime = option == "nodiratime",
            "lazytime" | "nolazytime" => self.lazy_time = option == "lazytime",
            _ => return option == "norelatime",
        }
        true
    }

    pub(crate) fn access_times(&self) -> AccessTimes {
        // Whoever exempts directories expects them for files.
        let implied = self.no_dir_atime.then_some(AccessTimes::Relative);
        self.access_times.or(implied).filter(|_| !self.flags.no_atime).unwrap_or(AccessTimes::Never)
    }

    pub(crate) fn allows_others(&self) -> bool {
        self.flags.allow_other.unwrap_or_else(|| nix::unistd::geteuid().is_root())
    }

    /// For mount(2).
    pub(crate) fn kernel_flags(&self) -> MsFlags {
        let times = match self.access_times() {
            AccessTimes::Never => MsFlags::MS_NOATIME,
            AccessTimes::Relative => MsFlags::MS_RELATIME,
            AccessTimes::Strict => MsFlags::MS_STRICTATIME,
        };
        let chosen = [
            (self.flags.read_only, MsFlags::MS_RDONLY),
            (!self.flags.suid, MsFlags::MS_NOSUID),
            (!self.flags.dev, MsFlags::MS_NODEV),
            (self.flags.no_exec, MsFlags::MS_NOEXEC),
            (self.flags.sync, MsFlags::MS_SYNCHRONOUS),
            (self.no_dir_atime, MsFlags::MS_NODIRATIME),
            (self.lazy_time, MsFlags::MS_LAZYTIME),
        ];
        chosen.into_iter().filter(|(is_on, _)| *is_on).fold(times, |all, (_, flag)| all | flag)
    }

    fn set_value(&mut self, key: &str, value: &str) -> Result<bool, String> {
        fn number<T: std::str::FromStr>(value: &str, example: &str) -> Result<Option<T>, String> {
            value.parse().map(Some).map_err(|_| format!("give a number such as {example}"))
        }
        fn time(value: &str) -> Result<Duration, String> {
            let time = parse_duration(value).map_err(|error| error.to_string())?;
            (1..=365 * 86_400)
                .contains(&time.as_secs())
                .then_some(time)
                .ok_or("give a time from 1s to 365d".into())
        }
        match key {
            "mirror_depth" => self.mirror_depth = number(value, "2")?,
            "reliability" => self.reliability = number(value, "0.9999")?,
            "min_copies" => self.min_copies = number(value, "2")?,
            "max_copies" => self.max_copies = number(value, "3")?,
            "metrics" => self.metrics = Some(value.into()),
            "timeout" => self.timeout = time(value)?,
            "wait" => self.wait = Some(time(value)?),
            "memory" => {
                self.memory = parse_size(value).map_err(|error| error.to_string())?;
                if self.memory < MIN_MEMORY {
                    return Err("give at least 128MiB".into());
                }
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// How long mounting waits for the cluster.
    pub fn wait(&self) -> Duration {
        self.wait.unwrap_or(DEFAULT_WAIT.min(self.timeout))
    }

    /// `None` if the options leave it open.
    pub fn class(&self) -> Result<Option<Class>, OptionError> {
        match (self.mirror_depth, self.reliability) {
            (Some(_), Some(_)) => Err(OptionError::DepthAndTarget),
            (_, None) if self.min_copies.or(self.max_copies).is_some() => {
                Err(OptionError::CopiesWithoutTarget)
            }
            (depth, None) => Ok(depth.map(Class::Depth)),
            (None, Some(reliability)) => {
                let floor = self.min_copies.unwrap_or(Target::DEFAULT_FLOOR);
                let cap = self.max_copies.unwrap_or(Target::DEFAULT_CAP.max(floor));
                Ok(Some(Class::Target(Target::new(reliability, floor, cap)?)))
            }
        }
    }
}

impl Flags {
    /// Tells whether the option is known.
    fn set(&mut self, option: &str) -> bool {
        match option {
            "ro" | "rw" => self.read_only = option == "ro",
            "allow_other" | "noallow_other" => self.allow_other = Some(option == "allow_other"),
            "suid" | "nosuid" => self.suid = option == "suid",
            "dev" | "nodev" => self.dev = option == "dev",
            "exec" | "noexec" => self.no_exec = option == "noexec",
            "sync" | "async" => self.sync = option == "sync",
            "dirsync" => self.dir_sync = true,
            // Always so, or a matter for mount(8).
            "default_permissions"
            | "defaults"
            | "_netdev"
            | "auto"
            | "noauto"
            | "nofail"
            | "user"
            | "users"
            | "nouser"
            | "owner"
            | "group" => {}
            _ => return false,
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> Result<Options, OptionError> {
        let mut options = Options::default();
        options.apply(list).map(|()| options)
    }

    #[test]
    fn an_fstab_line_is_understood() {
        let options = parse("rw,_netdev,mirror_depth=3,x-systemd.automount,timeout=2m,ro").unwrap();
        assert_eq!(options.class(), Ok(Some(Class::Depth(3))));
        assert_eq!((options.timeout.as_secs(), options.flags.read_only), (120, true));
    }

    #[test]
    fn a_wrong_option_is_named() {
        for option in ["mirror_dept=3", "mirror_depth=many", "timeout=0", "memory=1M", "fast"] {
            assert!(parse(option).unwrap_err().to_string().contains(option));
        }
        for list in ["mirror_depth=2,reliability=0.99", "min_copies=1", "reliability=1"] {
            assert!(parse(list).unwrap().class().is_err());
        }
    }
}
