//! From a method's number to the code that answers it.

use std::fmt::Debug;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::{BoxFuture, FutureExt, ready};
use ringfs_common::wire::health::FindFiles;
use ringfs_common::wire::lease::GetPath;
use ringfs_common::wire::namespace::{
    AwaitInode, DescribeFiles, FsResult, GetAttr, GetExtents, GetXattr, ListInodes, ListXattrs,
    Lookup, ReadDir, ReadLink, Renew, RenewV2, TestLock,
};
use ringfs_common::wire::rpc::{
    Call, Frame, Handler, Peer, Role, answer, answer_with, decode, refusal,
};
use ringfs_common::wire::{Error, Method};

use super::activity::GetActivity;
use super::backup::Backup;
use super::leader::{CountReachable, Leadership};
use super::namespace::{Access, Namespace, OpResult};
use super::raft::messages::{
    Hello, HelloReply, RaftAppend, RaftMarks, RaftPreVote, RaftSnapshot, RaftTransfer, RaftVote,
};
use super::room_keeper::GetRoom;
use super::{Metadata, trace};

/// Has room for a long path, a few dozen operations or a hundred open files.
const SHORT_REQUEST_BYTES: usize = 2048;

#[async_trait]
impl Handler for Metadata {
    async fn handle(&self, peer: Peer, method: Method, request: Frame) -> Frame {
        let node = &self.node();
        match method {
            Method::Hello => answer(request, |call| async move { self.on_hello(peer, call) }).await,
            Method::GetActivity => {
                answer(request, |_: GetActivity| async { Ok(node.activity().await) }).await
            }
            Method::GetRoom => answer(request, |_: GetRoom| self.on_get_room()).await,
            Method::CountReachable => {
                answer(request, |_: CountReachable| async { Ok(node.count_reachable().await) })
                    .await
            }
            Method::RaftAppend => answer(request, |c: RaftAppend| node.on_append(peer, c)).await,
            Method::RaftMarks => answer(request, |c: RaftMarks| node.on_marks(peer, c)).await,
            Method::RaftVote => answer(request, |c: RaftVote| node.on_vote(peer, c)).await,
            Method::RaftPreVote => {
                answer(request, |c: RaftPreVote| node.on_pre_vote(peer, c)).await
            }
            Method::RaftTransfer => {
                answer(request, |call: RaftTransfer| node.on_transfer(peer, call)).await
            }
            Method::RaftSnapshot => {
                let receive = |call: RaftSnapshot, rows| async move {
                    Ok((node.on_snapshot(peer, call, rows).await?, Bytes::new()))
                };
                answer_with(request, receive).await
            }
            _ => match self.leadership() {
                Ok(leader) if is_short(method, &request) => {
                    node.machine.turns.read_short(serve(&leader, peer, method, request)).await
                }
                Ok(leader) => {
                    let call = async move { serve(&leader, peer, method, request).await };
                    node.machine.turns.read_long(call.boxed()).await
                }
                Err(error) => refusal(error),
            },
        }
    }
}

fn is_short(method: Method, request: &Frame) -> bool {
    let reads_few_rows = matches!(
        method,
        Method::Submit
            | Method::Renew
            | Method::RenewV2
            | Method::Open
            | Method::OpenV2
            | Method::AwaitInode
            | Method::TestLock
            | Method::LockWait
            | Method::Lookup
            | Method::LookupV2
            | Method::GetAttr
            | Method::GetAttrV2
            | Method::ReadLink
            | Method::GetXattr
    );
    reads_few_rows && request.head.len() <= SHORT_REQUEST_BYTES
}

