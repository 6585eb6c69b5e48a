//! The mount's options, some of which a remount changes.

use parking_lot::RwLock;
use ringfs_common::wire::inode::Kind;

use crate::options::{AccessTimes, Options};

pub struct Settings(RwLock<Options>);

impl Settings {
    pub(super) fn new(options: &Options) -> Self {
        Self(RwLock::new(options.clone()))
    }

    pub fn get(&self) -> Options {
        self.0.read().clone()
    }

    pub fn set(&self, options: Options) {
        *self.0.write() = options;
    }

    pub(super) fn access_times(&self, kind: Kind) -> AccessTimes {
        let options = self.0.read();
        let is_exempt = options.flags.read_only || kind == Kind::Directory && options.no_dir_atime;
        if is_exempt { AccessTimes::Never } else { options.access_times() }
    }
}
