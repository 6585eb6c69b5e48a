//! The state machine by itself, with no Raft.

pub mod build;
mod costs;
mod entries;
mod find_files;
mod inodes;
mod moves;
mod random;
mod sessions;
mod write_sets;

use ringfs_common::cluster::ids::{Sequence, Term};
use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::{
    FsResult, INODE_RANGE, Operation, Outcome, Submit, TimedOperation,
};
use ringfs_common::wire::rpc::{decode, encode};
use tempfile::TempDir;

use self::build::{attrs, create, time};
use super::*;
use crate::metadata::rows::Database;
use crate::metadata::stored::{Content, Position, StoredEntry};
use crate::metadata::tests::cluster::first_map;

const ROOT: Ino = Ino::ROOT;
const ME: SessionId = SessionId(1);
const OTHER: SessionId = SessionId(2);

/// A namespace with two live sessions, of which `ME` has reserved inode numbers.
struct Bench {
    namespace: Namespace,
    sequence: Sequence,
    last_ino: Ino,
    now: Timestamp,
    _folder: TempDir,
}

impl Bench {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let image = Database::create(&folder.path().join("rows"), 1 << 20).unwrap();
        let mut bench = Self {
            namespace: Namespace::load(image).unwrap(),
            sequence: Sequence(0),
            last_ino: Ino(INODE_RANGE),
            now: time(100),
            _folder: folder,
        };
        bench.commit_as_leader(LeaderCommand::Bootstrap {
            map: Arc::new(first_map(2, 1)),
            uid: 0,
            gid: 0,
            at: time(1),
        });
        bench.run_as(OTHER, Operation::Connect).unwrap();
        bench.submit(ME, vec![Operation::Connect, Operation::ReserveInodes]).unwrap();
        bench
    }

    fn apply(&mut self, command: &Command) -> Applied {
        let index = self.namespace.header.applied.map_or(0, |last| last.index + 1);
        let position = Position { term: Term(1), index };
        let entry = StoredEntry { position, content: Content::Command(encode(command)) };
        self.namespace.apply(entry).unwrap()
    }

    fn commit_as_leader(&mut self, command: LeaderCommand) -> Applied {
        self.apply(&Command::Leader(Term(1), command))
    }

    fn send(&mut self, access: Access, batch: Submit) -> Result<Vec<FsResult<Outcome>>, Error> {
        match self.apply(&Command::Submit(access, batch)) {
            Applied::Batch { reply, .. } => decode(&reply).unwrap(),
            Applied::Failed(error) => Err(error),
            other => panic!("a batch gave {other:?}"),
        }
    }

    fn batch(&mut self, session: SessionId, operations: Vec<Operation>) -> Submit {
        self.sequence = self.sequence.next();
        let operations =
            operations.into_iter().map(|operation| TimedOperation { at: self.now, operation });
        let operations = operations.collect();
        Submit { session, sequence: self.sequence, round: Sequence(0), operations }
    }

    fn submit(
        &mut self,
        by: SessionId,
        all: Vec<Operation>,
    ) -> Result<Vec<FsResult<Outcome>>, Error> {
        let batch = self.batch(by, all);
        self.send(Access::ReadWrite, batch)
    }

    fn run_as(&mut self, by: SessionId, operation: Operation) -> FsResult<Vec<Attr>> {
        self.submit(by, vec![operation]).unwrap().remove(0).map(attrs)
    }

    /// Returns the inode that the operation is about.
    fn run(&mut self, operation: Operation) -> FsResult<Attr> {
        self.run_as(ME, operation).map(|mut attrs| attrs.remove(0))
    }

    fn next_ino(&mut self) -> Ino {
        self.last_ino = self.last_ino.next();
        self.last_ino
    }

    fn make(&mut self, parent: Ino, entry: &str, kind: Kind) -> FsResult<Attr> {
        let ino = self.next_ino();
        self.run(create(parent, entry, ino, kind))
    }

    fn file(&mut self, parent: Ino, entry: &str) -> Attr {
        self.make(parent, entry, Kind::File).unwrap()
    }

    fn directory(&mut self, parent: Ino, entry: &str) -> Ino {
        self.make(parent, entry, Kind::Directory).unwrap().ino
    }

    fn attr(&self, ino: Ino) -> Attr {
        self.namespace.attr(ino).unwrap().unwrap()
    }

    fn query<T>(&self, query: impl FnOnce(&Namespace) -> OpResult<T>) -> FsResult<T> {
        split_disk_error(query(&self.namespace)).unwrap()
    }

    /// Does what the leader would, if no file were open.
    fn sweep(&mut self) {
        self.commit_as_leader(LeaderCommand::FinishTruncations(
            self.namespace.truncations(Ino(0), usize::MAX).unwrap(),
        ));
        self.commit_as_leader(LeaderCommand::RemoveOrphans(
            self.namespace.orphans(Ino(0), usize::MAX).unwrap(),
        ));
        let deletes = self.namespace.pending_deletes(0, usize::MAX).unwrap();
        self.commit_as_leader(LeaderCommand::FinishDeletes(
            deletes.into_iter().map(|(ticket, _)| ticket).collect(),
        ));
    }

    /// The audit passes the rows, and misses none of those that make the tree.
    fn assert_audited(&mut self) {
        self.namespace.save().unwrap();
        let rows: Vec<_> = self.namespace.saved().rows(&[]).map(Result::unwrap).collect();
        let is_sound = |left_out: Option<usize>| {
            let mut audit = super::Audit::default();
            let kept = rows.iter().enumerate().filter(|(at, _)| Some(*at) != left_out);
            kept.for_each(|(_, row)| audit.add(row).unwrap());
            audit.finish().is_ok_and(|findings| findings.inconsistency.is_none())
        };
        assert!(is_sound(None));
        for (at, (key, _)) in rows.iter().enumerate() {
            assert!(!b"HMVincbot".contains(&key[0]) || !is_sound(Some(at)), "{key:?}");
        }
    }

    /// The tag of each stored row.
    fn tags(&mut self) -> String {
        self.namespace.save().unwrap();
        self.namespace.saved().rows(&[]).map(|row| char::from(row.unwrap().0[0])).collect()
    }
}
