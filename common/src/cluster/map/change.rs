//! Every change to the cluster map. Each is a pure function of the map, so all replicas agree.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Chain, ClusterMap, CopyRecords, Health, History, Plans, Server, ServerSpec};
use crate::cluster::ids::{DiskId, Epoch, Incarnation, Serial, ServerId};
use crate::cluster::layout::Layout;
use crate::cluster::placement::{ChainId, Class, MAX_SERVERS, slots};

/// Each class adds 1,680 chains to every map that is sent.
const MAX_CLASSES: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MapChange {
    /// These processes hold no lease any more. Servers that fail together go in one change, so
    /// that a chain which loses all its members can resume with whichever returns first.
    Down(Vec<(ServerId, Incarnation)>),
    Admit(Admission),
    Bridge(ServerId),
    SetFull(ServerId, bool),
    CaughtUp(Vec<(ChainId, Epoch)>),
    /// The server acts on a map of this epoch, so it has stopped reading where it is leaving.
    Release(ServerId, Epoch),
    UseClass(Class),
    /// The state machine refuses this while a file of the class exists.
    DropClass(Class),
    Admin(AdminChange),
    Observe(Vec<(ServerId, History)>),
    /// Replaces the plans of a class with a reliability target.
    Place(Class, Plans),
    /// A file moves between these classes, and the gaps of its lost blocks move with it.
    InheritLosses {
        from: Class,
        to: Class,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Admission {
    pub server: ServerId,
    pub disk: DiskId,
    pub incarnation: Incarnation,
    pub address: String,
    /// The classes whose last copies may be given up, if they were on a former disk.
    pub expendable: BTreeSet<Class>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum AdminChange {
    /// Makes a server known, in no ring yet. `id` must be the map's `next_server`.
    AddServer {
        id: ServerId,
        spec: ServerSpec,
    },
    Describe {
        id: ServerId,
        zone: Option<String>,
        weight: u32,
    },
    /// Data then moves by itself. `from` is the layout that the plan was made for.
    SetLayout {
        from: Layout,
        to: Layout,
    },
    /// Forgets a server that is in no ring and no chain.
    RemoveServer(ServerId),
    Revoke(Serial),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("the cluster changed meanwhile: run the command again")]
    Outdated,
    #[error("the cluster has no such server")]
    UnknownServer,
    #[error("a server of that name or address is in the cluster already: choose another")]
    DuplicateServer,
    #[error("a cluster has at most {MAX_SERVERS} servers")]
    TooManyServers,
    #[error(
        "mirror depth {depth} is not possible, as each copy needs its own server in one ring and \
         the smallest ring has {smallest_ring}: use a depth from 1 to {smallest_ring}"
    )]
    BadDepth { depth: u16, smallest_ring: u16 },
    #[error(
        "files at depth {depth} exist, and a ring of {smallest_ring} cannot hold them: lower \
         their depth with `ringfs depth` first"
    )]
    RingTooSmall { depth: u16, smallest_ring: u16 },
    #[error("the layout must name each storing server at most once, and give every slot a home")]
    BadLayout,
    #[error("the server still holds copies that have not moved")]
    StillInUse,
    #[error(
        "the server's disk held the last current copy of some files at {0}: bring that disk back, \
         or give those blocks up with --accept-loss"
    )]
    LastCopy(Class),
    #[error("{MAX_CLASSES} different depths and targets are in use already: choose one of those")]
    TooManyClasses,
}

impl ClusterMap {
    /// The next map. Its epoch is the same if the change makes no difference.
    pub fn changed(&self, change: &MapChange) -> Result<Self, Refusal> {
        let mut next = self.clone();
        next.edit(change)?;
        Ok(self.followed_by(next, &CopyRecords::default()))
    }

