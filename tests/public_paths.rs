//! Every public path of release 0.1.0. If this fails to compile, so does somebody's program.

#![allow(deprecated, unused_imports)]

mod common {
    use ringfs_common::buffer::{AlignedBuffer, PAGE_BYTES};
    use ringfs_common::clock::{BEAT, BootClock, Clock};
    use ringfs_common::config::{
        AdminConfig, AnyConfig, ClientConfig, ClusterId, ConfigError, DEFAULT_GRACE_PERIOD,
        DEFAULT_HOT_MEMORY, DEFAULT_MEMORY, DEFAULT_RELIABILITY_PERIOD, DEFAULT_SCRUB_INTERVAL,
        DEFAULT_SCRUB_RATE, FORMAT_VERSION, Founding, MIN_MEMORY, Seed, ServerConfig, ValueError,
        check_address, check_name, check_servers, parse_server, seeds,
    };
    use ringfs_common::credentials::{
        Authority, ClusterId as _, CredentialError, Credentials, DEFAULT_VALIDITY, Identity,
        role_name,
    };
    use ringfs_common::errand::{run, spawn};
    use ringfs_common::health::{
        ClassReport, Duty, Finding, HotReport, Report, ServerReport, State, quorum_warning,
    };
    use ringfs_common::ids::{
        BlockIndex, DiskId, ERA_SHIFT, Epoch, ForwardNumber, Generation, Incarnation, Ino,
        Sequence, Serial, ServerId, SessionId, Slot, Term, Version,
    };
    use ringfs_common::layout::{
        Layout, LayoutError, MAX_WEIGHT, Margin, Member, Movement, SharedZone, USUAL_DEPTH,
        ring_sizes,
    };
    use ringfs_common::link::Link;
    use ringfs_common::map::{
        AdminChange, Admission, Chain, ClusterMap, Coverage, Health, History, MapChange, Plan,
        Plans, Refusal, Server, ServerSpec,
    };
    use ringfs_common::metrics::{MetricsError, Readings, bind, serve};
    use ringfs_common::placement::{
        BadBlockSize, BadTarget, BlockKey, BlockSize, ChainId, Class, MAX_SERVERS, SLOTS, Target,
        scramble, slots,
    };
    use ringfs_common::policy::hot::{
        COOLING_PERIODS, Candidate, Demand, Heat, THRESHOLD, choose_holders,
    };
    use ringfs_common::policy::target::{
        QUIET_PERIODS, Record, Trend, create, is_met, review, risk,
    };
    use ringfs_common::reach::Reach;
    use ringfs_common::reliability::{
        Advice, BadProbability, Estimate, MAX_ADVISED_DEPTH, MAX_PLANNED_SERVERS, MIN_OBSERVATIONS,
        Magnitude, Observations, OverTime, PlanError, Probability, Rates, Shape, advise,
        usable_bytes, voters_for,
    };
    use ringfs_common::resize::{
        Newcomer, Preview, Progress, Proposal, Request, ResizeError, Rings, ServerPreview, Warning,
        files_by_depth, has_files, main_depth,
    };
    use ringfs_common::rpc::{
        Call, Frame, Handler, Lane, MAX_HEAD_BYTES, MAX_PAYLOAD_BYTES, Network, Peer, Role, answer,
        answer_with, decode, encode, refusal,
    };
    use ringfs_common::transport::{Quic, TransportError};
    use ringfs_common::units::{
        UnitError, format_duration, format_exact_size, format_size, parse_duration, parse_size,
    };
    use ringfs_common::wire::block::{
        BlockRead, BlockState, Chore, Digest, Edit, FetchPages, Fill, Forward, Forwarded,
        GetDigests, IfAbsent, Inherit, InspectBlock, Inventory, ListChain, Page, PageSum,
        Progress as _, Purpose, ReadBlock, Reclaim, Run, Settle, Source, Stamp, WriteBlock,
        WriteId,
    };
    use ringfs_common::wire::cluster::{
        Administer, GetStatus, Heartbeat, Leader, Locate, RepairProgress, Report as _, Space,
        Standing, Status, UseClass, Vitals, WatchMap,
    };
    use ringfs_common::wire::demand::{
        Borrow, CLIENT_GROUPS, Feedback, HotBlock, Load, Loan, Recall,
    };
    use ringfs_common::wire::exercise::decode_as_everything;
    use ringfs_common::wire::inode::{
        Attr, Kind, MAX_FILE_BYTES, MAX_LINKS, MAX_NAME_BYTES, MAX_SYMLINK_BYTES,
        MAX_XATTR_TOTAL_BYTES, MAX_XATTR_VALUE_BYTES, Name, NewInode, Timestamp,
    };
    use ringfs_common::wire::namespace::{
        AttrChange, AwaitInode, Checked, ClearClass, Cookie, DescribeFiles, Entry, Extents,
        FsError, FsResult, GetAttr, GetExtents, GetXattr, HOLD, HeldLock, INODE_RANGE, IsAlone,
        ListInodes, ListXattrs, Listing, LockKind, LockOwner, Lookup, MAX_BATCH_BYTES,
        MAX_BATCH_OPERATIONS, MAX_INODE_RANGES, MAX_LOCKS_PER_FILE, Obstacle, Open, OpenFile,
        Operation, Outcome, Ownership, Publish, ReadDir, ReadLink, RenameMode, Renew, Renewed,
        SESSION_TIMEOUT, SESSION_TRUST, Step, Submit, TestLock, Timed, XattrMode,
    };
    use ringfs_common::wire::scrub::{Findings, Pass, PassId, Scrub, Verified, VerifyBlock};
    use ringfs_common::wire::{Error, Method, PROTOCOL_VERSION};
}

