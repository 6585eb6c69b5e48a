//! From a method's number to the code that answers it.

use async_trait::async_trait;
use bytes::Bytes;
use ringfs_common::rpc::{Call, Frame, Handler, Peer, Role, answer, answer_with, decode, refusal};
use ringfs_common::wire::namespace::{
    AwaitInode, DescribeFiles, FsResult, GetAttr, GetExtents, GetXattr, ListInodes, ListXattrs,
    Lookup, Open, ReadDir, ReadLink, Renew, TestLock,
};
use ringfs_common::wire::{Error, Method};

use super::Metadata;
use super::backup::Backup;
use super::folder::Era;
use super::leader::Leadership;
use super::namespace::{Access, Attempt, Namespace};
use super::node::Node;
use super::raft::messages::{
    Greeting, Hello, RaftAppend, RaftPreVote, RaftSnapshot, RaftTransfer, RaftVote,
};

#[async_trait]
impl Handler for Metadata {
    async fn handle(&self, peer: Peer, method: Method, request: Frame) -> Frame {
        let node = &self.node();
        match method {
            Method::Hello => answer(request, |call| async move { node.on_hello(peer, call) }).await,
            Method::RaftAppend => answer(request, |c: RaftAppend| node.on_append(peer, c)).await,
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
            _ => match node.leadership() {
                Ok(leader) => serve(&leader, peer, method, request).await,
                Err(error) => refusal(error),
            },
        }
    }
}

async fn serve(leader: &Leadership, peer: Peer, method: Method, request: Frame) -> Frame {
    let access =
        if peer.role == Role::ReadOnlyClient { Access::ReadOnly } else { Access::ReadWrite };
    match method {
        Method::Submit => {
            let reply = async { leader.submit(access, decode(&request.head)?).await };
            reply.await.map_or_else(refusal, |head| Frame { head, payload: Bytes::new() })
        }
        Method::Renew => answer(request, |call: Renew| leader.renew(access, call)).await,
        Method::Open => answer(request, |call: Open| leader.open(access, call)).await,
        Method::AwaitInode => answer(request, |call: AwaitInode| leader.await_inode(call)).await,
        Method::Lookup => {
            let run = |c: Lookup| leader.patient_query(c.session, move |n| n.lookup(&c));
            answer(request, run).await
        }
        Method::GetAttr => {
            let run =
                |c: GetAttr| leader.patient_query(c.session, move |n| n.get_attr(c.session, c.ino));
            answer(request, run).await
        }
        Method::ReadDir => {
            let run = |c: ReadDir| leader.patient_query(c.session, move |n| n.read_dir(&c));
            answer(request, run).await
        }
        Method::ReadLink => query(leader, request, |n, c: ReadLink| n.read_link(c.ino)).await,
        Method::GetXattr => {
            query(leader, request, |n, c: GetXattr| n.get_xattr(c.ino, &c.name)).await
        }
        Method::ListXattrs => query(leader, request, |n, c: ListXattrs| n.list_xattrs(c.ino)).await,
        Method::GetExtents => query(leader, request, |n, c: GetExtents| n.get_extents(&c)).await,
        Method::TestLock => {
            query(leader, request, |n, c: TestLock| n.test_lock(c.ino, &c.wanted)).await
        }
        Method::IsAlone => answer(request, |call| async move { leader.is_alone(&call) }).await,
        Method::ClearClass => answer(request, |call| leader.clear_class(call)).await,
        Method::DescribeFiles => {
            answer(request, |call: DescribeFiles| async move { leader.describe(&call) }).await
        }
        Method::ListInodes => {
            answer(request, |c: ListInodes| async move { leader.read(|n| n.list_inodes(c.from)) })
                .await
        }
        Method::Backup => answer_with(request, |call: Backup, _| leader.backup(call)).await,
        _ => refusal(Error::Malformed),
    }
}

async fn query<T, C: Call<Reply = FsResult<T>>>(
    leader: &Leadership,
    request: Frame,
    run: fn(&Namespace, C) -> Attempt<T>,
) -> Frame {
    answer(request, |call: C| async move { leader.query(|namespace| run(namespace, call)) }).await
}

impl Node {
    fn on_hello(&self, peer: Peer, hello: Hello) -> Result<Greeting, Error> {
        let Role::Server(caller) = peer.role else { return Err(Error::Forbidden) };
        if let (Hello::Farewell, Some(leadership)) = (hello, &*self.office.read()) {
            leadership.note_farewell(caller);
        }
        let map = self.peers.link.map();
        Ok(Greeting {
            node: self.id,
            era: Era::of(map.epoch),
            is_formed: self.is_formed(),
            is_leading: self.leadership().is_ok(),
            is_recovering: self.recovery().is_some(),
            last_entry: self.log.last(),
            map: matches!(hello, Hello::AskForMap(after) if map.epoch > after).then_some(map),
        })
    }
}
