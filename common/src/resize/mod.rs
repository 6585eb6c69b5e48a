//! Turns an administrator's request into changes of the cluster map.
//!
//! A proposal depends only on the map as it is, so a request that was cut short anywhere can be made
//! again, and then proposes what is left.

mod preview;
mod progress;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use self::preview::{Preview, ServerPreview, Warning};
pub use self::progress::Progress;
use crate::ids::ServerId;
use crate::layout::{Layout, LayoutError, Member, USUAL_DEPTH};
use crate::map::{AdminChange, ClusterMap, Health, MapChange, Refusal, ServerSpec};
use crate::placement::Class;
use crate::units::format_size;
use crate::wire::cluster::Status;

#[derive(Clone, Debug)]
pub enum Request {
    /// With `as_group`, the storing servers among them form a new ring.
    Add {
        servers: Vec<Newcomer>,
        as_group: bool,
    },
    Remove(Vec<String>),
    Reshape(Rings),
    /// `None` leaves a property as it is.
    Set {
        name: String,
        weight: Option<u32>,
        zone: Option<Option<String>>,
    },
}

#[derive(Clone, Debug)]
pub enum Newcomer {
    Described(ServerSpec),
    /// An earlier request has made it known.
    Named(String),
}

#[derive(Clone, Copy, Debug)]
pub enum Rings {
    AsNow,
    One,
    OfSize(usize),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ResizeError {
    #[error(transparent)]
    Layout(#[from] LayoutError),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the cluster has no server named {0:?}: `ringfs status` lists them")]
    Unknown(String),
    #[error("{0} is named twice")]
    Repeated(String),
    #[error(
        "{0} is in the cluster already, with another address, zone, weight or role: give its name \
         alone to go on adding it, or change it with `ringfs ring set`"
    )]
    Differs(String),
    #[error("{0} is in a ring already, so it cannot be part of a new group")]
    InRing(String),
    #[error(
        "{0} is down, and holds the last current copy of some blocks: start it first. If its disk \
         is gone, start it on an empty folder with --accept-loss"
    )]
    LastCopy(String),
    #[error(
        "too few of the other servers are up to form a majority: start those that are down, or \
         remove them first"
    )]
    NoMajority,
    #[error(
        "{server} would need about {} more, and has {} free: free some space or add a server first",
        format_size(*needed_bytes),
        format_size(*free_bytes)
    )]
    NoRoom { server: String, needed_bytes: u64, free_bytes: u64 },
}

/// The steps of a request, in the order in which to take them.
#[derive(Clone, Debug)]
pub struct Proposal {
    /// These move no data.
    pub preparations: Vec<AdminChange>,
    /// They must be up before the layout changes, or chains would wait for them.
    pub newcomers: Vec<ServerId>,
    pub from: Layout,
    /// The map once it has the new layout, which is to be set next.
    pub next: ClusterMap,
    /// To be forgotten once their data has moved.
    pub leavers: Vec<ServerId>,
    pub preview: Preview,
}

impl Proposal {
    pub fn new(map: &ClusterMap, status: &Status, request: &Request) -> Result<Self, ResizeError> {
        let mut draft = Draft { map: map.clone(), changes: Vec::new(), depth: main_depth(status) };
        // The leader drops these as well, if they stand in the way.
        draft.map.classes.retain(|&class, _| has_files(status, class));
        let (mut newcomers, mut leavers) = (Vec::new(), Vec::new());
        let to = match request {
            Request::Add { servers, as_group } => {
                newcomers = draft.each_once(servers, Draft::register)?;
                draft.add(&newcomers, *as_group)?
            }
            Request::Remove(names) => {
                leavers = draft.each_once(names, |draft, name| draft.find(name))?;
                draft.remove(&leavers, &status.voters)?
            }
            Request::Reshape(rings) => draft.reshape(*rings)?,
            Request::Set { name, weight, zone } => draft.set(name, *weight, zone.clone())?,
        };
        for id in &newcomers {
            // It may have been bridged while it waited to be started.
            let server = draft.map.servers.get_mut(id).filter(|server| !server.is_up());
            server.into_iter().for_each(|server| server.health = Health::Down);
        }
        let from = map.layout.clone();
        let set_layout = AdminChange::SetLayout { from: from.clone(), to };
        let next = draft.map.changed(&MapChange::Admin(set_layout))?;
        let preview = Preview::new(&draft.map, &next, status, &leavers);
        preview.check_room()?;
        Ok(Self { preparations: draft.changes, newcomers, from, next, leavers, preview })
    }

    /// Whether the map is as requested already. Data may still be moving.
    pub fn changes_nothing(&self) -> bool {
        self.preparations.is_empty() && self.leavers.is_empty() && self.from == self.next.layout
    }

    pub fn set_layout(&self) -> AdminChange {
        AdminChange::SetLayout { from: self.from.clone(), to: self.next.layout.clone() }
    }
}

pub fn has_files(status: &Status, class: Class) -> bool {
    status.files.get(&class).is_some_and(|&files| files > 0)
}

/// The number of files at each depth in use. A reliability target counts as its least depth.
pub fn files_by_depth(status: &Status) -> BTreeMap<u16, u64> {
    let mut depths = BTreeMap::new();
    for (class, &files) in status.files.iter().filter(|&(_, &files)| files > 0) {
        *depths.entry(class.least_copies()).or_default() += files;
    }
    depths
}

