//! Turns an administrator's request into changes of the cluster map.
//!
//! A proposal depends only on the map as it is, so a request that was interrupted anywhere can be
//! made again, and then proposes what is left.

use super::error::ResizeError;
use super::file_counts::{has_files, main_depth};
use super::preview::Preview;
use crate::cluster::ids::ServerId;
use crate::cluster::layout::{Layout, LayoutError, Member};
use crate::cluster::map::{AdminChange, ClusterMap, Health, MapChange, ServerSpec};
use crate::wire::cluster::Status;

#[derive(Clone, Debug)]
pub enum Request {
    /// With `as_group`, the storing servers among them form a new ring.
    Add {
        servers: Vec<NewServer>,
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
pub enum NewServer {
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

    fn register(&mut self, newcomer: &NewServer) -> Result<ServerId, ResizeError> {
        let spec = match newcomer {
            NewServer::Named(name) => return self.find(name),
            NewServer::Described(spec) => spec,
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
