//! Orders of events that chance finds once in tens of thousands of seeds.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ringfs_common::cluster::ids::{Generation, Sequence, ServerId, SessionId};
use ringfs_common::cluster::placement::{BlockKey, Class};
use ringfs_common::wire::block::{
    BlockJob, Edit, Forward, IfAbsent, Inherit, Reclaim, WriteBlock, WriteId,
};
use ringfs_common::wire::room::StopMove;
use ringfs_common::wire::rpc::{Frame, Network, decode, encode};
use ringfs_common::wire::{Error, Method};
use ringfs_io_server::store::Store;
use tokio::time::sleep;

use crate::disk::{Block, Disk};
use crate::network::{HostId, Socket};
use crate::workload::{Client, File, reclaim};
use crate::world::{World, run_scripted};

const PAGE: u32 = 4096;

/// A file whose first block has a chain of two.
struct Scenario<'a> {
    world: &'a Arc<World>,
    client: &'a Client,
    file: File,
    key: BlockKey,
    head: HostId,
    tail: HostId,
}

fn run_scenario(script: impl AsyncFn(Scenario<'_>)) {
    let mut played = 0;
    for seed in 0..20 {
        run_scripted(seed, async |world, client| {
            let file = File::create(world);
            let key = file.keys().next().unwrap();
            if key.class == Class::Depth(2) {
                let map = client.cluster.map();
                let [head, tail] =
                    [0, 1].map(|n| map.chain(key.chain()).unwrap().current[n].0.into());
                script(Scenario { world, client, file, key, head, tail }).await;
                played += 1;
            }
        });
    }
    assert!(played >= 3);
}

impl Scenario<'_> {
    async fn write(&self, key: BlockKey, generation: u64) -> Result<(), Error> {
        let write = WriteBlock {
            key,
            epoch: Default::default(),
            id: WriteId { session: SessionId(9), sequence: Sequence(1) },
            generation: Generation(generation),
            edits: vec![Edit::Data(0..PAGE)],
            if_absent: IfAbsent::MakeAnyway,
            former_class: None,
        };
        self.client.router.write(write, Bytes::from(vec![7; PAGE as usize])).await
    }

    fn disk(&self, host: HostId) -> Arc<Disk> {
        self.world.server(host, |server| server.disk.clone())
    }

    fn copy_on(&self, host: HostId) -> Option<Block> {
        self.disk(host).contents.lock().blocks.get(&self.key).cloned()
    }

    fn still_current(&self) -> Option<ServerId> {
        let log = self.world.log.lock();
        log.records.still_current(&log.map, self.key.chain())
    }

    /// Sends the forward that made the block again, with a change.
    async fn repeat_creation(&self, change: impl FnOnce(&mut Forward)) {
        let (from, to, frame) = self.world.network.lock().last_creation.clone().unwrap();
        assert_eq!((from, to), (self.head, self.tail));
        let mut forward = decode(&frame.head).unwrap();
        change(&mut forward);
        let socket = Socket { world: self.world.clone(), host: from };
        let frame = Frame { head: encode(&forward), ..frame };
        socket.exchange(ServerId(to as u16), Method::Forward, frame).await.unwrap();
    }

    /// As when the tail was the head, and a change failed on its disk but reached its successor.
    async fn unsettle_tail(&self) {
        let held = self.copy_on(self.tail).map(|block| block.state.stamp);
        self.disk(self.tail).contents.lock().full = true;
        self.repeat_creation(|forward| {
            forward.from = held;
            forward.to.as_mut().unwrap().stamp.counter += 1000;
        })
        .await;
        self.disk(self.tail).contents.lock().full = false;
        let vitals = self.world.server(self.tail, |server| server.node.report());
        assert_eq!(vitals.repair.blocks_unsettled, 1);
    }

    async fn finish(&self, job: BlockJob) {
        reclaim(self.world, self.client, self.file, job).await;
    }

    fn truncate_to(&self, size: u64, generation: u64) -> BlockJob {
        let BlockKey { ino, class, .. } = self.key;
        BlockJob::Cut { ino, class, size, generation: Generation(generation) }
    }

    /// Its first block in another class, with the job that moves it there.
    fn move_away(&self) -> Option<(BlockKey, BlockJob)> {
        let BlockKey { ino, class: from, .. } = self.key;
        let to = self.world.classes.iter().copied().find(|&class| class != from)?;
        let job = BlockJob::Copy { ino, from, to, generation: Generation(1) };
        Some((BlockKey { class: to, ..self.key }, job))
    }

    fn delete(&self) -> BlockJob {
        BlockJob::Delete { ino: self.key.ino, class: self.key.class, before: Generation::MAX }
    }
}

#[test]
fn a_truncate_is_not_done_while_a_member_has_the_bytes() {
    run_scenario(async |scenario| {
        scenario.write(scenario.key, 0).await.unwrap();
        if let Some(block) =
            scenario.disk(scenario.head).contents.lock().blocks.get_mut(&scenario.key)
        {
            block.pages.clear();
            block.state.generation = Generation(1);
            block.state.stamp.counter += 500;
        }
        scenario.unsettle_tail().await;
        scenario.finish(scenario.truncate_to(0, 1)).await;
        assert_eq!(scenario.copy_on(scenario.tail).unwrap().pages.len(), 0);
    });
}

