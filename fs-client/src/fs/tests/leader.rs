//! One server that answers as a test tells it to, for races that a real one cannot be made to lose.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use ringfs_common::cluster::ids::{
    DiskId, Generation, Incarnation, Ino, LeaseEpoch, RecallId, ServerId, Term,
};
use ringfs_common::cluster::layout::Layout;
use ringfs_common::cluster::map::{Admission, ClusterMap, MapChange, ServerSpec};
use ringfs_common::cluster::placement::{BlockSize, Class};
use ringfs_common::util::clock::Clock;
use ringfs_common::wire::block::BlockRead;
use ringfs_common::wire::cluster::Status;
use ringfs_common::wire::inode::{Attr, Kind, Name};
use ringfs_common::wire::lease::*;
use ringfs_common::wire::namespace::*;
use ringfs_common::wire::rpc::{Frame, Network, decode, encode};
use ringfs_common::wire::{Error, Method, cluster};
use serde::Serialize;
use tokio::sync::{Notify, RwLock, oneshot};
use tokio::time::{Instant, sleep, timeout};

use crate::cache::{KernelCache, Removal};

pub const CLASS: Class = Class::Depth(1);
const SERVER: ServerId = ServerId(0);
const EPOCH: LeaseEpoch = LeaseEpoch(1);

#[derive(Default)]
pub struct Script {
    pub attrs: BTreeMap<Ino, Attr>,
    /// What lookups find. Only a test changes it.
    pub entries: BTreeMap<(Ino, Name), Ino>,
    /// What the kernel was told to drop.
    pub invalidated_names: Vec<(Ino, Name)>,
    pub invalidated_pages: Vec<Ino>,
    /// Every call but the renewals.
    pub calls: Vec<Method>,
    recalls: Vec<Item>,
    recalled_exclusive: Vec<Ino>,
    /// How many of `recalls` the client has finished.
    pub finished_recalls: usize,
    /// The first renewal that extends the leases is not held.
    is_extended: bool,
    pub released: Vec<Ino>,
    pub is_silent: bool,
    /// Of any file.
    pub extents: Vec<std::ops::Range<u64>>,
    pub applied: Vec<Operation>,
    pub block_writes: usize,
    /// How many files each renewal named.
    pub listed: Vec<usize>,
    pub is_protocol_1: bool,
    pub has_expired: bool,
    pub refuses_creates: bool,
    /// Refuses every `Publish` and `SetAttr`.
    pub refuses_updates: bool,
    pub refuses_block_writes: bool,
    /// The time that the client's machine has spent suspended.
    pub slept: Duration,
}

pub struct Leader {
    pub script: Mutex<Script>,
    /// Batches wait while a test holds it.
    pub gate: RwLock<()>,
    /// So do reads of blocks, and the replies to lookups.
    pub read_gate: RwLock<()>,
    recalled: Notify,
    began: Instant,
}

pub fn map() -> Arc<ClusterMap> {
    let (name, address) = ("s0".to_owned(), "s0:1".to_owned());
    let spec = ServerSpec { name, address: address.clone(), zone: None, weight: 1, witness: false };
    let map = ClusterMap::new(BlockSize::DEFAULT, vec![spec], Layout::even(vec![vec![SERVER]]));
    let (disk, incarnation, expendable) = (DiskId(1), Incarnation(1), Default::default());
    let admit =
        MapChange::Admit(Admission { server: SERVER, disk, incarnation, address, expendable });
    Arc::new(map.changed(&admit).unwrap().changed(&MapChange::UseClass(CLASS)).unwrap())
}

impl Leader {
    pub fn new() -> Arc<Self> {
        // All zeros decode as attributes, which have no default.
        let blank: Attr = postcard::from_bytes(&[0; 64]).unwrap();
        let root = Attr { ino: Ino::ROOT, kind: Kind::Directory, links: 2, ..blank };
        let script = Script { attrs: [(Ino::ROOT, root)].into(), ..Script::default() };
        Arc::new(Self {
            script: Mutex::new(script),
            gate: RwLock::new(()),
            read_gate: RwLock::new(()),
            recalled: Notify::new(),
            began: Instant::now(),
        })
    }

    pub fn recall(&self, item: Item) {
        self.script.lock().recalls.push(item);
        self.recalled.notify_waiters();
    }

    pub fn recall_exclusive(&self, ino: Ino) {
        self.script.lock().recalled_exclusive.push(ino);
        self.recalled.notify_waiters();
    }

