//! The manual's promises about time. Computing takes none here, so these measure time-outs alone.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{scope, sleep};
use std::time::Duration;

use libc::{O_CREAT, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY};
use ringfs_common::cluster::ids::ServerId;
use ringfs_virtual_os::{DiskFaults, Link, change_all_links, now};

use crate::chance::{below, pause};
use crate::cluster::{BLOCK_BYTES, Shape};
use crate::faults::{both_ways, while_cut};
use crate::kernel::{File, Program, Result};
use crate::runner::{Violation, assert_all_pass, check_time, count, violated};
use crate::workload::expect;
use crate::world::World;

const SERVERS: usize = 4;
const MAX_FAILOVER: Duration = millis(600);
/// An election comes first.
const MAX_LEADER_FAILOVER: Duration = millis(1200);
const MAX_HAND_OVER: Duration = millis(300);
/// The leader first has to give up.
const MAX_LOPSIDED_FAILOVER: Duration = millis(2500);
/// The server first has to give up.
const MAX_SLOW_FAILOVER: Duration = millis(5000);

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn timed<T>(call: impl FnOnce() -> T) -> (T, Duration) {
    let began = now();
    (call(), now() - began)
}

fn start(shape: &Shape) -> World {
    World::start(shape, "mirror_depth=2", &[])
}

fn create(program: &Program, path: &str) -> File {
    let file = expect("create", program.open(path, O_CREAT | O_RDWR));
    expect("write", file.write(0, b"first").and_then(|()| file.sync()));
    file
}

/// The longest that a call takes meanwhile. One program writes to every server, and one makes names.
fn longest_call(world: &World, meanwhile: impl FnOnce()) -> Duration {
    let (file, maker) = (create(&world.clients[0].program(), "/data"), world.clients[1].program());
    let write = |_| {
        let mut blocks = 0..world.cluster.servers.len() as u64;
        blocks.try_for_each(|block| file.write(block * BLOCK_BYTES as u64, b"bytes"))?;
        file.sync()
    };
    let make = |round: usize| maker.make_directory(&format!("/{round}")).map(drop);
    let calls: [&(dyn Fn(usize) -> Result<()> + Sync); 2] = [&write, &make];
    let is_over = &AtomicBool::new(false);
    scope(|scope| {
        let programs = calls.map(|call| {
            scope.spawn(move || {
                let rounds = (0..).take_while(|_| !is_over.load(Ordering::Relaxed));
                let times = rounds
                    .map(|round| (timed(|| expect("a call", call(round))).1, pause(20..80)).0);
                times.max().unwrap()
            })
        });
        pause(300..600);
        meanwhile();
        is_over.store(true, Ordering::Relaxed);
        programs.map(|program| program.join().unwrap()).into_iter().max().unwrap()
    })
}

#[test]
fn a_server_that_fails_costs_a_short_pause() {
    const CASES: [[&str; 2]; 4] = [
        ["ms for a leader killed", "ms for another killed"],
        ["ms for a leader frozen", "ms for another frozen"],
        ["ms for a leader cut off", "ms for another cut off"],
        ["ms for a leader stopped", "ms for another stopped"],
    ];
    assert_all_pass(8, |seed| {
        let (way, is_other) = (seed as usize / 2 % CASES.len(), seed as usize % 2);
        let world = start(&Shape::of(SERVERS));
        let leader = world.cluster.leader().unwrap();
        let server =
            &world.cluster.servers[(leader + is_other * (1 + below(SERVERS - 1))) % SERVERS];
        let limit = match (way, is_other) {
            (3, _) => MAX_HAND_OVER,
            (_, 0) => MAX_LEADER_FAILOVER,
            _ => MAX_FAILOVER,
        };
        let outlast = || sleep(limit + millis(200));
        let longest = longest_call(&world, || {
            match way {
                0 => server.kill(),
                1 => server.process().unwrap().set_frozen(true),
                2 => return while_cut(&both_ways(server.machine, world.machines()), outlast),
                _ => server.terminate(),
            }
            outlast();
        });
        let case = CASES[way][is_other];
        count(case, longest.as_millis() as u64);
        check_time(case, longest, Duration::ZERO..limit);
    });
}