mod fs_client {
    use ringfs_fs_client::layout::{
        BlockPlace, DEPTH, ExtraCopy, INSPECT, LAYOUT, Layout, Reason, ask, tell,
    };
    use ringfs_fs_client::options::{DEFAULT_DEPTH, Flags, OptionError, Options};
    use ringfs_fs_client::routing::Router;
    use ringfs_fs_client::{Mount, MountError, check_mount_point};
}

mod io_server {
    use ringfs_io_server::chain::locks::{BlockLocks, Exclusive, Shared};
    use ringfs_io_server::chain::pages::{
        are_valid_edits, are_valid_runs, covering, data_bytes, difference, giving_up, paginate,
        partial_pages, push_run,
    };
    use ringfs_io_server::chain::{Counters, Replica};
    use ringfs_io_server::consensus::{Census, Consensus};
    use ringfs_io_server::data_folder::{DataFolder, FolderError, Owner};
    use ringfs_io_server::demand::steward::{first_plans, keep_targets};
    use ringfs_io_server::demand::{Demand, Settings};
    use ringfs_io_server::exercise::decode_as_logs;
    use ringfs_io_server::membership::heartbeat::keep_lease;
    use ringfs_io_server::membership::lease::{HEARTBEAT_PERIOD, LEASE, LEASE_EXPIRY, Lease};
    use ringfs_io_server::membership::office::{Office, RollCall};
    use ringfs_io_server::metadata::backup::{BackupError, save};
    use ringfs_io_server::metadata::recovery::{
        Holding, Plan, Recovered, RecoveryError, Source, discard, inspect, recover,
    };
    use ringfs_io_server::metadata::{Metadata, Settings as _, StartError};
    use ringfs_io_server::node::{Identity, Node, Parts};
    use ringfs_io_server::repair::Repair;
    use ringfs_io_server::repair::scrub::{Schedule, Scrubber};
    use ringfs_io_server::server::{Options, ServerError, run};
    use ringfs_io_server::store::{
        DiskStore, OpenError, Store, StoreError, StoreSettings, block_digest, page_sum,
    };
}