    async fn renew(&self, call: RenewV2) -> RenewedV2 {
        let (recalled, received) = (self.recalled.notified(), call.leases.received.0 as usize);
        let has_news = {
            let mut script = self.script.lock();
            script.listed.push(call.renew.open.len() + call.closed.len());
            script.released.extend(&call.leases.released);
            script.finished_recalls = received - call.leases.unfinished.len();
            script.recalls.len() > script.finished_recalls || !script.recalled_exclusive.is_empty()
        };
        let is_extended = call.leases.epoch == EPOCH;
        let was_extended = std::mem::replace(&mut self.script.lock().is_extended, is_extended);
        if call.is_complete && was_extended && !has_news {
            let _ = timeout(LONG_POLL_LIMIT, recalled).await;
        }
        let recalls = (1..).map(RecallId).zip(self.script.lock().recalls.clone());
        let recalls = recalls.skip(received).collect();
        let leases = Some(LeaseNews { epoch: EPOCH, recalls, is_extended });
        let recalls = std::mem::take(&mut self.script.lock().recalled_exclusive);
        RenewedV2 { renewed: Renewed { recalls, changed: Vec::new() }, leases, disks: None }
    }

    async fn submit(&self, batch: Submit) -> Result<Vec<FsResult<Outcome>>, Error> {
        let _open = self.gate.read().await;
        let mut script = self.script.lock();
        script.has_expired &= batch.operations[0].operation != Operation::Connect;
        if script.has_expired {
            return Err(Error::SessionExpired);
        }
        Ok(batch.operations.into_iter().map(|timed| script.apply(timed)).collect())
    }
}

impl Script {
    pub fn change_data(&mut self, ino: Ino, size: u64) -> Attr {
        let attr = self.attrs.get_mut(&ino).unwrap();
        if size > attr.size {
            (attr.size, attr.pages) = (size, size.div_ceil(4096));
        }
        (attr.version, attr.data_version) = (attr.version.next(), attr.data_version.next());
        attr.clone()
    }

    /// Each inode is its own key.
    fn with_grant(&self, ino: Ino) -> FsResult<(Attr, Grant)> {
        let attr = self.attrs.get(&ino).cloned().ok_or(FsError::Stale)?;
        Ok((attr, Grant { epoch: EPOCH, has_names: true, keys: vec![Some(ino)] }))
    }

    fn lookup(&self, LookupV2 { parent, name, .. }: LookupV2) -> FsResult<(Option<Attr>, Grant)> {
        match self.entries.get(&(parent, name)) {
            Some(&ino) => self.with_grant(ino).map(|(attr, grant)| (Some(attr), grant)),
            None => Ok((None, Grant { epoch: EPOCH, has_names: true, keys: Vec::new() })),
        }
    }

    fn listing(&self, ino: Ino) -> FsResult<(Listing, Grant, Cookie)> {
        let (directory, mut grant) = self.with_grant(ino)?;
        let names = self.entries.iter().filter(|((parent, _), _)| *parent == ino);
        let entries = names.zip(3..).map(|(((_, name), ino), cookie)| Entry {
            cookie: Cookie(cookie),
            name: name.clone(),
            attr: self.attrs[ino].clone(),
        });
        let entries: Vec<_> = entries.collect();
        grant.keys.extend(entries.iter().map(|entry| Some(entry.attr.ino)));
        Ok((Listing { directory, parent: ino, entries, is_last: true }, grant, Cookie(u64::MAX)))
    }

    fn apply(&mut self, TimedOperation { at, operation }: TimedOperation) -> FsResult<Outcome> {
        self.applied.push(operation.clone());
        Ok(Outcome::Attrs(match operation {
            Operation::ReserveInodes => {
                let first = INODE_RANGE * self.applied.len() as u64;
                return Ok(Outcome::Inodes(first..first + INODE_RANGE));
            }
            Operation::Create { .. } if self.refuses_creates => return Err(FsError::NoSpace),
            Operation::Create { parent, new, .. } => {
                let attr = self.attrs[&parent].child(&new, at);
                self.attrs.insert(new.ino, attr.clone());
                vec![attr]
            }
            Operation::Publish(_) | Operation::SetAttr { .. } if self.refuses_updates => {
                return Err(FsError::NoSpace);
            }
            Operation::Link { ino, parent, .. } => {
                vec![self.attrs[&ino].clone(), self.attrs[&parent].clone()]
            }
            // What goes is the newest directory.
            Operation::RemoveDirectory { .. } => {
                let removed = self.attrs.values().rfind(|it| it.kind == Kind::Directory).unwrap();
                vec![Attr { links: 0, ..removed.clone() }]
            }
            // It keeps no names, so what moves is the newest file.
            Operation::Rename { parent, new_parent, .. } => {
                let moved = self.attrs.values().rfind(|attr| attr.kind == Kind::File).unwrap();
                vec![moved.clone(), self.attrs[&parent].clone(), self.attrs[&new_parent].clone()]
            }
            // It counts as having come before the truncate.
            Operation::Publish(publish) if self.attrs[&publish.ino].cutting => {
                vec![self.change_data(publish.ino, 0)]
            }
            Operation::Publish(publish) => vec![self.change_data(publish.ino, publish.size)],
            Operation::Acquire { ino } | Operation::AcquireSolitude { ino } => {
                vec![self.attrs[&ino].clone()]
            }
            _ => Vec::new(),
        }))
    }
}

