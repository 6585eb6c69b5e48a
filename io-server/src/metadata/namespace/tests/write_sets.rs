//! A write set keeps every file that the leader had not seen when it narrowed the set.

use super::*;

impl Bench {
    fn narrow(&mut self, since: Option<u64>) {
        let narrowing = Narrowing { session: ME, since, open: InoRanges::default() };
        self.commit_as_leader(LeaderCommand::NarrowWriteSets(vec![narrowing]));
    }

    fn since(&self) -> Option<u64> {
        self.namespace.write_set(ME).unwrap().map(|set| set.since)
    }

    fn may_write(&self, ino: Ino) -> bool {
        self.namespace.write_set(ME).unwrap().is_none_or(|set| set.contains(ino))
    }
}

#[test]
fn a_narrowing_drops_only_what_its_leader_saw_closed() {
    let mut bench = Bench::at_latest_level();
    let opened = bench.file(ROOT, "opened").ino;
    bench.narrow(None);
    assert!(bench.may_write(opened));
    bench.narrow(bench.since());
    assert!(!bench.may_write(opened));

    let seen = bench.since();
    bench.commit_as_leader(LeaderCommand::AddToWriteSet(ME, opened));
    let made = bench.file(ROOT, "made").ino;
    // The second had timed out, and takes effect late.
    for _ in 0..2 {
        bench.narrow(seen);
        assert!(bench.may_write(opened) && bench.may_write(made));
    }
    let seen = bench.since();
    bench.narrow(seen);
    assert!(!bench.may_write(opened) && !bench.may_write(made));

    // A session that starts again can have any file open.
    let seen = bench.since();
    bench.commit_as_leader(LeaderCommand::Expire(vec![ME]));
    bench.narrow(seen);
    assert_eq!(bench.since(), None);
    bench.run_as(ME, Operation::Connect).unwrap();
    bench.narrow(seen);
    assert!(bench.may_write(opened));
}
