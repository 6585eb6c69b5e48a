//! The former names of public items, for programs written against the first release.

use bytes::Bytes;
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::placement::BlockKey;
use ringfs_common::wire::Error;
use ringfs_common::wire::block::Inherit;
use ringfs_common::wire::cluster::ServerMetrics;
use ringfs_common::wire::demand::{Borrow, CopyLease};
use ringfs_common::wire::scrub::{Pass, Scrub};

use crate::chain::Replica;
use crate::demand::HotBlocks;
use crate::membership::service::{MembershipService, ServingServers};
use crate::node::Node;
use crate::repair::scrub::Scrubber;

pub mod consensus {
    #[doc(hidden)]
    #[deprecated]
    pub use crate::consensus::MetadataStats as Census;
}

pub mod demand {
    #[doc(hidden)]
    #[deprecated]
    pub use crate::demand::HotBlocks as Demand;

    #[doc(hidden)]
    #[deprecated]
    pub mod steward {
        pub use crate::demand::targets::keep_targets;
        pub use crate::target_controller::first_plans;
    }
}

pub mod heartbeat {
    use ringfs_common::net::client::ClusterClient;
    use ringfs_common::wire::cluster::Heartbeat;

    use crate::membership::folder_level::FolderLevel;
    use crate::membership::heartbeat::send_heartbeats;
    use crate::membership::lease::Lease;

    #[doc(hidden)]
    #[deprecated = "use `Node::keep_membership`"]
    pub async fn keep_lease(
        cluster: &ClusterClient,
        lease: &Lease,
        describe: impl Fn() -> Heartbeat,
    ) {
        send_heartbeats(
            cluster,
            lease,
            &FolderLevel::default(),
            None,
            &Default::default(),
            describe,
        )
        .await
    }
}

pub mod membership {
    #[doc(hidden)]
    #[deprecated]
    pub mod office {
        pub use crate::membership::service::{
            MembershipService as Office, ServingServers as RollCall,
        };
    }
}

pub mod pages {
    #[doc(hidden)]
    #[deprecated]
    pub use crate::chain::pages::{ending_in_lost_page as giving_up, to_whole_pages as paginate};
}

pub mod recovery {
    #[doc(hidden)]
    #[deprecated]
    pub use crate::metadata::recovery::Inspection as Holding;
}

impl HotBlocks {
    #[doc(hidden)]
    #[deprecated = "renamed to `note_write`"]
    pub fn written(&self, key: BlockKey) {
        self.note_write(key)
    }

    #[doc(hidden)]
    #[deprecated = "renamed to `grant_copy_lease`"]
    pub async fn lend(
        &self,
        holder: ServerId,
        borrow: Borrow,
    ) -> Result<(CopyLease, Bytes), Error> {
        self.grant_copy_lease(holder, borrow).await
    }
}

impl MembershipService {
    #[doc(hidden)]
    #[deprecated = "renamed to `run`"]
    pub async fn govern(&self) {
        self.run().await
    }

    #[doc(hidden)]
    #[deprecated = "renamed to `serving_servers`"]
    pub async fn roll_call(&self) -> Result<ServingServers, Error> {
        self.serving_servers().await
    }

    #[doc(hidden)]
    #[deprecated = "renamed to `sample_serving_servers`"]
    pub async fn fair_roll_call(&self) -> Option<ServingServers> {
        self.sample_serving_servers().await
    }
}

impl Node {
    #[doc(hidden)]
    #[deprecated = "renamed to `report`"]
    pub fn vitals(&self) -> ServerMetrics {
        self.report()
    }
}

impl Replica {
    #[doc(hidden)]
    #[deprecated = "renamed to `migrate_block`"]
    pub async fn inherit(&self, call: Inherit) -> Result<(), Error> {
        self.migrate_block(call).await
    }
}

impl Scrubber {
    #[doc(hidden)]
    #[deprecated = "renamed to `handle`"]
    pub fn order(&self, call: Scrub) -> Pass {
        self.handle(call)
    }
}