    /// Reconciles the chains of an edited map, and numbers what has changed. Only a former
    /// member of a chain can have been made current without a catch-up.
    pub(super) fn followed_by(&self, mut next: Self, records: &CopyRecords) -> Self {
        let mut classes = std::mem::take(&mut next.classes);
        for (&class, chains) in &mut classes {
            for (slot, chain) in slots().zip(chains) {
                let id = ChainId { class, slot };
                *chain = chain.reconciled(id, &next, records);
                if self.chain(id) != Some(chain) {
                    chain.epoch = self.epoch.next();
                }
            }
        }
        next.classes = classes;
        if next != *self {
            next.epoch = self.epoch.next();
        }
        if cfg!(debug_assertions) {
            next.assert_follows(self, records);
        }
        next
    }

    pub(super) fn edit(&mut self, change: &MapChange) -> Result<(), Refusal> {
        match *change {
            MapChange::Down(ref processes) => {
                for (id, incarnation) in processes {
                    if let Some(server) = self.servers.get_mut(id)
                        && server.health == Health::Up(*incarnation)
                    {
                        server.health = Health::Down;
                    }
                }
            }
            MapChange::Admit(ref admission) => self.admit(admission)?,
            MapChange::Bridge(id) => {
                let server = self.server_mut(id)?;
                if server.health == Health::Down {
                    server.health = Health::Bridged;
                }
            }
            MapChange::SetFull(id, full) => self.server_mut(id)?.full = full,
            MapChange::CaughtUp(ref chains) => {
                for &(id, epoch) in chains {
                    if let Some(chain) = self.chain_mut(id).filter(|chain| chain.epoch == epoch) {
                        chain.current.extend(chain.joining.take());
                    }
                }
            }
            MapChange::Release(id, seen) => {
                for chain in self.classes.values_mut().flatten() {
                    if chain.epoch <= seen && chain.is_leaving(id) {
                        chain.current.retain(|&member| member != id);
                    }
                }
            }
            MapChange::UseClass(class) => self.use_class(class)?,
            MapChange::DropClass(class) => {
                self.classes.remove(&class);
                self.plans.remove(&class);
            }
            MapChange::Place(class, ref plans) => {
                if !matches!(class, Class::Target(_)) || !self.classes.contains_key(&class) {
                    return Err(Refusal::Outdated);
                }
                self.plans.insert(class, plans.clone());
            }
            MapChange::InheritLosses { from, to } => {
                let sources = self.classes.get(&from).cloned().unwrap_or_default();
                for (chain, source) in self.classes.get_mut(&to).into_iter().flatten().zip(sources)
                {
                    chain.lost_data |= source.lost_data;
                }
            }
            MapChange::Admin(ref change) => self.administer(change)?,
            MapChange::Observe(ref histories) => {
                for &(id, history) in histories {
                    self.server_mut(id)?.history = history;
                }
            }
        }
        Ok(())
    }

    pub(super) fn server_mut(&mut self, id: ServerId) -> Result<&mut Server, Refusal> {
        self.servers.get_mut(&id).ok_or(Refusal::UnknownServer)
    }

    fn admit(&mut self, admission: &Admission) -> Result<(), Refusal> {
        let server = self.server_mut(admission.server)?;
        if server.is_up() {
            // A former process may still hold a lease.
            return Err(Refusal::Outdated);
        }
        let former_disk = server.disk.replace(admission.disk);
        server.health = Health::Up(admission.incarnation);
        server.spec.address.clone_from(&admission.address);
        if former_disk.is_some_and(|disk| disk != admission.disk) {
            self.forget_copies(admission.server, |class| admission.expendable.contains(&class))?;
        }
        Ok(())
    }

    /// Takes a vanished disk out of every chain. A chain that had no other starts again, empty.
    fn forget_copies(
        &mut self,
        server: ServerId,
        is_expendable: impl Fn(Class) -> bool,
    ) -> Result<(), Refusal> {
        for (&class, chains) in &mut self.classes {
            for chain in chains {
                if chain.current != [server] {
                    chain.current.retain(|&member| member != server);
                } else if is_expendable(class) {
                    chain.lost_data = true;
                } else {
                    return Err(Refusal::LastCopy(class));
                }
            }
        }
        Ok(())
    }

