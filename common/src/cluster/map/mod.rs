//! The cluster map: the servers, the layout, and which copies are current. Raft replicates it.

mod absence;
mod chain;
mod change;
mod coverage;
mod deferred;
mod invariants;
mod margin;
mod missed;
mod records;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

pub use self::absence::{Absence, GiveUp};
pub use self::chain::Chain;
pub use self::change::{AdminChange, Admission, MapChange, Refusal};
pub use self::coverage::Coverage;
pub use self::deferred::{DeferredTruncate, DeferredTruncates};
pub use self::margin::{Margin, SharedZone};
pub use self::missed::MissedBlocks;
pub use self::records::{
    CopyRecords, DiskCount, DiskCounts, FormerMember, RecordChange, Takeover, Volume,
};
use crate::cluster::ids::{DiskId, Epoch, Incarnation, Serial, ServerId};
use crate::cluster::layout::{Layout, Member};
use crate::cluster::placement::{BlockSize, ChainId, Class, slots};

/// What an administrator says about a server.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerSpec {
    pub name: String,
    /// `HOST:PORT`.
    pub address: String,
    pub zone: Option<String>,
    /// Its share of the data, relative to the others.
    pub weight: u32,
    /// A witness votes, is in no ring and stores no blocks.
    pub witness: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Health {
    Up(Incarnation),
    Down,
    /// Down past the grace period: chains skip it, and regain their depth further along the ring.
    Bridged,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Server {
    pub spec: ServerSpec,
    /// `None` until it is first admitted.
    pub disk: Option<DiskId>,
    pub health: Health,
    /// It has no room for new data.
    pub full: bool,
    pub history: History,
}

/// What leaders have seen of one server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    pub watched_seconds: u64,
    pub down_seconds: u64,
    /// Clean stops do not count.
    pub failures: u32,
    /// A repair runs from a failure until the server's copies are current again.
    pub repairs: u32,
    pub repair_seconds: u64,
}

impl Server {
    fn new(spec: ServerSpec) -> Self {
        Self { spec, disk: None, health: Health::Down, full: false, history: History::default() }
    }

    pub fn is_up(&self) -> bool {
        matches!(self.health, Health::Up(_))
    }
}

impl Member {
    pub fn new(id: ServerId, spec: &ServerSpec) -> Self {
        Self { id, zone: spec.zone.clone(), weight: spec.weight }
    }

