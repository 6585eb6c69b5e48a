//! The former paths and names of public items, for programs written against an earlier release.
//! Each module here is imported by the one that it is named after.

#![allow(deprecated)]

pub mod root {
    #[doc(hidden)]
    #[deprecated]
    pub use crate::admin::{health, reliability, resize};
    #[doc(hidden)]
    #[deprecated]
    pub use crate::cluster::{ids, map, placement, policy};
    #[doc(hidden)]
    #[deprecated]
    pub use crate::config::credentials;
    #[doc(hidden)]
    #[deprecated]
    pub use crate::net::{metrics, transport};
    #[doc(hidden)]
    #[deprecated]
    pub use crate::util::{buffer, inline_task as errand, units};
    #[doc(hidden)]
    #[deprecated]
    pub use crate::wire::rpc;

    #[doc(hidden)]
    #[deprecated]
    pub mod clock {
        pub use crate::util::clock::{BootClock, Clock, TICK_INTERVAL as BEAT};
    }

    #[doc(hidden)]
    #[deprecated]
    pub mod layout {
        pub use crate::cluster::layout::*;
        pub use crate::cluster::map::{Margin, SharedZone};
    }

    #[doc(hidden)]
    #[deprecated]
    pub mod link {
        pub use crate::net::client::ClusterClient as Link;
    }

    #[doc(hidden)]
    #[deprecated]
    pub mod reach {
        pub use crate::net::prober::PeerProber as Reach;
    }
}

pub mod config {
    #[doc(hidden)]
    #[deprecated]
    pub use crate::config::BootstrapConfig as Founding;
}

pub mod health {
    #[doc(hidden)]
    #[deprecated]
    pub use crate::admin::health::RaftRole as Duty;
}

pub mod resize {
    #[doc(hidden)]
    #[deprecated]
    pub use crate::admin::resize::NewServer as Newcomer;
}

pub mod wire_block {
    #[doc(hidden)]
    #[deprecated]
    pub use crate::wire::block::{
        BlockJob as Chore, BlockManifest as Inventory, PageContent as Fill, PageRun as Run,
        SpacePriority as Purpose,
    };
}

pub mod wire_cluster {
    #[doc(hidden)]
    #[deprecated]
    pub use crate::wire::cluster::{LeaseStatus as Standing, ServerMetrics as Vitals};
}

pub mod wire_demand {
    #[doc(hidden)]
    #[deprecated]
    pub use crate::cluster::policy::target::CLIENT_GROUPS;
    #[doc(hidden)]
    #[deprecated]
    pub use crate::wire::block::Feedback;
    #[doc(hidden)]
    #[deprecated]
    pub use crate::wire::demand::CopyLease as Loan;
}

pub mod wire_namespace {
    #[doc(hidden)]
    #[deprecated]
    pub use crate::wire::namespace::{
        LONG_POLL_LIMIT as HOLD, SESSION_VALIDITY as SESSION_TRUST, TimedOperation as Timed,
        WaitReason as Obstacle,
    };
}

impl crate::cluster::placement::Class {
    #[doc(hidden)]
    #[deprecated(note = "use `min_copies`")]
    pub fn least_copies(self) -> u16 {
        self.min_copies()
    }
}

impl crate::config::ServerConfig {
    #[doc(hidden)]
    #[deprecated(note = "use `bootstrap_map`")]
    pub fn founding_map(&self) -> Option<crate::cluster::map::ClusterMap> {
        self.bootstrap_map()
    }
}
