//! What programs do on the mounts, and what each may see.

mod appends;
mod locks;
mod names;
mod overwrites;
mod rewrites;

use std::sync::atomic::{AtomicBool, Ordering};

use crate::kernel::{Program, Result};
use crate::runner::{Violation, violated};

pub const CLIENTS: usize = 2;

pub trait Workload: Send + Sync {
    /// Makes its files.
    fn prepare(&self, user: &User);

    /// A few calls. Each client has one program at a time doing this.
    fn step(&self, user: &User);

    /// Checks all that it has stored, while nothing changes that.
    fn verify(&self, user: &User);
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Names,
    Overwrites,
    Rewrites,
    Appends,
    Locks,
}

impl Kind {
    pub const ALL: [Self; 5] =
        [Self::Names, Self::Overwrites, Self::Rewrites, Self::Appends, Self::Locks];

    pub fn start(self) -> Box<dyn Workload> {
        match self {
            Self::Names => Box::new(names::Names::default()),
            Self::Overwrites => Box::new(overwrites::Overwrites::default()),
            Self::Rewrites => Box::new(rewrites::Rewrites::default()),
            Self::Appends => Box::new(appends::Appends::default()),
            Self::Locks => Box::new(locks::Locks::default()),
        }
    }
}

/// A program, and the errors that it must be ready for.
pub struct User<'a> {
    pub client: usize,
    pub program: Program,
    pub may_be_full: &'a AtomicBool,
}

impl User<'_> {
    /// `None` after an error that is allowed. The call may have taken effect all the same.
    fn attempt<T>(&self, what: &str, result: Result<T>) -> Option<T> {
        match result {
            _ if self.program.has_lost_its_mount() => None,
            Err(libc::ENOSPC) if self.may_be_full.load(Ordering::Relaxed) => None,
            result => Some(expect(what, result)),
        }
    }

    /// An empty one, which outlives the client.
    fn make_file(&self, path: &str) {
        expect(
            path,
            self.program.open(path, libc::O_CREAT | libc::O_WRONLY).and_then(|f| f.sync()),
        );
    }

    /// As 8-byte words, through a new descriptor.
    fn read_words(&self, path: &str, limit: usize) -> Option<Vec<u64>> {
        let bytes = self.program.open(path, libc::O_RDONLY).and_then(|file| file.read(0, limit));
        self.attempt(&format!("reading {path}"), bytes).map(|bytes| to_words(&bytes))
    }
}

pub fn expect<T>(what: &str, result: Result<T>) -> T {
    result.unwrap_or_else(|errno| {
        let error = std::io::Error::from_raw_os_error(errno);
        violated(Violation::CallFailed, format_args!("{what}: {error}"))
    })
}

fn to_words(bytes: &[u8]) -> Vec<u64> {
    let (words, rest) = bytes.as_chunks();
    if !rest.is_empty() {
        violated(Violation::WrongBytes, "a file ends inside a word");
    }
    words.iter().copied().map(u64::from_le_bytes).collect()
}