#[test]
fn a_delete_is_not_done_while_a_member_has_the_block() {
    run_scenario(async |scenario| {
        scenario.write(scenario.key, 0).await.unwrap();
        scenario.disk(scenario.head).remove(scenario.key).await.unwrap();
        scenario.unsettle_tail().await;
        scenario.finish(scenario.delete()).await;
        assert!(scenario.copy_on(scenario.tail).is_none());
    });
}

#[test]
fn a_move_is_not_done_while_a_member_lacks_the_block() {
    run_scenario(async |scenario| {
        scenario.write(scenario.key, 1).await.unwrap();
        scenario.disk(scenario.tail).remove(scenario.key).await.unwrap();
        scenario.unsettle_tail().await;
        let BlockKey { ino, class: to, .. } = scenario.key;
        scenario
            .finish(BlockJob::Copy { ino, from: Class::Depth(1), to, generation: Generation(1) })
            .await;
        assert!(scenario.copy_on(scenario.tail).is_some());
    });
}

#[test]
fn a_write_from_before_a_truncate_makes_no_block_past_the_new_end() {
    run_scenario(async |scenario| {
        let second = scenario.file.keys().nth(1).unwrap();
        let block_bytes = scenario.client.cluster.map().block_size.bytes().into();
        scenario.finish(scenario.truncate_to(block_bytes, 1)).await;
        assert_eq!(scenario.write(second, 0).await, Err(Error::OldGeneration));
        assert_eq!(scenario.write(second, 1).await, Ok(()));
        assert_eq!(scenario.write(scenario.key, 0).await, Ok(()));
    });
}

#[test]
fn a_block_that_one_truncate_has_emptied_goes_with_the_next_and_is_still_fenced() {
    run_scenario(async |scenario| {
        scenario.write(scenario.key, 0).await.unwrap();
        scenario.finish(scenario.truncate_to(0, 1)).await;
        assert!(scenario.copy_on(scenario.head).is_some());
        scenario.finish(scenario.truncate_to(0, 2)).await;
        assert!([scenario.head, scenario.tail].iter().all(|&it| scenario.copy_on(it).is_none()));
        assert_eq!(scenario.write(scenario.key, 1).await, Err(Error::OldGeneration));
    });
}

#[test]
fn a_repeated_write_makes_no_block_in_the_class_that_it_has_moved_from() {
    let moved = Cell::new(0);
    run_scenario(async |scenario| {
        let Some((_, job)) = scenario.move_away() else { return };
        scenario.write(scenario.key, 0).await.unwrap();
        scenario.finish(job).await;
        assert_eq!(scenario.write(scenario.key, 0).await, Err(Error::OldGeneration));
        moved.set(moved.get() + 1);
    });
    assert!(moved.get() > 0);
}

#[test]
fn a_move_that_is_being_undone_takes_no_further_block() {
    let stopped = Cell::new(0);
    run_scenario(async |scenario| {
        let Some((target, job)) = scenario.move_away() else { return };
        let (map, network) = (scenario.client.cluster.map(), scenario.client.cluster.network());
        let BlockKey { ino, class: from, .. } = scenario.key;
        scenario.write(scenario.key, 0).await.unwrap();
        let stop = StopMove { epoch: map.epoch, ino, from, generation: Generation(2) };
        for server in scenario.world.server_ids() {
            network.call(server, &stop).await.unwrap();
        }
        let call = Reclaim { epoch: map.epoch, chores: vec![job] };
        let head = ServerId(scenario.head as u16);
        assert_eq!(network.call(head, &call).await, Err(Error::OldGeneration));
        let chain = map.chain(target.chain()).unwrap();
        let (epoch, generation) = (chain.epoch, Generation(1));
        let call = Inherit { key: target, epoch, former_class: from, generation };
        assert_eq!(network.call(chain.current[0], &call).await, Err(Error::OldGeneration));
        assert!(scenario.copy_on(scenario.head).is_some());
        assert!(
            !scenario.disk(chain.current[0].0.into()).contents.lock().blocks.contains_key(&target)
        );
        stopped.set(stopped.get() + 1);
    });
    assert!(stopped.get() > 0);
}

#[test]
fn a_late_forward_does_not_bring_a_removed_block_back() {
    run_scenario(async |scenario| {
        scenario.write(scenario.key, 0).await.unwrap();
        scenario.finish(scenario.delete()).await;
        scenario.repeat_creation(|_| {}).await;
        assert!(scenario.copy_on(scenario.tail).is_none());
    });
}