#[test]
fn a_leader_that_reaches_one_server_only_is_replaced() {
    assert_all_pass(2, |seed| {
        let world = start(&Shape::of(4 + seed as usize % 2));
        let (leader, servers) = (world.cluster.leader().unwrap(), &world.cluster.servers);
        let kept = (leader + 1 + below(servers.len() - 1)) % servers.len();
        let others =
            (0..servers.len()).filter(|&other| other != kept).map(|other| servers[other].machine);
        let links = both_ways(servers[leader].machine, others);
        let longest = longest_call(&world, || {
            while_cut(&links, || sleep(MAX_LOPSIDED_FAILOVER + millis(500)))
        });
        count("ms", longest.as_millis() as u64);
        check_time("a call", longest, Duration::ZERO..MAX_LOPSIDED_FAILOVER);
    });
}

#[test]
fn a_leader_does_not_hand_over_to_a_voter_that_cannot_be_elected() {
    assert_all_pass(1, |_| {
        let world = start(&Shape::of(7));
        let (status, _) = world.cluster.snapshot().unwrap();
        let machine = |server: ServerId| world.cluster.servers[usize::from(server.0)].machine;
        let others = status.voters.iter().filter(|&&voter| voter != status.leader);
        let others: Vec<_> = others.copied().map(machine).collect();
        let spares = (0..7).map(ServerId).filter(|server| !status.voters.contains(server));
        // The first reaches both spares and the leader, and so most servers but few voters.
        let mut links = both_ways(others[0], [others[1]]);
        links.extend(
            spares.flat_map(|it| both_ways(machine(it), [machine(status.leader), others[1]])),
        );
        others[2..].iter().for_each(|voter| voter.cut_power());
        while_cut(&links, || {
            sleep(millis(2000));
            let program = world.clients[0].program();
            for round in 0..50 {
                let make = || expect("mkdir", program.make_directory(&format!("/{round}")));
                check_time("a call", timed(make).1, Duration::ZERO..millis(200));
                sleep(millis(100));
            }
        });
    });
}

#[test]
fn a_server_too_far_away_for_a_lease_is_failed_over_until_it_is_near_again() {
    assert_all_pass(1, |_| {
        let world = start(&Shape::of(SERVERS));
        let far = world.cluster.servers[(world.cluster.leader().unwrap() + 1) % SERVERS].machine;
        let set_delay = |delay| {
            for (from, to) in both_ways(far, world.machines()) {
                from.change_link(to, |link| link.delay = delay);
            }
        };
        let longest = longest_call(&world, || {
            set_delay(millis(180));
            sleep(2 * MAX_SLOW_FAILOVER);
            set_delay(Link::default().delay);
        });
        count("ms", longest.as_millis() as u64);
        check_time("a call", longest, Duration::ZERO..MAX_SLOW_FAILOVER);
        world.cluster.wait_until_healthy();
    });
}

#[test]
fn slow_disks_and_links_elect_a_leader_and_keep_it() {
    assert_all_pass(3, |seed| {
        let (flush, link) = [(220, 0), (1, 20), (400, 20)][seed as usize % 3];
        change_all_links(|each| each.delay += millis(link));
        let disk =
            DiskFaults { flush_time: millis(flush)..millis(flush + 5), ..DiskFaults::default() };
        let world = start(&Shape { disk, ..Shape::of(3) });
        let state = || world.cluster.snapshot().map(|(status, map)| (status.leader, map.epoch));
        let before = state();
        longest_call(&world, || sleep(millis(5000)));
        if before.is_none() || state() != before {
            violated(Violation::NeedlessFailover, format_args!("from {before:?} to {:?}", state()));
        }
        let longest = longest_call_of_a_new_leader(&world, before.unwrap().0.0.into());
        count("ms", longest.as_millis() as u64);
        check_time(
            "a failover",
            longest,
            Duration::ZERO..MAX_LEADER_FAILOVER + millis(20 * (flush + link)),
        );
    });
}

#[test]
fn voters_that_stand_at_once_do_not_split_the_vote() {
    assert_all_pass(2, |seed| {
        // The second stands before it can have heard of the first.
        change_all_links(|each| each.delay += millis(50));
        let world = start(&Shape::of(3 + seed as usize % 2));
        pause(1000..2000);
        let before = world.cluster.term().unwrap();
        world.cluster.servers[world.cluster.leader().unwrap()].kill();
        create(&world.clients[0].program(), "/after");
        let after = world.cluster.term().unwrap();
        if after.0 != before.0 + 1 {
            violated(Violation::NeedlessFailover, format_args!("from term {before} to {after}"));
        }
    });
}

fn longest_call_of_a_new_leader(world: &World, leader: usize) -> Duration {
    world.cluster.servers[leader].kill();
    timed(|| create(&world.clients[0].program(), "/after")).1
}

