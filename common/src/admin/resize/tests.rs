use super::*;
use crate::cluster::ids::{DiskId, Incarnation, ServerId};
use crate::cluster::layout::{Layout, LayoutError, Member};
use crate::cluster::map::{AdminChange, Admission, ClusterMap, MapChange, Refusal, ServerSpec};
use crate::cluster::placement::{BlockSize, Class};
use crate::wire::cluster::{ServerMetrics, Space, Status};

const GIB: u64 = 1 << 30;

fn spec(number: u16) -> ServerSpec {
    let (name, address) = (format!("s{number}"), format!("localhost:{}", 7400 + number));
    ServerSpec { name, address, zone: None, weight: 1, witness: false }
}

fn add(numbers: &[u16], as_group: bool) -> Request {
    let servers = numbers.iter().map(|&number| NewServer::Described(spec(number))).collect();
    Request::Add { servers, as_group }
}

fn remove(names: &[&str]) -> Request {
    Request::Remove(names.iter().map(|&name| name.into()).collect())
}

/// Files at depth 2 fill 1 GiB of each server.
struct Cluster {
    map: ClusterMap,
    status: Status,
}

impl Cluster {
    fn new(servers: u16, ring_size: Option<usize>) -> Self {
        let members: Vec<_> = (0..servers).map(|n| Member::new(ServerId(n), &spec(n))).collect();
        let layout = Layout::design(&members, ring_size).unwrap();
        let map = ClusterMap::new(BlockSize::DEFAULT, (0..servers).map(spec).collect(), layout);
        let space = Space { stored_bytes: GIB, free_bytes: GIB, ..Space::default() };
        let vitals = |id| (id, ServerMetrics { space, ..ServerMetrics::default() });
        let status = Status {
            serving: Vec::new(),
            voters: map.layout.servers().take(5).collect(),
            vitals: map.layout.servers().map(vitals).collect(),
            files: [(Class::Depth(2), 1)].into(),
            epoch: map.epoch,
            leader: ServerId(0),
            refusals: [].into(),
            inodes: 2,
            sessions: 0,
        };
        let mut cluster = Self { map, status };
        (0..servers).for_each(|number| cluster.start(number));
        cluster.change(MapChange::UseClass(Class::Depth(2)));
        cluster
    }

    fn change(&mut self, change: MapChange) {
        self.map = self.map.changed(&change).unwrap();
    }

    fn start(&mut self, number: u16) {
        self.change(MapChange::Admit(Admission {
            server: ServerId(number),
            disk: DiskId(1),
            incarnation: Incarnation(1),
            address: spec(number).address,
            expendable: [].into(),
        }));
    }

    fn kill(&mut self, number: u16) {
        self.change(MapChange::Down(vec![(ServerId(number), Incarnation(1))]));
    }

    fn propose(&self, request: &Request) -> Result<Proposal, ResizeError> {
        Proposal::new(&self.map, &self.status, request)
    }

    fn refusal(&self, request: &Request) -> ResizeError {
        self.propose(request).map(|proposal| proposal.preview).unwrap_err()
    }

    /// Does what the servers would.
    fn settle(&mut self) -> Progress {
        for _ in 0..2 {
            let chains = self.map.chains().map(|(id, chain)| (id, chain.epoch)).collect();
            self.change(MapChange::CaughtUp(chains));
        }
        for id in self.map.servers.clone().into_keys() {
            self.change(MapChange::Release(id, self.map.epoch));
        }
        Progress::of(&self.map, &self.status)
    }
}

#[test]
fn an_addition_can_be_asked_for_again_after_each_step() {
    let mut cluster = Cluster::new(4, None);
    let request = add(&[4, 5], false);
    let first = cluster.propose(&request).unwrap();
    assert_eq!(first.preview.rings_after, [["s0", "s1", "s2", "s3", "s4", "s5"]]);
    assert!((GIB..=2 * GIB).contains(&first.preview.moved_bytes), "{:?}", first.preview);

    for (done, change) in first.preparations.iter().enumerate() {
        cluster.change(MapChange::Admin(change.clone()));
        cluster.change(MapChange::Bridge(first.newcomers[done]));
        let again = cluster.propose(&request).unwrap();
        assert_eq!(again.preparations, first.preparations[done + 1..]);
        assert_eq!(again.set_layout(), first.set_layout());
        assert_eq!(again.preview.moved_bytes, first.preview.moved_bytes);
    }
    [4, 5].into_iter().for_each(|number| cluster.start(number));
    cluster.change(MapChange::Admin(first.set_layout()));
    assert!(cluster.propose(&request).unwrap().changes_nothing());
    assert!(!Progress::of(&cluster.map, &cluster.status).is_done());
    assert!(cluster.settle().is_done() && cluster.map.is_healthy());
}