#[test]
fn a_member_does_not_join_ahead_of_a_write_from_the_epoch_before() {
    run_scenario(async |scenario| {
        let (cluster, tail) = (&scenario.client.cluster, ServerId(scenario.tail as u16));
        let is_current = || {
            scenario
                .world
                .log
                .lock()
                .map
                .chain(scenario.key.chain())
                .unwrap()
                .current
                .contains(&tail)
        };
        scenario.world.crash(scenario.tail);
        cluster.map_where(|map| !map.is_up(tail)).await;
        scenario.disk(scenario.head).contents.lock().stalled = true;
        let rejoin = async {
            sleep(Duration::from_millis(50)).await;
            scenario.world.restart(scenario.tail);
            cluster.map_where(|map| map.is_up(tail)).await;
            sleep(Duration::from_secs(2)).await;
            assert!(!is_current());
            scenario.disk(scenario.head).contents.lock().stalled = false;
            cluster.map_where(|map| map.is_healthy()).await;
        };
        let (written, ()) = futures::join!(scenario.write(scenario.key, 0), rejoin);
        assert!(written.is_ok() && is_current() && scenario.copy_on(scenario.tail).is_some());
    });
}

#[test]
fn a_member_that_cannot_settle_one_block_still_deletes_those_that_it_heads() {
    run_scenario(async |scenario| {
        let (second, map) = (scenario.file.keys().nth(1).unwrap(), scenario.client.cluster.map());
        let server = map.chain(second.chain()).unwrap().current[0];
        assert_eq!(usize::from(server.0), scenario.tail);
        for key in [second, scenario.key] {
            scenario.write(key, 0).await.unwrap();
        }
        scenario.unsettle_tail().await;
        let call = Reclaim { epoch: map.epoch, chores: vec![scenario.delete()] };
        let _ = scenario.client.cluster.network().call(server, &call).await;
        assert!(!scenario.disk(scenario.tail).contents.lock().blocks.contains_key(&second));
    });
}

/// As when the snapshot is from the last moment before the crash, so that no count tells of it.
#[test]
fn a_disk_that_is_put_back_unnoticed_takes_the_newer_copy_of_its_mirror() {
    run_scenario(async |scenario| {
        let (world, cluster) = (scenario.world, &scenario.client.cluster);
        scenario.write(scenario.key, 0).await.unwrap();
        let earlier = scenario.copy_on(scenario.head).unwrap();
        scenario.finish(scenario.truncate_to(0, 1)).await;
        let servers = world.server_ids().count();
        (0..servers).for_each(|host| world.crash(host));
        scenario.disk(scenario.head).contents.lock().blocks.insert(scenario.key, earlier);
        (0..servers).filter(|&host| host != scenario.tail).for_each(|host| world.restart(host));
        let alone = [ServerId(scenario.head as u16)];
        cluster.map_where(|map| map.chain(scenario.key.chain()).unwrap().readers() == alone).await;
        world.restart(scenario.tail);
        cluster.map_where(|map| map.is_healthy()).await;
        for host in [scenario.head, scenario.tail] {
            assert_eq!(scenario.copy_on(host).unwrap().state.generation, Generation(1));
        }
    });
}

#[test]
fn a_truncate_that_reached_only_the_tail_is_not_undone_by_the_former_head() {
    run_scenario(async |scenario| {
        let (world, head) = (scenario.world, ServerId(scenario.head as u16));
        scenario.write(scenario.key, 0).await.unwrap();
        let untrimmed = scenario.copy_on(scenario.head).unwrap();
        scenario.finish(scenario.truncate_to(0, 1)).await;
        world.crash(scenario.head);
        scenario.disk(scenario.head).contents.lock().blocks.insert(scenario.key, untrimmed);
        scenario.client.cluster.map_where(|map| !map.is_up(head)).await;
        assert_eq!(scenario.still_current(), Some(head));
        scenario.finish(scenario.truncate_to(0, 1)).await;
        assert_eq!(scenario.still_current(), None);
    });
}

#[test]
fn a_delete_that_reached_only_the_tail_is_not_undone_by_the_former_head() {
    run_scenario(async |scenario| {
        let (world, head) = (scenario.world, ServerId(scenario.head as u16));
        scenario.write(scenario.key, 0).await.unwrap();
        world.crash(scenario.head);
        scenario.disk(scenario.tail).remove(scenario.key).await.unwrap();
        scenario.client.cluster.map_where(|map| !map.is_up(head)).await;
        assert_eq!(scenario.still_current(), Some(head));
        scenario.finish(scenario.delete()).await;
        assert_eq!(scenario.still_current(), None);
    });
}

#[test]
fn a_process_that_is_put_back_with_its_memory_is_brought_up_to_date() {
    run_scenario(async |scenario| {
        if scenario.world.classes.contains(&Class::Depth(1)) {
            // It would hold last copies, and so wait for an administrator.
            return;
        }
        let disk = scenario.disk(scenario.head);
        scenario.write(scenario.key, 0).await.unwrap();
        let earlier = (scenario.copy_on(scenario.head).unwrap(), disk.contents.lock().count);
        scenario.finish(scenario.truncate_to(0, 1)).await;
        sleep(Duration::from_secs(1)).await;
        disk.contents.lock().blocks.insert(scenario.key, earlier.0);
        disk.contents.lock().count = earlier.1;
        sleep(Duration::from_secs(10)).await;
        assert_eq!(scenario.copy_on(scenario.head).unwrap().state.generation, Generation(1));
    });
}
