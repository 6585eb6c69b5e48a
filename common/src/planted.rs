//! Bugs that a simulation can switch on, to show that its checks would catch them.
//!
//! Without the feature `planted-bugs`, which only the tests ask for, none of them is in the program.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Bug {
    /// A mirror takes a forward of any epoch.
    NoEpochCheck,
    /// A server serves without a lease.
    EndlessLease,
    /// A head applies a write again when it is retried.
    WriteAppliedTwice,
    /// A server keeps an extra copy that has been recalled.
    NoCopyRecall,
    CatchUpKeepsDeleted,
    /// A head does not record what former members miss.
    NoMissedWrites,
    /// The store acknowledges changes that it has not flushed.
    NoBlockFlush,
    /// A voter acknowledges entries that it has not flushed.
    NoLogFlush,
    /// The namespace runs a batch again when it is retried.
    BatchAppliedTwice,
    /// The namespace answers for a directory that is leased to another mount.
    DirectoryLeaseIgnored,
    /// The leader changes what another mount keeps under a shared lease.
    NoLeaseRecall,
    LockConflictIgnored,
    /// A truncate ends without trimming the blocks.
    NoTrim,
    /// An open keeps the kernel's pages after another client's write.
    StalePagesKept,
}

impl Bug {
    #[cfg(not(feature = "planted-bugs"))]
    #[inline(always)]
    pub fn is_planted(self) -> bool {
        false
    }
}

#[cfg(feature = "planted-bugs")]
mod switches {
    use std::cell::Cell;
    use std::sync::OnceLock;

    use super::Bug;

    static IN_PROCESS: OnceLock<Bug> = OnceLock::new();

    thread_local! {
        static IN_THREAD: Cell<Option<Bug>> = const { Cell::new(None) };
    }

    impl Bug {
        pub fn is_planted(self) -> bool {
            IN_THREAD.get() == Some(self) || IN_PROCESS.get() == Some(&self)
        }

        pub fn plant_in_thread(self) {
            IN_THREAD.set(Some(self));
        }

        pub fn plant_in_process(self) {
            assert!(IN_PROCESS.set(self).is_ok(), "a process has one bug at most");
        }
    }
}