#[test]
fn a_witness_moves_nothing() {
    let cluster = Cluster::new(2, None);
    let witness = NewServer::Described(ServerSpec { witness: true, ..spec(2) });
    let proposal = cluster.propose(&Request::Add { servers: vec![witness], as_group: false });
    let Proposal { preview, next, .. } = proposal.unwrap();
    assert_eq!(
        (next.layout, preview.moved_bytes, preview.warnings),
        (cluster.map.layout, 0, vec![])
    );
}

#[test]
fn a_dead_server_is_removed_once_its_copies_are_made_again() {
    let mut cluster = Cluster::new(5, None);
    cluster.kill(1);
    cluster.kill(3);
    let proposal = cluster.propose(&remove(&["s1"])).unwrap();
    assert_eq!(proposal.preview.warnings, [Warning::Down { server: "s3".into() }]);
    cluster.change(MapChange::Admin(proposal.set_layout()));
    assert_eq!(cluster.settle().down, [ServerId(3)].into());
    cluster.start(3);
    assert!(cluster.settle().is_done());
    assert_eq!(cluster.propose(&remove(&["s1"])).unwrap().next.layout, cluster.map.layout);
    cluster.change(MapChange::Admin(AdminChange::RemoveServer(ServerId(1))));
    assert!(cluster.map.is_healthy());
}

#[test]
fn unsafe_removals_are_refused() {
    let mut pairs = Cluster::new(6, Some(2));
    let too_small = Refusal::RingTooSmall { depth: 2, smallest_ring: 1 };
    assert_eq!(pairs.refusal(&remove(&["s0"])), too_small.into());
    assert_eq!(pairs.propose(&remove(&["s0", "s1"])).unwrap().next.layout.rings.len(), 2);
    let no_room = pairs.refusal(&remove(&["s0", "s1", "s2", "s3"]));
    assert!(matches!(no_room, ResizeError::NoRoom { free_bytes: GIB, .. }), "{no_room}");
    pairs.kill(0);
    pairs.kill(1);
    assert_eq!(pairs.refusal(&remove(&["s0", "s1"])), ResizeError::LastCopy("s1".into()));

    let mut three = Cluster::new(3, None);
    assert_eq!(three.refusal(&remove(&["s0", "s1", "s2"])), LayoutError::NoServers.into());
    three.kill(0);
    assert_eq!(three.refusal(&remove(&["s1"])), ResizeError::NoMajority);
    let few_voters = Warning::FewVoters { servers: 2, depth: 2, lacking: 1 };
    assert_eq!(three.propose(&remove(&["s0"])).unwrap().preview.warnings, [few_voters]);
}

#[test]
fn a_depth_without_files_does_not_stand_in_the_way() {
    let mut cluster = Cluster::new(4, None);
    cluster.change(MapChange::UseClass(Class::Depth(3)));
    let pairs = Request::Reshape(Rings::OfSize(2));
    assert_eq!(cluster.propose(&pairs).unwrap().preview.moved_bytes, GIB);
    cluster.status.files.insert(Class::Depth(3), 1);
    assert_eq!(
        cluster.refusal(&pairs),
        Refusal::RingTooSmall { depth: 3, smallest_ring: 2 }.into()
    );
}

#[test]
fn mistaken_requests_are_refused() {
    let cluster = Cluster::new(4, None);
    assert_eq!(cluster.refusal(&remove(&["s9"])), ResizeError::Unknown("s9".into()));
    assert_eq!(cluster.refusal(&add(&[4, 4], false)), ResizeError::Repeated("s4".into()));
    assert_eq!(cluster.refusal(&add(&[3, 4], true)), ResizeError::InRing("s3".into()));
    let one = |spec| Request::Add { servers: vec![NewServer::Described(spec)], as_group: false };
    let heavier = one(ServerSpec { weight: 2, ..spec(0) });
    assert_eq!(cluster.refusal(&heavier), ResizeError::Differs("s0".into()));
    let same_address = one(ServerSpec { name: "other".into(), ..spec(0) });
    assert_eq!(cluster.refusal(&same_address), Refusal::DuplicateServer.into());
}

#[test]
fn a_new_weight_or_zone_changes_the_layout() {
    let mut cluster = Cluster::new(4, None);
    let set = |name: &str, weight, zone| Request::Set { name: name.into(), weight, zone };
    let heavier = cluster.propose(&set("s0", Some(2), None)).unwrap();
    assert!(heavier.preview.servers[0].share_after > 0.28, "{:?}", heavier.preview);

    let rack = || Some(Some("rack".to_owned()));
    let first = cluster.propose(&set("s0", None, rack())).unwrap();
    assert_eq!(first.next.layout, cluster.map.layout);
    cluster.change(MapChange::Admin(first.preparations[0].clone()));
    let second = cluster.propose(&set("s1", None, rack())).unwrap();
    assert_ne!(second.next.layout.rings, cluster.map.layout.rings);
    assert_eq!(second.preview.warnings, []);
}