#[test]
fn losing_the_leader_with_a_mount_delays_no_other_overwrite() {
    assert_all_pass(1, |_| {
        let world = start(&Shape::of(SERVERS));
        let program = world.clients[0].program();
        drop(create(&program, "/mine"));
        let _theirs = create(&world.clients[1].program(), "/theirs");
        // By then the log says which files each mount may write.
        pause(2500..3500);
        world.cluster.servers[world.cluster.leader().unwrap()].machine.cut_power();
        world.clients[1].kill();
        let (_, took) = timed(|| expect("overwrite", program.open("/mine", O_WRONLY | O_TRUNC)));
        count("ms", took.as_millis() as u64);
        check_time("an overwrite", took, Duration::ZERO..2 * MAX_LEADER_FAILOVER);
    });
}

#[test]
fn open_descriptors_and_attributes_follow_within_a_second() {
    assert_all_pass(1, |_| {
        let world = start(&Shape::of(3));
        let (writer, reader) = (world.clients[0].program(), world.clients[1].program());
        let (written, grown) = (create(&writer, "/read"), create(&writer, "/looked-at"));
        let read = expect("open", reader.open("/read", O_RDONLY));
        for round in 1..6 {
            let sees = |what| match what {
                "a descriptor" => expect("read", read.read(0, 5)) == [round; 5],
                _ => expect("stat", reader.size_of("/looked-at")) == 5 + u64::from(round),
            };
            for what in ["a descriptor", "stat"] {
                assert!(!sees(what));
                pause(0..500);
                let (file, offset) = if what == "stat" { (&grown, round) } else { (&written, 0) };
                expect("write", file.write(offset.into(), &[round; 5]).and_then(|()| file.sync()));
                let began = now();
                while !sees(what) {
                    sleep(millis(5));
                    check_time(what, now() - began, Duration::ZERO..millis(1000));
                }
            }
        }
    });
}

#[test]
fn a_signal_or_the_time_out_ends_a_wait() {
    assert_all_pass(1, |_| {
        let world = World::start(&Shape::of(3), "timeout=5", &[]);
        let open = || {
            let program = world.clients[0].program();
            (expect("open", program.open("/locked", O_RDONLY)), program)
        };
        let held = create(&world.clients[1].program(), "/locked");
        expect("lock", held.lock(libc::F_WRLCK));
        let (lock, read) =
            (|file: &File| file.lock(libc::F_RDLCK), |file: &File| file.read(0, 5).map(drop));
        for _ in 0..10 {
            let (errno, _, since_signal) = interrupt(open(), libc::SIGUSR1, lock);
            assert_eq!(errno, libc::EINTR);
            check_time("a signal in a lock", since_signal, Duration::ZERO..millis(100));
        }
        let [handled, routine, fatal] = [open(), open(), open()];
        world.cluster.servers.iter().for_each(|server| server.kill());
        for (opened, signal, expected, limit) in
            [(handled, libc::SIGUSR1, libc::EINTR, 3000), (routine, libc::SIGCHLD, libc::EIO, 5000)]
        {
            let (errno, took, _) = interrupt(opened, signal, read);
            assert_eq!(errno, expected);
            // The mount's clock may be 4% off.
            check_time(
                ("signal", signal),
                took,
                millis(limit * 96 / 100)..millis(limit * 105 / 100 + 100),
            );
        }
        let (errno, _, since_signal) = interrupt(fatal, libc::SIGKILL, read);
        assert_eq!(errno, libc::EINTR);
        check_time("SIGKILL", since_signal, Duration::ZERO..millis(100));
    });
}

/// The call's error, and the time from its start and from the signal.
fn interrupt(
    (file, program): (File, Program),
    signal: i32,
    call: fn(&File) -> Result<()>,
) -> (i32, Duration, Duration) {
    scope(|scope| {
        let waiting = scope.spawn(|| timed(|| call(&file).unwrap_err()));
        let (_, before) = timed(|| pause(200..400));
        program.signal(signal);
        let (errno, took) = waiting.join().unwrap();
        (errno, took, took - before)
    })
}

#[test]
fn a_dead_clients_lock_is_released_when_its_lease_ends() {
    assert_all_pass(1, |_| {
        let world = start(&Shape::of(3));
        let held = create(&world.clients[1].program(), "/locked");
        let wanted = expect("open", world.clients[0].program().open("/locked", O_RDWR));
        expect("lock", held.lock(libc::F_WRLCK));
        pause(0..1000);
        world.clients[1].kill();
        let (_, took) = timed(|| expect("lock", wanted.lock(libc::F_WRLCK)));
        check_time("the lock", took, millis(11_000)..millis(13_200));
    });
}
