//! The table of calls: each one's number, who may make it, its lane, and the protocol version
//! that added it.

use super::peer::Role;

/// The latest that this build speaks. It speaks every earlier one too, and the handshake picks.
pub const PROTOCOL_VERSION: u32 = 2;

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
    ($($number:literal $name:ident $callers:ident $lane:ident $since:literal;)*) => {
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

            /// A connection of an earlier protocol version does not carry this call.
            pub(crate) fn since(self) -> u32 {
                match self {
                    $(Self::$name => $since,)*
                }
            }

            /// For metrics. A call's later forms, such as `HeartbeatV2`, count under its first name.
            pub(crate) fn label(self) -> &'static str {
                let name = match self {
                    $(Self::$name => stringify!($name),)*
                };
                name.trim_end_matches(char::is_numeric).trim_end_matches('V')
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
    1 Locate Anyone Control 1;
    2 WatchMap Anyone Control 1;
    3 UseClass Writers Control 1;
    4 GetStatus Anyone Control 1;
    5 Heartbeat Servers Control 1;
    6 Report Servers Control 1;
    7 Administer Admins Control 1;
    8 HeartbeatV2 Servers Control 2;
    9 GetVersion Anyone Control 2;
    10 GetVersions Anyone Control 2;
    11 GetNotices Anyone Control 2;
    12 RecordMissed Servers Control 2;
    13 GetFormerMembers Servers Control 2;

    20 ReadBlock Anyone Data 1;
    113 ReadBlocks Anyone Data 2;
    21 WriteBlock Writers Data 1;
    22 Forward Servers Data 1;
    23 Settle Servers Data 1;
    24 FetchPages Servers Data 1;
    25 GetDigests Servers Data 1;
    26 ListChain Servers Data 1;
    27 Reclaim Servers Data 1;
    28 InspectBlock Anyone Data 1;
    29 VerifyBlock Servers Data 1;
    30 Scrub Admins Control 1;
    31 Borrow Servers Data 1;
    32 Recall Servers Control 1;
    33 Inherit Servers Data 1;
    34 Adopt Servers Data 2;
    35 KeepCopy Servers Data 2;
    36 SetAsideMissed Servers Data 2;

    14 ListSetAside Admins Data 2;
    15 ListSetAsideBlocks Admins Data 2;
    16 ReadSetAside Admins Data 2;
    17 DiscardSetAside Admins Data 2;
    85 FetchManifest Servers Data 2;

    // A read-only client needs a session and read locks, so `Submit` checks each operation.
    40 Submit Anyone Control 1;
    41 Renew Anyone Control 1;
    42 Lookup Anyone Control 1;
    43 GetAttr Anyone Control 1;
    44 Open Anyone Control 1;
    45 ReadDir Anyone Control 1;
    46 ReadLink Anyone Control 1;
    47 GetXattr Anyone Control 1;
    48 ListXattrs Anyone Control 1;
    49 GetExtents Anyone Control 1;
    50 TestLock Anyone Control 1;
    51 AwaitInode Anyone Control 1;
    52 DescribeFiles Servers Control 1;
    53 Backup Admins Data 1;
    54 IsAlone Writers Control 1;
    55 ClearClass Writers Control 1;
    56 ListInodes Servers Control 1;
    105 RenewV2 Anyone Control 2;
    106 OpenV2 Anyone Control 2;
    107 LookupV2 Anyone Control 2;
    108 GetAttrV2 Anyone Control 2;
    109 ReadDirV2 Anyone Control 2;
    114 GetPath Anyone Control 2;
    115 LockWait Anyone Control 2;

    60 Hello Servers Control 1;
    61 RaftAppend Servers Control 1;
    62 RaftVote Servers Control 1;
    63 RaftPreVote Servers Control 1;
    64 RaftSnapshot Servers Data 1;
    65 RaftTransfer Servers Control 1;
    70 RaftMarks Servers Control 2;
    71 Rejoin Servers Control 2;
    72 GetMarks Servers Control 2;
    100 CountReachable Servers Control 2;

    90 GetVoters Anyone Control 2;
    91 GetDamage Anyone Control 2;
    92 FindFiles Admins Data 2;
    93 FindMissing Anyone Data 2;
    94 ReportLost Anyone Control 2;
    75 GetOrigin Anyone Control 2;
    76 GetActivity Servers Control 2;
    77 ListBackups Admins Control 2;

    95 ClaimRoom Servers Control 2;
    96 FreeFormer Servers Data 2;
    97 ReplaceJoining Servers Control 2;
    98 GetVolumes Anyone Control 2;
    99 StopMove Servers Control 2;

    110 GetAddresses Anyone Control 2;
    111 GetRoom Servers Control 2;
    112 GetNamespaceSize Servers Control 2;

    116 GetDisks Anyone Control 2;
    117 ChangeDisk Admins Control 2;
    118 ReportAbsent Servers Control 2;
    119 NoteTruncates Servers Control 2;
    120 CompareBlocks Servers Data 2;
    121 CopyBlocks Servers Data 2;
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
