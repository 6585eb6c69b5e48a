//! Keeps the session and its leases alive, and acts on what the leader's replies bring.

use std::sync::Arc;
use std::time::Duration;

use ringfs_common::cluster::ids::{Ino, RecallId, Sequence};
use ringfs_common::wire::Error;
use ringfs_common::wire::lease::{LeaseReport, RenewedV2};
use ringfs_common::wire::namespace::{LONG_POLL_LIMIT, OpenFile, Renew, RenewV2};
use tokio::time::sleep;

use super::Metadata;
use super::recalls::Recalls;
use crate::cache::Cache;

/// After a refusal that waiting may not cure, such as of a revoked certificate.
const REFUSAL_PAUSE: Duration = Duration::from_secs(1);
/// In one renewal. It bounds how long the cache is locked, and the leader busy.
const MAX_LISTED_FILES: usize = 4096;

pub struct Renewer {
    metadata: Arc<Metadata>,
    /// The round whose list the leader is known to have.
    base: Option<Sequence>,
    recalls: Recalls,
    /// The last recall that came before a complete list of the open files.
    reported: RecallId,
}

impl Renewer {
    pub fn new(metadata: Arc<Metadata>) -> Self {
        Self { metadata, base: None, recalls: Recalls::default(), reported: RecallId::default() }
    }

    pub async fn run(mut self) {
        let metadata = self.metadata.clone();
        let (session, mut last_refusal) = (&metadata.session, None);
        while !session.has_ended() {
            match self.renew().await {
                Ok(()) => last_refusal = None,
                Err(Error::SessionExpired) if !session.has_ended() => {
                    session.invalidate();
                    let _ = session.probe().await;
                }
                Err(error) if error.is_transient() || session.has_ended() => {}
                Err(error) => {
                    if last_refusal.replace(error.clone()).as_ref() != Some(&error) {
                        log::error!("the cluster refuses this mount: {error}");
                    }
                    sleep(REFUSAL_PAUSE).await;
                }
            }
        }
    }

    async fn renew(&mut self) -> Result<(), Error> {
        let unfinished = self.recalls.unfinished().await;
        let (cluster, sent) = (self.metadata.cluster.clone(), self.metadata.session.clock.now());
        let mut call = self.renewal(unfinished);
        let reply = match cluster.try_leader(&call, LONG_POLL_LIMIT).await {
            Err(Error::UnknownProtocol(_)) => {
                let renewed = cluster.try_leader(&self.whole_renewal(), LONG_POLL_LIMIT).await?;
                call.is_complete = true;
                Some(RenewedV2 { renewed, leases: None, disks: None })
            }
            reply => reply?.inspect(|_| self.base = Some(call.renew.round)),
        };
        if let Some(reply) = reply {
            self.apply(&call, reply, sent);
        }
        Ok(())
    }

    fn renewal(&mut self, unfinished: Vec<RecallId>) -> RenewV2 {
        let (base, mut cache) = (self.base.take(), self.metadata.cache());
        if base.is_none() {
            cache.open.list_all_again();
        }
        let (open, closed, is_complete) = cache.open.take_unlisted(MAX_LISTED_FILES);
        if is_complete {
            self.reported = self.recalls.received;
        }
        let leases = LeaseReport { received: self.reported, unfinished, ..cache.leases.report() };
        let (renew, wants_disks) = (self.next_round(&cache, open), self.metadata.disks.is_wanted());
        RenewV2 { renew, base, closed, is_complete, leases, wants_disks }
    }

    /// For a leader of protocol 1.
    fn whole_renewal(&self) -> Renew {
        let cache = self.metadata.cache();
        self.next_round(&cache, cache.open.all().collect())
    }

    fn next_round(&self, cache: &Cache, open: Vec<Ino>) -> Renew {
        let describe = |ino| OpenFile {
            ino,
            version: cache.attr(ino).map(|attr| attr.version).unwrap_or_default(),
            generation: cache.open.get(ino).map(|file| file.generation()).unwrap_or_default(),
        };
        let (session, open) = (&self.metadata.session, open.into_iter().map(describe).collect());
        Renew { session: session.id, round: session.next_round(), open }
    }

    fn apply(&mut self, call: &RenewV2, reply: RenewedV2, sent: Duration) {
        let RenewedV2 { renewed, leases, disks } = reply;
        if let Some(disks) = disks {
            self.metadata.disks.set(disks);
        }
        let mut cache = self.metadata.cache();
        for attr in &renewed.changed {
            cache.merge(attr);
            cache.open.list_again(attr.ino);
        }
        for ino in renewed.recalls {
            match cache.open.get(ino) {
                Some(file) => file.clone().on_recall(),
                None => {
                    if let Some(due) = cache.recall_exclusive(ino) {
                        tokio::spawn(self.metadata.clone().end_turn(ino, due));
                    }
                }
            }
        }
        if let Some(news) = leases {
            if cache.take_epoch(&call.leases, &news) {
                (self.recalls, self.reported) = Default::default();
            }
            for (id, item) in news.recalls {
                self.recalls.start(&self.metadata, &mut cache, id, item);
            }
            if news.is_extended && call.is_complete {
                cache.extend_leases(sent);
            }
        }
        // Only now: writes that were held back must first learn of any truncate.
        if call.is_complete {
            self.metadata.session.extend(sent);
        }
    }
}
