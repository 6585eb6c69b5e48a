//! Identifiers and counters. Each has its own type, so that one cannot stand in for another.

use serde::{Deserialize, Serialize};

macro_rules! numbers {
    ($($(#[$doc:meta])* $name:ident($inner:ty);)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub $inner);

        impl $name {
            #[must_use]
            pub const fn next(self) -> Self {
                Self(self.0.wrapping_add(1))
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(formatter)
            }
        }
    )*};
}

numbers! {
    /// Tells one wait for a lock from its owner's others.
    WaitId(u64);
    /// A server or witness. Never reused after its removal.
    ServerId(u16);
    /// Drawn at random when a data folder is made. Only the low 48 bits are used, so that it fits
    /// in a Raft node id beside the server id.
    DiskId(u64);
    /// Rises with each durable change to a disk's blocks, so a restored data folder has too low a one.
    ChangeCount(u64);
    /// Drawn at random each time a server process starts.
    Incarnation(u64);
    /// Counts changes of the cluster map.
    Epoch(u64);
    /// Counts Raft elections.
    Term(u64);
    /// An inode number. Never reused. The top 8 bits are zero, kept to name a namespace group.
    Ino(u64);
    /// A block's position in its file.
    BlockIndex(u64);
    /// One of the fixed number of buckets that blocks map to.
    Slot(u16);
    /// Counts a file's truncates and changes of class, to fence writes from before them.
    Generation(u64);
    /// Counts changes of one inode.
    Version(u64);
    /// One mount. Drawn at random by the client.
    SessionId(u64);
    /// Numbers a session's batches, its writes or its renewals, each apart. With the session id, it
    /// makes a retry recognisable.
    Sequence(u64);
    /// Drawn at random when a leader starts to keep a session's shared leases. Never 0.
    LeaseEpoch(u64);
    /// Numbers the recalls to one session.
    RecallId(u64);
    /// Orders the forwards that one server process sends.
    ForwardNumber(u64);
    /// The serial number of a certificate.
    Serial(u64);
}

/// Terms, epochs and generations count recoveries of the namespace in the bits from this one up.
pub const ERA_SHIFT: u32 = 32;

impl Generation {
    pub const MAX: Self = Self(u64::MAX);

    /// Whether the file has been through a recovery of the namespace.
    pub fn is_recovered(self) -> bool {
        self.0 >> ERA_SHIFT != 0
    }

    /// How many truncates and moves came after the recovery's own, if there was one.
    pub fn since_recovery(self) -> Option<u64> {
        self.is_recovered().then_some(self.0 % (1 << ERA_SHIFT))
    }
}

impl BlockIndex {
    /// Past the end of any file.
    pub const MAX: Self = Self(u64::MAX);
}

impl Ino {
    pub const ROOT: Self = Self(1);
}
