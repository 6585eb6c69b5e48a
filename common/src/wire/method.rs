//! The table of calls: each one's number, who may make it, and its lane.

use super::peer::Role;

/// Named in the handshake; a peer with another is refused.
pub const PROTOCOL_VERSION: u32 = 1;

/// Each lane has its own connection, so that heartbeats never queue behind file data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Lane {
    Control,
    Data,
}

#[derive(Clone, Copy)]
enum Callers {
    Anyone,
    /// Everyone but a read-only client.
    Writers,
    Servers,
    Admins,
}

macro_rules! methods {
    ($($number:literal $name:ident $callers:ident $lane:ident;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[repr(u8)]
        pub enum Method {
            $($name = $number,)*
        }

        impl Method {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            pub fn from_number(number: u8) -> Option<Self> {
                match number {
                    $($number => Some(Self::$name),)*
                    _ => None,
                }
            }

            pub fn lane(self) -> Lane {
                match self {
                    $(Self::$name => Lane::$lane,)*
                }
            }

            fn callers(self) -> Callers {
                match self {
                    $(Self::$name => Callers::$callers,)*
                }
            }
        }
    };
}

methods! {
    1 Locate Anyone Control;
    2 WatchMap Anyone Control;
    3 UseClass Writers Control;
    4 GetStatus Anyone Control;
    5 Heartbeat Servers Control;
    6 Report Servers Control;
    7 Administer Admins Control;

    20 ReadBlock Anyone Data;
    21 WriteBlock Writers Data;
    22 Forward Servers Data;
    23 Settle Servers Data;
    24 FetchPages Servers Data;
    25 GetDigests Servers Data;
    26 ListChain Servers Data;
    27 Reclaim Servers Data;
    28 InspectBlock Anyone Data;
    29 VerifyBlock Servers Data;
    30 Scrub Admins Control;
    31 Borrow Servers Data;
    32 Recall Servers Control;
    33 Inherit Servers Data;

    // A read-only client needs a session and read locks, so `Submit` checks each operation.
    40 Submit Anyone Control;
    41 Renew Anyone Control;
    42 Lookup Anyone Control;
    43 GetAttr Anyone Control;
    44 Open Anyone Control;
    45 ReadDir Anyone Control;
    46 ReadLink Anyone Control;
    47 GetXattr Anyone Control;
    48 ListXattrs Anyone Control;
    49 GetExtents Anyone Control;
    50 TestLock Anyone Control;
    51 AwaitInode Anyone Control;
    52 DescribeFiles Servers Control;
    53 Backup Admins Data;
    54 IsAlone Writers Control;
    55 ClearClass Writers Control;
    56 ListInodes Servers Control;

    60 Hello Servers Control;
    61 RaftAppend Servers Control;
    62 RaftVote Servers Control;
    63 RaftPreVote Servers Control;
    64 RaftSnapshot Servers Data;
    65 RaftTransfer Servers Control;
}

impl Method {
    pub fn allows(self, role: Role) -> bool {
        match self.callers() {
            Callers::Anyone => true,
            Callers::Writers => role != Role::ReadOnlyClient,
            Callers::Servers => matches!(role, Role::Server(_)),
            Callers::Admins => role == Role::Admin,
        }
    }
}
