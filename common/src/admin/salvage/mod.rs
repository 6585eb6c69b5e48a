//! Lists, rebuilds and discards the files that have blocks set aside.

mod rebuild;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

pub use self::rebuild::Rebuilt;
use super::{Connection, ConnectionError};
use crate::cluster::ids::{Ino, ServerId};
use crate::cluster::map::ClusterMap;
use crate::wire::Error;
use crate::wire::namespace::Ownership;
use crate::wire::rpc::Call;
use crate::wire::salvage::{DiscardSetAside, ListSetAside, SetAsideReason};

/// For one server's answer, which may wait for its disk and for the leader.
const ANSWER_LIMIT: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub enum SalvageError {
    #[error(transparent)]
    Connection(#[from] ConnectionError),
    #[error("server {0} did not answer: {1}; run the command again once `ringfs status` has it up")]
    Server(String, Error),
    #[error("cannot write {0:?}: {1}")]
    Output(PathBuf, std::io::Error),
}

/// An inode that has blocks set aside.
pub struct SalvageFile {
    pub ino: Ino,
    pub owner: Ownership,
    /// For each reason, counting every server's copies.
    pub blocks: BTreeMap<SetAsideReason, u64>,
    /// When the last of them was set aside, in seconds since 1970.
    pub at_seconds: u64,
    pub servers: Vec<ServerId>,
}

pub struct Salvage<'a> {
    cluster: &'a Connection,
    pub map: Arc<ClusterMap>,
    pub files: BTreeMap<Ino, SalvageFile>,
    /// They are down, and may hold more.
    pub servers_missing: Vec<String>,
}

impl<'a> Salvage<'a> {
    pub async fn list(cluster: &'a Connection) -> Result<Self, SalvageError> {
        let (_, map) = cluster.snapshot().await?;
        let mut salvage =
            Self { cluster, map: map.clone(), files: BTreeMap::new(), servers_missing: Vec::new() };
        for (&id, server) in map.servers.iter().filter(|(_, server)| !server.spec.witness) {
            match salvage.list_on(id).await {
                // The first release sets nothing aside.
                Ok(()) | Err(SalvageError::Server(_, Error::UnknownProtocol(_))) => {}
                Err(_) if !server.is_up() => salvage.servers_missing.push(map.name(id)),
                Err(error) => return Err(error),
            }
        }
        Ok(salvage)
    }

    async fn list_on(&mut self, server: ServerId) -> Result<(), SalvageError> {
        let mut from = Ino(0);
        loop {
            let (page, _) = self.ask(server, &ListSetAside { from }).await?;
            let Some(last) = page.last() else { return Ok(()) };
            from = last.ino.next();
            for found in page {
                let file = self.files.entry(found.ino).or_insert(SalvageFile {
                    ino: found.ino,
                    owner: found.owner,
                    blocks: BTreeMap::new(),
                    at_seconds: 0,
                    servers: Vec::new(),
                });
                *file.blocks.entry(found.reason).or_default() += found.blocks;
                file.at_seconds = file.at_seconds.max(found.at_seconds);
                file.servers.push(server);
                file.servers.dedup();
            }
        }
    }

    /// Returns how many blocks were erased.
    pub async fn discard(&self, file: &SalvageFile) -> Result<u64, SalvageError> {
        let mut blocks = 0;
        for &server in &file.servers {
            blocks += self.ask(server, &DiscardSetAside { ino: file.ino }).await?.0;
        }
        Ok(blocks)
    }

    async fn ask<C: Call>(
        &self,
        server: ServerId,
        call: &C,
    ) -> Result<(C::Reply, bytes::Bytes), SalvageError> {
        let reply = self.cluster.client.network().call_with(server, call, Default::default());
        let reply = timeout(ANSWER_LIMIT, reply).await.unwrap_or(Err(Error::Unreachable));
        reply.map_err(|error| SalvageError::Server(self.map.name(server), error))
    }
}
