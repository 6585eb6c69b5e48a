//! Asks the leader what the cache does not know. One of protocol 1 grants no lease.

use std::time::Duration;

use ringfs_common::cluster::ids::Ino;
use ringfs_common::wire::Error;
use ringfs_common::wire::inode::{Attr, Name};
use ringfs_common::wire::lease::{Asker, GetAttrV2, Grant, LookupV2, OpenV2, ReadDirV2};
use ringfs_common::wire::namespace::{
    AwaitInode, Checked, Cookie, Extents, FsError, FsResult, GetAttr, GetExtents, LONG_POLL_LIMIT,
    Listing, LockWait, Lookup, Open, ReadDir, TestLock, WaitReason, WaitState,
};
use ringfs_common::wire::rpc::Call;
use tokio::time::timeout;

use super::Metadata;
use crate::cache::{Cache, Ticket};
use crate::error::{CallError, Result};
use crate::session::Position;
use crate::trace::Calls;

/// Most directories have no more, and a program may want only the first few.
const FIRST_PAGE_ENTRIES: u32 = 512;
/// A lock does not wait for a dead client that had only its file's directory.
const DIRECTORY_RECALL_TIMEOUT: Duration = Duration::from_secs(1);

fn unchecked<T>(checked: Checked<T>) -> Result<(T, Grant)> {
    match checked {
        Checked::Current(found) => Ok((found, Grant::default())),
        Checked::Moved(_) => Err(Error::Malformed.into()),
    }
}

fn is_protocol_1<T>(reply: &Result<T>) -> bool {
    matches!(reply, Err(CallError::Cluster(Error::UnknownProtocol(_))))
}

impl Metadata {
    /// Waits for other clients' exclusive leases.
    pub async fn query<C, T>(&self, call: &C, hold: Duration) -> Result<T>
    where
        C: Call<Reply = FsResult<T>>,
    {
        loop {
            log::debug!("{}asking the leader: {call:?}", Calls::current());
            match self.cluster.call_leader_held(call, hold).await {
                Ok(Err(FsError::Busy(_))) => {}
                Err(Error::SessionExpired) => self.session.probe().await?,
                reply => return Ok(reply??),
            }
        }
    }

    /// Waits until the leader has this client's changes to what is asked for. The ticket is from
    /// before that, as the reply lacks those that are made meanwhile.
    async fn begin_query(&self, unsent: impl FnOnce(&Cache) -> Position) -> (Asker, Ticket) {
        let (unsent, ticket) = {
            let mut cache = self.cache();
            (unsent(&cache), cache.leases.ticket())
        };
        self.session.queue.drain_through(unsent).await;
        (Asker { session: self.session.id, round: self.session.round() }, ticket)
    }

    /// An inode that it returns is in the cache, as new as the name.
    pub async fn find(&self, parent: Ino, name: &Name) -> Result<Option<Ino>> {
        if let Some(found) = self.cache().find(parent, &name.0) {
            return Ok(found);
        }
        self.take_turn(parent).await;
        self.list_for_turn(parent).await?;
        let wanted_listing = self.cache().wanted_listing(parent);
        if let Some(after) = wanted_listing {
            Box::pin(self.fetch_listing(parent, after)).await?;
        }
        Box::pin(self.ask_for_name(parent, name)).await
    }

    async fn ask_for_name(&self, parent: Ino, name: &Name) -> Result<Option<Ino>> {
        if let Some(found) = self.cache().find(parent, &name.0) {
            return Ok(found);
        }
        let (asker, ticket) = self.begin_query(|it| it.name_unsent_through(parent, &name.0)).await;
        let call = LookupV2 { asker, parent, name: name.clone() };
        let mut reply = self.query(&call, Duration::ZERO).await;
        if is_protocol_1(&reply) {
            let call = Lookup { session: asker.session, parent, name: call.name, via: Vec::new() };
            reply = unchecked(self.query(&call, Duration::ZERO).await?);
        }
        let reply = reply?;
        self.cache().take_entry((parent, &name.0), &reply, ticket);
        Ok(reply.0.map(|attr| attr.ino))
    }

