mod absence;
mod records;

use super::*;

const DEPTH_2: Class = Class::Depth(2);
/// Its home is server 0.
const FIRST: ChainId = ChainId { class: DEPTH_2, slot: crate::cluster::ids::Slot(0) };

fn admission(server: u16, disk: u64) -> Admission {
    Admission {
        server: ServerId(server),
        disk: DiskId(disk),
        incarnation: Incarnation(1),
        address: String::new(),
        expendable: BTreeSet::new(),
    }
}

impl ClusterMap {
    fn of_four() -> Self {
        let spec = |id| ServerSpec {
            name: format!("s{id}"),
            address: String::new(),
            zone: None,
            weight: 1,
            witness: false,
        };
        let layout = Layout::even(vec![(0..4).map(ServerId).collect()]);
        let map = Self::new(BlockSize::DEFAULT, (0..4).map(spec).collect(), layout);
        (0..4).fold(map, Self::up).then(MapChange::UseClass(DEPTH_2))
    }

    fn then(self, change: MapChange) -> Self {
        self.changed(&change).unwrap()
    }

    fn up(self, server: u16) -> Self {
        self.then(MapChange::Admit(admission(server, 10 + u64::from(server))))
    }

    fn down(self, servers: &[u16]) -> Self {
        self.then(MapChange::Down(
            servers.iter().map(|&id| (ServerId(id), Incarnation(1))).collect(),
        ))
    }

    fn caught_up(self) -> Self {
        let chains = self.chains().map(|(id, chain)| (id, chain.epoch)).collect();
        self.then(MapChange::CaughtUp(chains))
    }

    fn readers(&self) -> Vec<u16> {
        self.chain(FIRST).unwrap().readers().iter().map(|id| id.0).collect()
    }
}

#[test]
fn a_chain_waits_for_its_last_current_member() {
    let map = ClusterMap::of_four().down(&[0]);
    assert_eq!(map.readers(), [1]);
    let map = map.down(&[1]).up(0).caught_up();
    assert_eq!(map.readers(), [0; 0]);
    let map = map.up(1);
    assert_eq!(map.readers(), [1]);
    assert_eq!(map.caught_up().readers(), [0, 1]);
}

#[test]
fn members_that_fail_together_resume_with_either() {
    for first in [0, 1] {
        assert_eq!(ClusterMap::of_four().down(&[0, 1]).up(first).readers(), [first]);
    }
}

#[test]
fn a_catch_up_from_an_earlier_epoch_does_not_count() {
    let joining = ClusterMap::of_four().down(&[0]).up(0);
    let report = MapChange::CaughtUp(vec![(FIRST, joining.chain(FIRST).unwrap().epoch)]);
    assert_eq!(joining.down(&[0]).up(0).then(report).readers(), [1]);
}

#[test]
fn a_bridged_server_is_replaced_and_taken_back() {
    let map = ClusterMap::of_four().down(&[0]).then(MapChange::Bridge(ServerId(0))).caught_up();
    assert_eq!(map.readers(), [1, 2]);
    let before = map.epoch;
    let map = map.up(0).caught_up();
    assert_eq!(map.readers(), [0, 1]);
    // The stand-in takes writes until it is known to have stopped serving reads.
    let map = map.then(MapChange::Release(ServerId(2), before));
    assert_eq!(map.chain(FIRST).unwrap().current.len(), 3);
    let release = |server| MapChange::Release(ServerId(server), map.epoch);
    assert!(map.clone().then(release(2)).then(release(1)).is_healthy());
}

#[test]
fn a_blank_disk_never_passes_for_the_last_copy() {
    let map = ClusterMap::of_four().down(&[0]).down(&[1]);
    let blank = admission(1, 2);
    assert_eq!(map.changed(&MapChange::Admit(blank.clone())), Err(Refusal::LastCopy(DEPTH_2)));
    let map = map.then(MapChange::Admit(Admission { expendable: [DEPTH_2].into(), ..blank }));
    assert!(map.chain(FIRST).unwrap().lost_data);

    let map = ClusterMap::of_four().down(&[0, 1]).then(MapChange::Admit(admission(1, 2)));
    assert_eq!(map.readers(), [0; 0]);
    assert_eq!(map.up(0).readers(), [0]);
}

#[test]
fn a_depth_that_no_ring_can_hold_is_refused() {
    for depth in [0, 5] {
        let refusal = ClusterMap::of_four().changed(&MapChange::UseClass(Class::Depth(depth)));
        assert_eq!(refusal, Err(Refusal::BadDepth { depth, smallest_ring: 4 }));
    }
}

#[test]
#[should_panic(expected = "gained a member with no catch-up")]
fn the_invariants_catch_a_member_that_never_joined() {
    let former = ClusterMap::of_four();
    let mut map = former.clone().down(&[0]);
    map.classes.get_mut(&DEPTH_2).unwrap()[0].current.push(ServerId(3));
    map.assert_follows(&former, &Default::default());
}
