//! Answers `ringfs layout` and `ringfs depth`.

use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use ringfs_common::cluster::ids::{BlockIndex, Ino, ServerId};
use ringfs_common::cluster::map::ClusterMap;
use ringfs_common::cluster::placement::{BlockKey, Class};
use ringfs_common::wire::block::InspectBlock;
use ringfs_common::wire::cluster::{GetStatus, Status, UseClass};
use ringfs_common::wire::inode::{Kind, MAX_XATTR_VALUE_BYTES, Name};
use ringfs_common::wire::namespace::{ClearClass, FsError, Operation};
use tokio::time::{sleep, timeout};

use super::Filesystem;
use crate::error::{CallError, Result};
use crate::layout::{BlockPlace, DEPTH, ExtraCopy, INSPECT, LAYOUT, Layout, Reason};

/// A server that is up answers from its index.
const INSPECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A small file moves in a few milliseconds, and a large one in minutes.
const MIN_POLL_PAUSE: Duration = Duration::from_millis(2);
const MAX_POLL_PAUSE: Duration = Duration::from_millis(200);
/// The leader answers for a paused move after its next attempt.
const MAX_CLEAR_HOLD: Duration = Duration::from_secs(5);

impl Filesystem {
    pub(super) async fn describe(&self, ino: Ino, name: &Name) -> Result<Bytes> {
        let name = std::str::from_utf8(&name.0).unwrap_or_default();
        self.metadata.refresh(ino).await?;
        let attr = self.current_attr(ino).await?;
        if name == DEPTH {
            return Ok(match attr.class.ok_or(FsError::NoAttribute)? {
                Class::Depth(depth) => depth.to_string().into(),
                target => target.to_string().into(),
            });
        }
        let first = name.strip_prefix(LAYOUT).or(name.strip_prefix(INSPECT));
        let first = first.and_then(|first| first.parse().ok()).ok_or(FsError::NoAttribute)?;
        let class = attr.class.filter(|_| attr.kind == Kind::File).ok_or(FsError::IsDirectory)?;
        let layout = self.layout(ino, class, BlockIndex(first), name.starts_with(INSPECT)).await?;
        Ok(serde_json::to_vec(&layout).expect("plain data").into())
    }

    async fn layout(
        &self,
        ino: Ino,
        class: Class,
        first: BlockIndex,
        inspects: bool,
    ) -> Result<Layout> {
        let open_ref = self.open_files.open(ino, false).await?;
        let file = open_ref.file()?.data.clone();
        file.flush_now().await;
        let status = self.metadata.cluster.call_leader(&GetStatus).await?;
        let map = self.metadata.cluster.map_at(status.epoch).await;
        let (size, block_size) = (self.current_attr(ino).await?.size, map.block_size);
        let (depth, reliability) = class.parts();
        let blocks = Vec::new();
        let mut layout = Layout {
            inode: ino.0,
            size,
            block_size: block_size.bytes(),
            depth,
            reliability,
            blocks,
            next: None,
        };
        let (mut from, mut json_bytes) = (block_size.start_of(first), 0);
        while let Some(data) = file.first_data(from..size).await? {
            for index in (block_size.locate(data.start).0.0..=block_size.locate(data.end - 1).0.0)
                .map(BlockIndex)
            {
                if json_bytes > MAX_XATTR_VALUE_BYTES / 2 {
                    return Ok(Layout { next: Some(index.0), ..layout });
                }
                let key = BlockKey { class, ino, index };
                let mut place = place(&map, &status, key).ok_or(FsError::Stale)?;
                if inspects {
                    place.stored_on = Some(self.holders(&map, key).await);
                }
                json_bytes += serde_json::to_vec(&place).expect("plain data").len();
                layout.blocks.push(place);
                from = block_size.start_of(index.next());
            }
        }
        Ok(layout)
    }