    /// Every server of the map that is not a witness, whether or not it is in a ring.
    pub fn all_in(map: &ClusterMap) -> Vec<Self> {
        let storing = map.servers.iter().filter(|(_, server)| !server.spec.witness);
        storing.map(|(&id, server)| Self::new(id, &server.spec)).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterMap {
    /// Rises with every change, so the higher of two maps is the newer.
    pub epoch: Epoch,
    /// Fixed when the cluster is made.
    pub block_size: BlockSize,
    /// Every server and witness, up or not, until it is removed.
    pub servers: BTreeMap<ServerId, Server>,
    /// The id for the next server to be added.
    pub next_server: ServerId,
    /// Where copies belong. The chains say where they are.
    pub layout: Layout,
    /// Each class in use, with its chains by slot.
    pub classes: BTreeMap<Class, Vec<Chain>>,
    /// For each class with a reliability target, where each home's blocks go.
    pub plans: BTreeMap<Class, Plans>,
    /// Certificates that every server refuses.
    pub revoked: BTreeSet<Serial>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plans {
    pub by_home: BTreeMap<ServerId, Plan>,
    /// How often each server was taken not to serve, when the plans were made.
    pub risks_per_million: BTreeMap<ServerId, u32>,
}

/// The copies of one home's blocks under a reliability target.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    pub copies: u8,
    /// Empty while the copies follow the ring from their home.
    pub servers: Vec<ServerId>,
    pub meets_target: bool,
}

impl Plan {
    const ALONG_THE_RING: &Self = &Self { copies: 0, servers: Vec::new(), meets_target: true };

    /// The home's ring in the order in which its servers get copies.
    pub fn preference(&self, layout: &Layout, home: ServerId) -> impl Iterator<Item = ServerId> {
        let is_in_ring = move |server: &ServerId| layout.walk(home).any(|other| other == *server);
        let chosen = self.servers.iter().copied().filter(is_in_ring);
        chosen.chain(layout.walk(home).filter(|server| !self.servers.contains(server)))
    }
}

impl ClusterMap {
    /// The first map of a cluster. A server's id is its position in `servers`.
    pub fn new(block_size: BlockSize, servers: Vec<ServerSpec>, layout: Layout) -> Self {
        Self {
            epoch: Epoch(1),
            block_size,
            next_server: ServerId(servers.len() as u16),
            servers: (0..).map(ServerId).zip(servers.into_iter().map(Server::new)).collect(),
            layout,
            classes: BTreeMap::new(),
            plans: BTreeMap::new(),
            revoked: BTreeSet::new(),
        }
    }

    /// What a process holds before it has heard from the cluster.
    pub fn unknown() -> Self {
        Self { epoch: Epoch(0), ..Self::new(BlockSize::DEFAULT, vec![], Layout::even(vec![])) }
    }

    pub fn chain(&self, id: ChainId) -> Option<&Chain> {
        self.classes.get(&id.class)?.get(usize::from(id.slot.0))
    }

    fn chain_mut(&mut self, id: ChainId) -> Option<&mut Chain> {
        self.classes.get_mut(&id.class)?.get_mut(usize::from(id.slot.0))
    }

    pub fn chains(&self) -> impl Iterator<Item = (ChainId, &Chain)> {
        self.classes.iter().flat_map(|(&class, chains)| {
            slots().zip(chains).map(move |(slot, chain)| (ChainId { class, slot }, chain))
        })
    }

    /// How many copies a chain of this class should have.
    pub fn copies(&self, id: ChainId) -> usize {
        let min = id.class.min_copies();
        self.plan(id).map_or(min, |plan| min.max(plan.copies.into())).into()
    }

    pub fn plan(&self, id: ChainId) -> Option<&Plan> {
        self.plans.get(&id.class)?.by_home.get(&self.layout.home(id.slot))
    }

    /// Where the chain's copies belong, head first.
    pub fn wanted(&self, id: ChainId) -> Vec<ServerId> {
        self.placed(id, |server| !self.is_bridged(server))
    }

    /// Where they would belong if only the servers that `may_hold` them were there.
    pub fn placed(&self, id: ChainId, may_hold: impl Fn(ServerId) -> bool) -> Vec<ServerId> {
        let plan = self.plan(id).unwrap_or(Plan::ALONG_THE_RING);
        let candidates = plan.preference(&self.layout, self.layout.home(id.slot));
        candidates.filter(|&server| may_hold(server)).take(self.copies(id)).collect()
    }

    /// The servers that the chain wants, and that are not current in it.
    pub fn missing(&self, id: ChainId) -> Vec<ServerId> {
        let mut wanted = self.wanted(id);
        wanted.retain(|server| self.chain(id).is_some_and(|chain| !chain.current.contains(server)));
        wanted
    }

    pub(crate) fn is_bridged(&self, server: ServerId) -> bool {
        self.servers.get(&server).is_none_or(|server| server.health == Health::Bridged)
    }

    pub fn is_up(&self, server: ServerId) -> bool {
        self.servers.get(&server).is_some_and(Server::is_up)
    }

    /// Five survive two failures. A depth of m needs 2m−1 for its m−1.
    pub fn wanted_voters(&self) -> usize {
        let deepest = self.classes.keys().map(|class| usize::from(class.min_copies())).max();
        self.servers.len().min((2 * deepest.unwrap_or(1) - 1).max(5))
    }

    pub fn is_full(&self, server: ServerId) -> bool {
        self.servers.get(&server).is_some_and(|server| server.full)
    }

    /// Whether any server can still store blocks.
    pub fn has_room(&self) -> bool {
        self.servers.values().any(|server| !server.spec.witness && !server.full)
    }

    pub fn find(&self, name: &str) -> Option<ServerId> {
        self.servers.iter().find(|(_, server)| server.spec.name == name).map(|(&id, _)| id)
    }

    /// The server's name, for messages.
    pub fn name(&self, server: ServerId) -> String {
        self.servers.get(&server).map_or_else(|| format!("#{server}"), |s| s.spec.name.clone())
    }

    /// Whether the chain has all its copies, each where it belongs.
    pub fn is_complete(&self, id: ChainId) -> bool {
        let wanted = self.wanted(id);
        wanted.len() == self.copies(id) && self.chain(id).is_some_and(|c| c.readers() == wanted)
    }

    /// Whether every server is up and every copy is current and where it belongs.
    pub fn is_healthy(&self) -> bool {
        self.servers.values().all(Server::is_up)
            && self.chains().all(|(id, chain)| chain.current == self.wanted(id))
    }
}