/// Each answer is boxed: as one future they make a function that takes minutes to compile.
fn serve(leader: &Leadership, peer: Peer, method: Method, request: Frame) -> BoxFuture<'_, Frame> {
    let access =
        if peer.role == Role::ReadOnlyClient { Access::ReadOnly } else { Access::ReadWrite };
    match method {
        Method::Submit => {
            let reply = async move { leader.submit(access, decode(&request.head)?).await };
            let frame = |head| Frame { head, payload: Bytes::new() };
            reply.map(move |reply| reply.map_or_else(refusal, frame)).boxed()
        }
        Method::Renew => answer(request, move |call: Renew| leader.renew(access, call)).boxed(),
        Method::RenewV2 => {
            answer(request, move |call: RenewV2| leader.renew_v2(access, call)).boxed()
        }
        Method::Open => {
            answer(request, move |call| leader.open(access, trace::query(call))).boxed()
        }
        Method::OpenV2 => {
            answer(request, move |call| leader.open_v2(access, trace::query(call))).boxed()
        }
        Method::LookupV2 => answer(request, move |call| leader.lookup(trace::query(call))).boxed(),
        Method::GetAttrV2 => {
            answer(request, move |call| leader.get_attr(trace::query(call))).boxed()
        }
        Method::ReadDirV2 => {
            answer(request, move |call| leader.read_dir(trace::query(call))).boxed()
        }
        Method::AwaitInode => {
            answer(request, move |call: AwaitInode| leader.await_inode(trace::query(call))).boxed()
        }
        Method::Lookup => {
            let run = move |c: Lookup| leader.query_with_recall(c.session, move |n| n.lookup(&c));
            answer(request, move |call| run(trace::query(call))).boxed()
        }
        Method::GetAttr => {
            let run = move |c: GetAttr| {
                leader.query_with_recall(c.session, move |n| n.get_attr(c.session, c.ino))
            };
            answer(request, move |call| run(trace::query(call))).boxed()
        }
        Method::ReadDir => {
            let run =
                move |c: ReadDir| leader.query_with_recall(c.session, move |n| n.read_dir(&c));
            answer(request, move |call| run(trace::query(call))).boxed()
        }
        Method::ReadLink => query(leader, request, |n, c: ReadLink| n.read_link(c.ino)).boxed(),
        Method::GetPath => query(leader, request, |n, c: GetPath| n.parent_and_path(c.ino)).boxed(),
        Method::GetXattr => {
            query(leader, request, |n, c: GetXattr| n.get_xattr(c.ino, &c.name)).boxed()
        }
        Method::ListXattrs => {
            query(leader, request, |n, c: ListXattrs| n.list_xattrs(c.ino)).boxed()
        }
        Method::GetExtents => query(leader, request, |n, c: GetExtents| n.get_extents(&c)).boxed(),
        Method::TestLock => {
            let run = move |c: TestLock| {
                leader.query_with_recall(c.wanted.session, move |n| n.test_lock(c.ino, &c.wanted))
            };
            answer(request, move |call| run(trace::query(call))).boxed()
        }
        Method::LockWait => {
            answer(request, move |call| leader.report_wait(trace::query(call))).boxed()
        }
        Method::IsAlone => {
            answer(request, move |call| async move { leader.is_alone(&call) }).boxed()
        }
        Method::ClearClass => answer(request, move |call| leader.clear_class(call)).boxed(),
        Method::DescribeFiles => {
            answer(request, move |call: DescribeFiles| async move { leader.describe(&call) })
                .boxed()
        }
        Method::ListInodes => {
            answer(
                request,
                move |c: ListInodes| async move { leader.read(|n| n.list_inodes(c.from)) },
            )
            .boxed()
        }
        Method::GetMarks => answer(request, move |call| async move { leader.marks(call) }).boxed(),
        Method::GetNamespaceSize => {
            answer(request, move |call| leader.namespace_size(call)).boxed()
        }
        Method::Rejoin => answer(request, move |call| leader.rejoin(peer, call)).boxed(),
        Method::FindFiles => {
            answer(
                request,
                move |call: FindFiles| async move { leader.read(|n| n.find_files(&call)) },
            )
            .boxed()
        }
        Method::Backup => answer_with(request, move |call: Backup, _| leader.backup(call)).boxed(),
        _ => ready(refusal(Error::Malformed)).boxed(),
    }
}

async fn query<T, C: Call<Reply = FsResult<T>> + Debug>(
    leader: &Leadership,
    request: Frame,
    run: fn(&Namespace, C) -> OpResult<T>,
) -> Frame {
    answer(request, |call: C| async move {
        leader.query(|namespace| run(namespace, trace::query(call)))
    })
    .await
}

impl Metadata {
    fn on_hello(&self, peer: Peer, hello: Hello) -> Result<HelloReply, Error> {
        let Role::Server(caller) = peer.role else { return Err(Error::Forbidden) };
        if let (Hello::ShuttingDown, Some(leadership)) = (hello, &*self.leadership.read()) {
            leadership.note_shutdown(caller);
        }
        let (node, map) = (self.node(), self.cluster.map());
        Ok(HelloReply {
            node: node.id,
            era: node.decided_era(),
            is_bootstrapped: node.is_bootstrapped(),
            is_leading: node.confirm_leader().is_ok(),
            is_recovering: node.recovery().is_some(),
            last_entry: node.last_entry(),
            map: matches!(hello, Hello::AskForMap(after) if map.epoch > after).then_some(map),
        })
    }
}
