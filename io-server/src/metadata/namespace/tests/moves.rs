use ringfs_common::cluster::placement::Class;

use super::build::*;
use super::*;

const TO: Class = Class::Depth(2);

fn set_class(bench: &mut Bench, ino: Ino, class: Class) -> FsResult<Attr> {
    let cleared = bench.attr(ino).generation;
    bench.run(Operation::SetFileClass { ino, class, cleared })
}

fn moving_file(bench: &mut Bench) -> (Ino, Move) {
    let ino = bench.file(ROOT, "file").ino;
    set_class(bench, ino, TO).unwrap();
    bench.sweep();
    (ino, bench.namespace.move_of(ino).unwrap().unwrap())
}

fn at_level_2() -> Bench {
    let mut bench = Bench::new();
    bench.commit_as_leader(LeaderCommand::RaiseLevel(Level(2)));
    bench
}

#[test]
fn a_move_is_reversed_once_and_only_after_its_writers_have_stopped() {
    let mut bench = at_level_2();
    let (ino, forth) = moving_file(&mut bench);
    let fenced = set_class(&mut bench, ino, CLASS).unwrap();
    assert_eq!((fenced.class, fenced.former_class, fenced.cutting), (Some(TO), Some(CLASS), true));
    bench.sweep();
    bench.commit_as_leader(LeaderCommand::FinishCopies(vec![(ino, forth)]));
    let reversed = bench.attr(ino);
    assert_eq!((reversed.class, reversed.former_class), (Some(CLASS), Some(TO)));
    assert_eq!(set_class(&mut bench, ino, TO), Err(FsError::Busy(ino)));

    let back = Move { from: TO, to: CLASS, generation: forth.generation.next() };
    bench.commit_as_leader(LeaderCommand::FinishCopies(vec![(ino, back)]));
    bench.sweep();
    assert_eq!(bench.namespace.header().counts.files, [(CLASS, 1)].into());
    assert!(!bench.tags().contains(['w', 'W']));
}

#[test]
fn a_move_that_ends_before_its_reversal_stays_ended() {
    let mut bench = at_level_2();
    let (ino, forth) = moving_file(&mut bench);
    set_class(&mut bench, ino, CLASS).unwrap();
    bench.commit_as_leader(LeaderCommand::FinishCopies(vec![(ino, forth)]));
    bench.sweep();
    assert_eq!(bench.attr(ino).classes().collect::<Vec<_>>(), [TO]);
    assert!(!bench.tags().contains(['w', 'W']));
}

#[test]
fn a_move_that_began_at_level_1_is_not_reversed() {
    let mut bench = Bench::new();
    let (ino, _) = moving_file(&mut bench);
    bench.commit_as_leader(LeaderCommand::RaiseLevel(Level(2)));
    assert_eq!(set_class(&mut bench, ino, CLASS), Err(FsError::Busy(ino)));
}