fn reply(value: impl Serialize) -> Result<Frame, Error> {
    Ok(Frame { head: encode(&Ok::<_, Error>(value)), ..Frame::default() })
}

#[async_trait]
impl Network for Leader {
    async fn exchange(&self, _: ServerId, method: Method, request: Frame) -> Result<Frame, Error> {
        let attr = |ino| self.script.lock().attrs.get(&ino).cloned().ok_or(FsError::Stale);
        let head = &request.head;
        while self.script.lock().is_silent {
            sleep(LONG_POLL_LIMIT).await;
        }
        if !matches!(method, Method::Renew | Method::RenewV2) {
            self.script.lock().calls.push(method);
        }
        match method {
            Method::Locate => reply(Some(cluster::Leader { term: Term(1), server: SERVER })),
            Method::Submit => reply(self.submit(decode(head)?).await?),
            Method::RenewV2 | Method::OpenV2 | Method::GetAttrV2
                if self.script.lock().is_protocol_1 =>
            {
                Err(Error::UnknownProtocol(1))
            }
            Method::RenewV2 => reply(Some(self.renew(decode(head)?).await)),
            Method::OpenV2 => reply(self.script.lock().with_grant(decode::<OpenV2>(head)?.ino)),
            Method::GetAttrV2 => {
                reply(self.script.lock().with_grant(decode::<GetAttrV2>(head)?.ino))
            }
            Method::Renew => {
                self.script.lock().listed.push(decode::<Renew>(head)?.open.len());
                sleep(LONG_POLL_LIMIT).await;
                reply(Renewed::default())
            }
            Method::GetAttr => reply(attr(decode::<GetAttr>(head)?.ino)),
            Method::Open => reply(attr(decode::<Open>(head)?.ino).map(Checked::Current)),
            Method::LookupV2 => {
                let found = self.script.lock().lookup(decode(head)?);
                let _open = self.read_gate.read().await;
                reply(found)
            }
            Method::ReadDirV2 => reply(self.script.lock().listing(decode::<ReadDirV2>(head)?.ino)),
            Method::AwaitInode => reply(attr(decode::<AwaitInode>(head)?.ino)),
            Method::ReadLink => {
                reply(FsResult::Ok(decode::<ReadLink>(head)?.ino.to_string().into_bytes()))
            }
            Method::TestLock => reply(FsResult::Ok(None::<HeldLock>)),
            Method::GetExtents => {
                let GetExtents { ino, .. } = decode(head)?;
                let written = self.script.lock().extents.clone();
                reply(attr(ino).map(|attr| Extents { attr, written }))
            }
            Method::GetStatus => reply(postcard::from_bytes::<Status>(&[0; 64]).unwrap()),
            Method::GetVolumes => reply(std::collections::BTreeMap::<ServerId, ()>::new()),
            Method::WriteBlock if self.script.lock().refuses_block_writes => Err(Error::NoSpace),
            Method::WriteBlock => {
                self.script.lock().block_writes += 1;
                reply(())
            }
            Method::ReadBlock => {
                let _open = self.read_gate.read().await;
                let blank: BlockRead = postcard::from_bytes(&[0; 64]).unwrap();
                reply(BlockRead { generation: Some(Generation(1)), ..blank })
            }
            other => panic!("the script has no answer to {other:?}"),
        }
    }

    fn set_address(&self, _: ServerId, _: &str) {}

    fn servers(&self) -> Vec<ServerId> {
        vec![SERVER]
    }
}

impl Clock for Leader {
    fn now(&self) -> Duration {
        self.began.elapsed() + self.script.lock().slept
    }
}

impl KernelCache for Leader {
    fn invalidate_attributes(&self, _: Ino) {}

    fn invalidate_range(&self, ino: Ino, _: std::ops::Range<u64>) -> oneshot::Receiver<()> {
        self.script.lock().invalidated_pages.push(ino);
        oneshot::channel().1
    }

    fn invalidate_name(&self, parent: Ino, name: &[u8], _: Removal) -> oneshot::Receiver<()> {
        self.evict_name(parent, name);
        oneshot::channel().1
    }

    fn look_up(&self, _: &[u8]) -> oneshot::Receiver<bool> {
        oneshot::channel().1
    }

    fn walker(&self) -> tokio::sync::watch::Receiver<Option<u32>> {
        tokio::sync::watch::channel(None).1
    }

    fn can_expire_names(&self) -> bool {
        true
    }

    fn evict_name(&self, parent: Ino, name: &[u8]) {
        self.script.lock().invalidated_names.push((parent, name.into()));
    }
}