    async fn holders(&self, map: &ClusterMap, key: BlockKey) -> Vec<String> {
        let ask = async |server: ServerId| {
            let inspect = InspectBlock { key };
            let held =
                timeout(INSPECT_TIMEOUT, self.metadata.cluster.network().call(server, &inspect))
                    .await;
            matches!(held, Ok(Ok(Some(_)))).then(|| map.name(server))
        };
        let up = map.servers.keys().copied().filter(|&server| map.is_up(server));
        join_all(up.map(ask)).await.into_iter().flatten().collect()
    }

    pub(super) async fn set_depth(&self, ino: Ino, value: &[u8]) -> Result<()> {
        let depth = std::str::from_utf8(value).ok().and_then(|text| text.trim().parse().ok());
        let class = Class::Depth(depth.ok_or(FsError::Invalid)?);
        self.metadata.cluster.call_leader(&UseClass { class }).await?;
        if self.metadata.cache().kind(ino)? != Kind::File {
            return self
                .metadata
                .submit(Operation::SetDirectoryClass { ino, class: Some(class) })
                .await
                .map(drop);
        }
        let moved = timeout(self.timeout / 2, self.move_file(ino, class)).await;
        moved.map_err(|_| CallError::InProgress)?
    }

    /// Returns once every block is in the new class, or the move has paused for lack of room.
    /// Asking for the class that the file is leaving reverses its move.
    async fn move_file(&self, ino: Ino, class: Class) -> Result<()> {
        let (mut pause, mut has_begun) = (MIN_POLL_PAUSE, false);
        loop {
            self.metadata.refresh(ino).await?;
            let attr = self.metadata.cache().attr(ino)?;
            if attr.class == Some(class) && attr.former_class.is_none() {
                return Ok(());
            }
            if has_begun && attr.class != Some(class) {
                // Someone has undone it, and starting again would undo that.
                return Err(FsError::Busy(ino).into());
            }
            has_begun = attr.class == Some(class);
            if attr.former_class.is_none() {
                self.capacity.check_room_for_move(&attr, class).await?;
            }
            let cleared = self.metadata.query(&ClearClass { ino, class }, MAX_CLEAR_HOLD).await?;
            if let Some(cleared) = cleared.filter(|_| !has_begun) {
                let start = Operation::SetFileClass { ino, class, cleared };
                match self.metadata.session.queue.ask(start).await {
                    Ok(_) | Err(CallError::Namespace(FsError::Busy(_))) => {}
                    Err(error) => return Err(error),
                }
            }
            sleep(pause).await;
            pause = MAX_POLL_PAUSE.min(pause * 2);
        }
    }
}

fn place(map: &ClusterMap, status: &Status, key: BlockKey) -> Option<BlockPlace> {
    let (id, chain) = (key.chain(), map.chain(key.chain())?);
    let home = map.layout.home(id.slot);
    let usual: Vec<_> = map.layout.walk(home).take(key.class.min_copies().into()).collect();
    let planned = if map.plan(id).is_some() { map.wanted(id) } else { Vec::new() };
    let reason =
        |server| if planned.contains(&server) { Reason::Reliability } else { Reason::StandIn };
    let durable =
        chain.current.iter().filter(|server| !usual.contains(server)).map(|&s| (s, reason(s)));
    let hot_blocks =
        status.vitals.get(&chain.current[0]).into_iter().flat_map(|v| &v.load.hot_blocks);
    let hot = hot_blocks
        .filter(|hot| hot.key == key)
        .flat_map(|hot| &hot.holders)
        .map(|&s| (s, Reason::Hot));
    Some(BlockPlace {
        index: key.index.0,
        home: map.name(home),
        chain: chain.current.iter().map(|&server| map.name(server)).collect(),
        available: chain.is_available(),
        joining: chain.joining.map(|server| map.name(server)),
        extra: durable
            .chain(hot)
            .map(|(server, reason)| ExtraCopy { server: map.name(server), reason })
            .collect(),
        stored_on: None,
    })
}