    fn use_class(&mut self, class: Class) -> Result<(), Refusal> {
        let depth = class.min_copies();
        let smallest_ring = self.layout.max_depth();
        if depth == 0 || depth > smallest_ring {
            return Err(Refusal::BadDepth { depth, smallest_ring });
        }
        if !self.classes.contains_key(&class) {
            if self.classes.len() >= MAX_CLASSES {
                return Err(Refusal::TooManyClasses);
            }
            let homed = slots().take(self.layout.homes.len());
            let chains = homed.map(|slot| self.empty_chain(ChainId { class, slot })).collect();
            self.classes.insert(class, chains);
        }
        Ok(())
    }

    /// With no blocks yet, every server that should be a member is current.
    fn empty_chain(&self, id: ChainId) -> Chain {
        let mut current = self.wanted(id);
        if current.is_empty() {
            current.push(self.layout.home(id.slot));
        }
        Chain { epoch: self.epoch, current, readers: 0, joining: None, lost_data: false }
    }

    fn administer(&mut self, change: &AdminChange) -> Result<(), Refusal> {
        match *change {
            AdminChange::AddServer { id, ref spec } => self.add_server(id, spec)?,
            AdminChange::Describe { id, ref zone, weight } => {
                let spec = &mut self.server_mut(id)?.spec;
                spec.zone.clone_from(zone);
                spec.weight = weight;
            }
            AdminChange::SetLayout { ref from, ref to } => {
                if self.layout != *from && self.layout != *to {
                    return Err(Refusal::Outdated);
                }
                self.check_layout(to)?;
                self.layout = to.clone();
            }
            AdminChange::RemoveServer(id) => self.remove_server(id)?,
            AdminChange::Revoke(serial) => drop(self.revoked.insert(serial)),
        }
        Ok(())
    }

    fn add_server(&mut self, id: ServerId, spec: &ServerSpec) -> Result<(), Refusal> {
        if self.servers.get(&id).is_some_and(|server| server.spec == *spec) {
            return Ok(());
        }
        let clashes = |s: &Server| s.spec.name == spec.name || s.spec.address == spec.address;
        if self.servers.values().any(clashes) {
            return Err(Refusal::DuplicateServer);
        }
        if self.servers.len() >= MAX_SERVERS || id.0 == u16::MAX {
            return Err(Refusal::TooManyServers);
        }
        if id != self.next_server {
            return Err(Refusal::Outdated);
        }
        self.next_server = id.next();
        self.servers.insert(id, Server::new(spec.clone()));
        Ok(())
    }

    fn check_layout(&self, layout: &Layout) -> Result<(), Refusal> {
        let members: BTreeSet<_> = layout.servers().collect();
        let stores = |id| self.servers.get(id).is_some_and(|server| !server.spec.witness);
        let smallest_ring = layout.max_depth();
        if smallest_ring == 0
            || members.len() != layout.servers().count()
            || !members.iter().all(stores)
            || layout.homes.len() != self.layout.homes.len()
            || !layout.homes.iter().all(|home| members.contains(home))
        {
            return Err(Refusal::BadLayout);
        }
        match self.classes.keys().map(|class| class.min_copies()).max() {
            Some(depth) if depth > smallest_ring => {
                Err(Refusal::RingTooSmall { depth, smallest_ring })
            }
            _ => Ok(()),
        }
    }

    fn remove_server(&mut self, id: ServerId) -> Result<(), Refusal> {
        let holds_copies = self.chains().any(|(_, chain)| chain.current.contains(&id));
        if self.layout.servers().any(|server| server == id) || holds_copies {
            return Err(Refusal::StillInUse);
        }
        self.servers.remove(&id);
        Ok(())
    }
}
