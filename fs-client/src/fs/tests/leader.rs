//! One server that answers as a test tells it to, for races that a real one cannot be made to lose.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use ringfs_common::cluster::ids::{DiskId, Generation, Incarnation, Ino, ServerId, Term};
use ringfs_common::cluster::layout::Layout;
use ringfs_common::cluster::map::{Admission, ClusterMap, MapChange, ServerSpec};
use ringfs_common::cluster::placement::{BlockSize, Class};
use ringfs_common::util::clock::Clock;
use ringfs_common::wire::block::BlockRead;
use ringfs_common::wire::cluster::Status;
use ringfs_common::wire::inode::{Attr, Kind, Name};
use ringfs_common::wire::namespace::*;
use ringfs_common::wire::rpc::{Frame, Network, decode, encode};
use ringfs_common::wire::{Error, Method, cluster};
use serde::Serialize;
use tokio::sync::{RwLock, oneshot};
use tokio::time::{Instant, sleep};

use crate::fs::KernelCache;
use crate::fs::names::EntryKey;

pub const CLASS: Class = Class::Depth(1);
const SERVER: ServerId = ServerId(0);

#[derive(Default)]
pub struct Script {
    pub attrs: BTreeMap<Ino, Attr>,
    /// What lookups find. Only a test changes it.
    pub entries: HashMap<EntryKey, Ino>,
    /// What the kernel was told to drop.
    pub invalidated_names: Vec<EntryKey>,
    pub applied: Vec<Operation>,
    pub block_writes: usize,
    /// How many files each renewal named.
    pub listed: Vec<usize>,
    pub is_protocol_1: bool,
    pub is_renaming: bool,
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
    /// So do lookups, and reads of blocks.
    pub read_gate: RwLock<()>,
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
            began: Instant::now(),
        })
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
        attr.size = attr.size.max(size);
        attr.pages = attr.size.div_ceil(4096);
        (attr.version, attr.data_version) = (attr.version.next(), attr.data_version.next());
        attr.clone()
    }

    fn lookup(&self, Lookup { parent, name, via, .. }: Lookup) -> Checked<Option<Attr>> {
        let find = |parent, name: &Name| self.entries.get(&(parent, name.clone()));
        let has_moved =
            |step: &Step| find(step.parent, &step.name).is_some_and(|&ino| ino != step.child);
        let moved: Vec<_> =
            (0..).zip(&via).filter(|(_, step)| has_moved(step)).map(|(at, _)| at).collect();
        match moved.is_empty() {
            true => Checked::Current(find(parent, &name).map(|ino| self.attrs[ino].clone())),
            false => Checked::Moved(moved),
        }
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
            Operation::Acquire { ino } => vec![self.attrs[&ino].clone()],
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
        match method {
            Method::Locate => reply(Some(cluster::Leader { term: Term(1), server: SERVER })),
            Method::Submit => reply(self.submit(decode(head)?).await?),
            Method::RenewV2 | Method::OpenV2 if self.script.lock().is_protocol_1 => {
                Err(Error::UnknownProtocol(1))
            }
            Method::RenewV2 => {
                let call: RenewV2 = decode(head)?;
                let hold = if call.is_complete { LONG_POLL_LIMIT } else { Duration::ZERO };
                self.script.lock().listed.push(call.renew.open.len() + call.closed.len());
                sleep(hold).await;
                reply(Some(Renewed::default()))
            }
            Method::OpenV2 => reply(attr(decode::<OpenV2>(head)?.open.ino).map(Checked::Current)),
            Method::Renew => {
                self.script.lock().listed.push(decode::<Renew>(head)?.open.len());
                sleep(LONG_POLL_LIMIT).await;
                reply(Renewed::default())
            }
            Method::GetAttr => reply(attr(decode::<GetAttr>(head)?.ino)),
            Method::Open => reply(attr(decode::<Open>(head)?.ino).map(Checked::Current)),
            Method::Lookup => {
                let _open = self.read_gate.read().await;
                reply(FsResult::Ok(self.script.lock().lookup(decode(head)?)))
            }
            Method::IsAlone => reply(true),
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

    fn invalidate_pages(&self, _: Ino) -> oneshot::Receiver<()> {
        oneshot::channel().1
    }

    fn invalidate_name(&self, parent: Ino, name: &Name) {
        self.script.lock().invalidated_names.push((parent, name.clone()));
    }

    fn names_invalidated(&self) -> oneshot::Receiver<()> {
        oneshot::channel().1
    }

    fn is_renaming(&self, _: u32) -> bool {
        self.script.lock().is_renaming
    }
}