    /// With the last cookie that the directory has given out.
    pub(super) async fn fetch_listing(&self, ino: Ino, after: Cookie) -> Result<(Listing, Cookie)> {
        let limit =
            if after == Cookie::default() { FIRST_PAGE_ENTRIES } else { ReadDir::MAX_ENTRIES };
        let (asker, ticket) = self.begin_query(|cache| cache.listing_unsent_through(ino)).await;
        let mut reply = self.query(&ReadDirV2 { asker, ino, after, limit }, Duration::ZERO).await;
        if is_protocol_1(&reply) {
            let call = ReadDir { session: asker.session, ino, after, limit, via: Vec::new() };
            let (listing, grant) = unchecked(self.query(&call, Duration::ZERO).await?)?;
            reply = Ok((listing, grant, Cookie(u64::MAX)));
        }
        let (listing, grant, last) = reply?;
        self.cache().take_listing(after, (&listing, &grant), ticket);
        Ok((listing, last))
    }

    /// Of a directory.
    pub async fn parent(&self, ino: Ino) -> Result<Ino> {
        let (listing, _) = self.fetch_listing(ino, Cookie(u64::MAX)).await?;
        (listing.directory.links > 0).then_some(listing.parent).ok_or(FsError::Stale.into())
    }

    /// Afterwards the cache has attributes that are as new as this call.
    pub async fn make_current(&self, ino: Ino) -> Result<()> {
        let is_current = || self.cache().is_current(ino);
        if is_current() || self.take_turn(ino).await && is_current() {
            return Ok(());
        }
        Box::pin(self.refresh(ino)).await
    }

    /// Also with what another client has done to the file under its directory's exclusive lease,
    /// for a call that has come by no path.
    pub async fn make_current_without_path(&self, ino: Ino) -> Result<()> {
        if self.cache().is_current(ino) {
            return Ok(());
        }
        match timeout(DIRECTORY_RECALL_TIMEOUT, Box::pin(self.fetch_attr(ino, true))).await {
            Ok(fetched) => fetched,
            Err(_) => self.make_current(ino).await,
        }
    }

    pub async fn refresh(&self, ino: Ino) -> Result<()> {
        self.fetch_attr(ino, false).await
    }

    async fn fetch_attr(&self, ino: Ino, recalls_directory: bool) -> Result<()> {
        let (asker, ticket) = self.begin_query(|cache| cache.unsent_through(ino)).await;
        let mut reply =
            self.query(&GetAttrV2 { asker, ino, recalls_directory }, Duration::ZERO).await;
        if is_protocol_1(&reply) {
            let attr = self.query(&GetAttr { session: asker.session, ino }, Duration::ZERO).await?;
            reply = Ok((attr, Grant::default()));
        }
        let (attr, grant) = reply?;
        self.cache().take_attr(&attr, (&grant, 0), ticket);
        Ok(())
    }

    /// Has the leader count the file as open. It is in the cache's open set already.
    pub async fn register_open(&self, ino: Ino, writes: bool) -> Result<()> {
        let (asker, ticket) = self.begin_query(|cache| cache.unsent_through(ino)).await;
        let mut reply = self.query(&OpenV2 { asker, ino, writes }, Duration::ZERO).await;
        if is_protocol_1(&reply) {
            let call = Open { session: asker.session, round: asker.round, ino, via: Vec::new() };
            reply = unchecked(self.query(&call, Duration::ZERO).await?);
        }
        let (attr, grant) = reply?;
        self.cache().take_attr(&attr, (&grant, 0), ticket);
        Ok(())
    }

    pub async fn await_inode(&self, ino: Ino, reason: WaitReason) -> Result<Attr> {
        let call = AwaitInode { session: self.session.id, ino, obstacle: reason };
        let attr = self.query(&call, LONG_POLL_LIMIT).await?;
        self.cache().merge(&attr);
        Ok(attr)
    }

    /// A leader of protocol 1 finds no deadlock.
    pub async fn report_wait(&self, wait: &LockWait) -> Result<WaitState> {
        let reply = self.query(wait, Duration::ZERO).await;
        if !is_protocol_1(&reply) {
            return reply;
        }
        let test = TestLock { ino: wait.ino, wanted: wait.wanted.clone() };
        Ok(self.query(&test, Duration::ZERO).await?.map_or(WaitState::Free, |_| WaitState::Blocked))
    }

    pub async fn extents(&self, call: GetExtents) -> Result<Extents> {
        self.wait_for_queued(call.ino).await;
        let extents = self.query(&call, Duration::ZERO).await?;
        self.cache().merge(&extents.attr);
        Ok(extents)
    }
}
