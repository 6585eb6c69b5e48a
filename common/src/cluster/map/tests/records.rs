use super::*;
use crate::cluster::ids::{BlockIndex, ChangeCount, Ino};
use crate::cluster::placement::BlockKey;

/// Server 1's own disk.
const DISK: u64 = 11;
const BLANK: u64 = 99;

#[derive(Clone)]
pub struct State {
    pub map: ClusterMap,
    pub records: CopyRecords,
}

/// The blocks of one file that are in the first chain.
fn keys() -> impl Iterator<Item = BlockKey> {
    let key = |index| BlockKey { class: DEPTH_2, ino: Ino(2), index: BlockIndex(index) };
    (0..).map(key).filter(|key| key.chain() == FIRST)
}

impl State {
    pub fn new() -> Self {
        Self { map: ClusterMap::of_four(), records: CopyRecords::default() }
    }

    fn try_then(mut self, change: MapChange) -> Result<Self, Refusal> {
        self.map = self.records.change_map(&self.map, &change)?;
        Ok(self)
    }

    pub fn record(mut self, change: RecordChange) -> Self {
        self.map = self.records.change(&self.map, &change).unwrap().unwrap_or(self.map);
        self
    }

    pub fn down(self, server: u16) -> Self {
        self.try_then(MapChange::Down(vec![(ServerId(server), Incarnation(1))])).unwrap()
    }

    pub fn up(self, server: u16, disk: u64) -> Result<Self, Refusal> {
        self.try_then(MapChange::Admit(admission(server, disk)))
    }

    fn epoch(&self) -> Epoch {
        self.map.chain(FIRST).unwrap().epoch
    }

    pub fn write(self) -> Self {
        let epoch = self.epoch();
        self.record(RecordChange::Missed(vec![(keys().next().unwrap(), epoch)]))
    }
}

#[test]
fn a_former_member_takes_over_only_if_it_has_missed_nothing() {
    let quiet = State::new().down(0).down(1).up(0, 10).unwrap();
    assert_eq!(quiet.map.readers(), [0]);
    let written = State::new().down(0).write().down(1).up(0, 10).unwrap();
    assert_eq!(written.map.readers(), [0; 0]);
    let missed = &written.records.former_members_of(FIRST)[0].missed;
    assert_eq!(keys().take(50).filter(|&key| missed.contains(key)).count(), 1);
    assert_eq!(State::new().down(0).down(1).up(0, BLANK).unwrap().map.readers(), [0; 0]);
}

#[test]
fn a_blank_disk_needs_no_flag_while_a_former_member_has_everything() {
    let state = State::new().down(0).down(1).up(1, BLANK).unwrap();
    assert_eq!(state.map.readers(), [0; 0]);
    assert!(state.map.chains().all(|(_, chain)| !chain.lost_data));
    assert_eq!(state.clone().up(0, 10).unwrap().map.readers(), [0]);
    // The disk had merely not been mounted.
    assert_eq!(state.down(1).up(1, DISK).unwrap().map.readers(), [1]);

    let refusal = State::new().down(0).write().down(1).up(1, BLANK).err();
    assert_eq!(refusal, Some(Refusal::LastCopy(DEPTH_2)));
}

#[test]
fn a_restored_disk_counts_neither_as_current_nor_as_a_former_member() {
    let restored = |mut state: State| {
        let change = RecordChange::Admit {
            admission: admission(1, DISK),
            is_restored: true,
            takeovers: vec![],
        };
        state.records.change(&state.map, &change).map(|map| State { map: map.unwrap(), ..state })
    };
    assert_eq!(restored(State::new().down(1).down(0)).unwrap().map.readers(), [0; 0]);
    let state = restored(State::new().down(0).down(1)).unwrap();
    assert_eq!(state.map.readers(), [0; 0]);
    assert_eq!(state.records.count(DiskId(DISK)).restores, 1);
    let refusal = restored(State::new().down(0).write().down(1)).err();
    assert_eq!(refusal, Some(Refusal::LastCopy(DEPTH_2)));
}

#[test]
fn only_the_admitted_process_raises_a_disks_count() {
    let count = |process, count| {
        RecordChange::Counted(vec![(
            ServerId(1),
            Incarnation(process),
            DiskCount { restores: 0, changes: ChangeCount(count) },
        )])
    };
    let state = State::new().record(count(1, 5)).record(count(1, 4)).record(count(2, 9));
    assert_eq!(state.records.count(DiskId(DISK)).changes, ChangeCount(5));
}

#[test]
fn a_takeover_counts_only_for_its_own_epoch_and_process() {
    let state = State::new().down(0).write().down(1).up(0, 10).unwrap();
    let takeover = Takeover {
        chain: FIRST,
        epoch: state.epoch(),
        server: ServerId(0),
        incarnation: Incarnation(1),
    };
    let admit = |takeover| RecordChange::Admit {
        admission: admission(1, BLANK),
        is_restored: false,
        takeovers: vec![takeover],
    };
    for stale in [
        Takeover { epoch: Epoch(1), ..takeover },
        Takeover { incarnation: Incarnation(2), ..takeover },
    ] {
        let refusal = state.records.clone().change(&state.map, &admit(stale)).err();
        assert_eq!(refusal, Some(Refusal::LastCopy(DEPTH_2)));
    }
    let state = state.record(admit(takeover));
    assert_eq!(state.map.readers(), [0]);
    assert_eq!(state.map.coverage(DEPTH_2).lost_data, 1);
    assert_eq!(state.records.former_members_of(FIRST), []);
}

#[test]
fn a_chain_that_is_whole_again_keeps_no_former_member() {
    let state = State::new().down(0).try_then(MapChange::Bridge(ServerId(0))).unwrap();
    assert!(!state.records.former_members.is_empty());
    let chains = state.map.chains().map(|(id, chain)| (id, chain.epoch)).collect();
    assert!(state.try_then(MapChange::CaughtUp(chains)).unwrap().records.former_members.is_empty());
}

#[test]
fn a_full_server_joins_only_where_it_is_a_former_member() {
    let joining = |state: &State| state.map.chain(FIRST).unwrap().joining;
    let full = |state: State, id| state.try_then(MapChange::SetFull(ServerId(id), true)).unwrap();
    let down = full(full(State::new(), 1), 2).down(1);
    assert_eq!(joining(&down.clone().up(1, DISK).unwrap()), Some(ServerId(1)));
    assert_eq!(joining(&down.clone().try_then(MapChange::Bridge(ServerId(1))).unwrap()), None);
    let at_level_1 = down.map.changed(&MapChange::Admit(admission(1, DISK))).unwrap();
    assert_eq!(at_level_1.chain(FIRST).unwrap().joining, None);
}
