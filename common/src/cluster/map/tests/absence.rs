use super::records::State;
use super::*;

impl State {
    fn absent(self, server: u16, chains: &[ChainId]) -> Self {
        let chains = chains.iter().copied().collect();
        self.record(RecordChange::Absent(ServerId(server), Incarnation(1), chains))
    }

    fn give_up(self, server: u16, how: GiveUp) -> Self {
        let (server, chains) = (ServerId(server), vec![(FIRST, how)]);
        self.record(RecordChange::GiveUp { server, chains, takeovers: vec![] })
    }

    fn has_given_up(&self, server: u16) -> bool {
        self.records.has_given_up(&self.map, FIRST, ServerId(server), GiveUp::IfServed)
    }

    fn joining(&self) -> Option<ServerId> {
        self.map.chain(FIRST).unwrap().joining
    }
}

#[test]
fn a_server_leaves_only_the_chains_that_it_is_absent_from_and_joins_once_it_is_back() {
    let state = State::new().absent(0, &[FIRST]);
    assert_eq!((state.map.readers(), state.joining()), (vec![1], None));
    assert_eq!(state.map.chains().filter(|&(id, _)| state.map.is_short(id)).count(), 1);
    assert!(!state.has_given_up(0));

    let state = state.give_up(0, GiveUp::IfServed);
    assert!(state.has_given_up(0));
    let state = state.absent(0, &[]);
    assert_eq!((state.map.readers(), state.joining()), (vec![1], Some(ServerId(0))));
    assert_eq!(state.down(1).map.readers(), [0; 0], "what it gave up cannot take over");
}

#[test]
fn a_last_copy_on_an_absent_disk_is_waited_for() {
    let state = State::new().down(1).write().absent(0, &[FIRST]).up(1, 11).unwrap();
    assert_eq!(state.map.readers(), [0; 0]);
    for how in [GiveUp::IfServed, GiveUp::AcceptLoss] {
        // Accepting the loss needs a server that takes over.
        assert!(!state.clone().give_up(0, how).has_given_up(0));
    }
    assert_eq!(state.absent(0, &[]).map.readers(), [0]);
}

#[test]
fn a_report_of_an_earlier_process_changes_nothing() {
    let (mut state, chains) = (State::new(), [FIRST].into());
    let late = RecordChange::Absent(ServerId(0), Incarnation(0), chains);
    let _ = state.records.change(&state.map, &late);
    assert!(!state.records.is_absent(FIRST, ServerId(0)));
}