/// The depth that most files have.
pub fn main_depth(status: &Status) -> u16 {
    let most = files_by_depth(status).into_iter().max_by_key(|&(_, files)| files);
    most.map_or(USUAL_DEPTH, |(depth, _)| depth)
}

/// The map as the preparations so far will leave it.
struct Draft {
    map: ClusterMap,
    changes: Vec<AdminChange>,
    depth: u16,
}

impl Draft {
    fn prepare(&mut self, change: AdminChange) -> Result<(), ResizeError> {
        self.map = self.map.changed(&MapChange::Admin(change.clone()))?;
        self.changes.push(change);
        Ok(())
    }

    fn find(&self, name: &str) -> Result<ServerId, ResizeError> {
        self.map.find(name).ok_or_else(|| ResizeError::Unknown(name.into()))
    }

    fn is_in_ring(&self, server: ServerId) -> bool {
        self.map.layout.servers().any(|id| id == server)
    }

    fn each_once<T>(
        &mut self,
        items: &[T],
        identify: impl Fn(&mut Self, &T) -> Result<ServerId, ResizeError>,
    ) -> Result<Vec<ServerId>, ResizeError> {
        let mut ids = Vec::new();
        for item in items {
            let id = identify(self, item)?;
            if ids.contains(&id) {
                return Err(ResizeError::Repeated(self.map.name(id)));
            }
            ids.push(id);
        }
        Ok(ids)
    }

    fn register(&mut self, newcomer: &Newcomer) -> Result<ServerId, ResizeError> {
        let spec = match newcomer {
            Newcomer::Named(name) => return self.find(name),
            Newcomer::Described(spec) => spec,
        };
        match self.map.find(&spec.name) {
            Some(id) if self.map.servers[&id].spec == *spec => Ok(id),
            Some(_) => Err(ResizeError::Differs(spec.name.clone())),
            None => {
                let id = self.map.next_server;
                self.prepare(AdminChange::AddServer { id, spec: spec.clone() })?;
                Ok(id)
            }
        }
    }

    fn add(&self, newcomers: &[ServerId], as_group: bool) -> Result<Layout, ResizeError> {
        let (layout, members) = (&self.map.layout, Member::all_in(&self.map));
        let storing = newcomers.iter().copied().filter(|id| !self.map.servers[id].spec.witness);
        let (placed, new): (Vec<_>, Vec<_>) = storing.partition(|&id| self.is_in_ring(id));
        Ok(match placed.first() {
            _ if new.is_empty() => layout.clone(),
            Some(&id) if as_group => return Err(ResizeError::InRing(self.map.name(id))),
            _ if as_group => layout.with_group(&new, &members, self.depth)?,
            _ => layout.with_servers(&new, &members, self.depth)?,
        })
    }

    fn remove(&self, leavers: &[ServerId], voters: &[ServerId]) -> Result<Layout, ResizeError> {
        let stranded = self.map.chains().filter(|(_, chain)| !chain.is_available());
        let mut last_copies = stranded.flat_map(|(_, chain)| &chain.current);
        if let Some(&id) = last_copies.find(|id| leavers.contains(id)) {
            return Err(ResizeError::LastCopy(self.map.name(id)));
        }
        let layout = &self.map.layout;
        let next = if leavers.iter().any(|&id| self.is_in_ring(id)) {
            layout.without(leavers, &Member::all_in(&self.map), self.depth)?
        } else {
            layout.clone()
        };
        // Any server that is up can take a leaver's vote.
        let staying = || self.map.servers.iter().filter(|(id, _)| !leavers.contains(id));
        let up = staying().filter(|(_, server)| server.is_up()).count();
        if up <= staying().filter(|(id, server)| !server.is_up() && voters.contains(id)).count() {
            return Err(ResizeError::NoMajority);
        }
        Ok(next)
    }

    fn reshape(&self, rings: Rings) -> Result<Layout, LayoutError> {
        let (layout, members) = (&self.map.layout, Member::all_in(&self.map));
        match rings {
            Rings::AsNow => layout.rearranged(&members, self.depth),
            Rings::One => layout.reshaped(None, &members, self.depth),
            Rings::OfSize(size) => layout.reshaped(Some(size), &members, self.depth),
        }
    }

    fn set(
        &mut self,
        name: &str,
        weight: Option<u32>,
        zone: Option<Option<String>>,
    ) -> Result<Layout, ResizeError> {
        let id = self.find(name)?;
        let may_reorder = zone.is_some();
        let spec = self.map.servers[&id].spec.clone();
        let (weight, zone) = (weight.unwrap_or(spec.weight), zone.unwrap_or(spec.zone.clone()));
        if (weight, &zone) != (spec.weight, &spec.zone) {
            self.prepare(AdminChange::Describe { id, zone, weight })?;
        }
        Ok(match may_reorder {
            _ if !self.is_in_ring(id) => self.map.layout.clone(),
            true => self.reshape(Rings::AsNow)?,
            false => self.map.layout.rebalanced(&Member::all_in(&self.map), self.depth)?,
        })
    }
}
