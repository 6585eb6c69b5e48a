//! Finds a server that is not where this process believes, by asking those that it does reach.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use tokio::time::{Instant, sleep, timeout};

use super::Quic;
use super::dial::Channel;
use crate::cluster::ids::{Epoch, ServerId};
use crate::wire::Error;
use crate::wire::address::GetAddresses;
use crate::wire::cluster::WatchMap;
use crate::wire::rpc::{Call, Frame, Lane, Network, decode, encode};

/// A dial that takes longer may be going to the wrong place.
const ASK_DELAY: Duration = Duration::from_millis(100);
/// With `MAX_ASKED`, it bounds what a server that is merely down costs the others.
const ASK_SPACING: Duration = Duration::from_millis(500);
const MAX_ASKED: usize = 3;
/// A host name's longest, with a port.
const MAX_ADDRESS_BYTES: usize = 260;

#[derive(Default)]
pub struct Discovery {
    last_asked: Mutex<Option<Instant>>,
}

impl Discovery {
    fn take_turn(&self) -> bool {
        let mut last = self.last_asked.lock();
        let is_due = last.is_none_or(|at| at.elapsed() >= ASK_SPACING);
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }
}

impl Quic {
    pub(super) async fn channel(&self, to: ServerId, lane: Lane) -> Result<Arc<Channel>, Error> {
        let channel = match self.route(to).and_then(|route| route.open_channel(lane)) {
            Some(channel) => channel,
            // Boxed, so that the usual call's future stays small.
            None => Box::pin(self.find(to, lane)).await?,
        };
        if self.peer_filter.check(&channel.server).is_err() {
            // That is the server's fault and not the caller's. It may be back with a new certificate.
            channel.close();
            return Err(Error::Unreachable);
        }
        Ok(channel)
    }

    async fn find(&self, to: ServerId, lane: Lane) -> Result<Arc<Channel>, Error> {
        if self.route(to).is_none() {
            self.ask_for_addresses().await;
        }
        let route = self.route(to).ok_or(Error::Unreachable)?;
        let keep_asking = async {
            loop {
                sleep(ASK_DELAY).await;
                self.ask_for_addresses().await;
            }
        };
        let channel = tokio::select! {
            biased;
            channel = route.channel(lane, &self.dialler) => channel,
            never = keep_asking => never,
        };
        if channel.is_err() {
            // A refusal can end every dial before its delay.
            self.ask_for_addresses().await;
        }
        channel
    }

    /// Uses only connections that are open, and does nothing if it has just asked.
    pub(super) async fn ask_for_addresses(&self) {
        let asked = {
            let routes = self.routes.read();
            let open = routes.values().filter_map(|route| route.open_channel(Lane::Control));
            let trusted = open.filter(|channel| self.peer_filter.check(&channel.server).is_ok());
            trusted.choose_multiple(&mut rand::rng(), MAX_ASKED)
        };
        if !asked.is_empty() && self.discovery.take_turn() {
            let asking = join_all(asked.iter().map(|channel| self.learn_from(channel)));
            let _ = timeout(ASK_SPACING, asking).await;
        }
    }

    async fn learn_from(&self, channel: &Channel) -> Result<(), Error> {
        let hints = if channel.version >= GetAddresses::METHOD.since() {
            self.ask(channel, GetAddresses).await?
        } else {
            // Only its addresses are taken, as a server's map may be of another history.
            let map = self.ask(channel, WatchMap { after: Epoch(0) }).await?;
            let servers = map.iter().flat_map(|map| &map.servers);
            servers.map(|(&id, server)| (id, server.spec.address.clone())).collect()
        };
        for (server, address) in hints.iter().filter(|(_, at)| at.len() <= MAX_ADDRESS_BYTES) {
            match self.route(*server) {
                Some(route) => route.add_hint(address),
                None => self.set_address(*server, address),
            }
        }
        Ok(())
    }

    async fn ask<C: Call>(&self, channel: &Channel, call: C) -> Result<C::Reply, Error> {
        let request = Frame { head: encode(&call), payload: Bytes::new() };
        let (theirs, reply) = channel.exchange(C::METHOD, self.origins.own(), request).await?;
        // Its servers have the same ids and certificates as ours.
        if theirs.is_some_and(|theirs| self.origins.is_of_another_start(theirs)) {
            return Err(Error::Unreachable);
        }
        decode(&reply.head)?
    }

    /// The answer to [`GetAddresses`].
    pub(super) fn known_addresses(&self) -> Vec<(ServerId, String)> {
        let routes = self.routes.read();
        let members = routes.iter().filter(|&(&id, _)| !self.peer_filter.is_removed(id));
        members
            .flat_map(|(&id, route)| route.known_addresses().into_iter().map(move |at| (id, at)))
            .collect()
    }
}
