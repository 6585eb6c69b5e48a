//! A directory that another client keeps asking for.

use super::*;

/// Makes a file after each pause, and has the lease recalled whenever it is held. Returns how many
/// times it was.
async fn turns(files: usize, pause: Duration) -> usize {
    let (leader, fs) = connect().await;
    let directory = make_directory(&fs, "d").await;
    let acquired = || count(&leader, |operation| matches!(operation, Operation::Acquire { .. }));
    let mut recalled = 0;
    for number in 0..files {
        let place = (directory, number.to_string().as_bytes().into());
        fs.get_attr(CALLER, directory).await.unwrap();
        assert_eq!(fs.lookup(place.clone()).await.err(), Some(FsError::NotFound.into()));
        fs.create_inode(place, create_params(Kind::File)).await.unwrap();
        leader.recall(Item::Name(directory, b"theirs"[..].into()));
        if std::mem::replace(&mut recalled, acquired()) < recalled {
            leader.recall_exclusive(directory);
        }
        sleep(pause).await;
    }
    recalled
}

#[tokio::test(start_paused = true)]
async fn a_busy_mount_gives_the_lease_back_after_each_turn_and_asks_for_it_again() {
    // Two seconds of work, in turns of 50 ms.
    let turns = turns(2000, Duration::from_millis(1)).await;
    assert!((30..=50).contains(&turns), "{turns}");
}

#[tokio::test(start_paused = true)]
async fn turns_that_do_not_pay_become_rare() {
    let turns = turns(1000, Duration::from_millis(20)).await;
    assert!((2..=30).contains(&turns), "{turns}");
}

#[tokio::test(start_paused = true)]
async fn the_idle_leases_go_back_with_one_that_is_recalled() {
    let (leader, fs) = connect().await;
    let (_, recalled) = (make_directory(&fs, "idle").await, make_directory(&fs, "read").await);
    sleep(10 * MOMENT).await;
    let busy = make_directory(&fs, "busy").await;
    leader.recall_exclusive(recalled);
    sleep(MOMENT).await;
    assert_eq!(count(&leader, |operation| matches!(operation, Operation::Release { .. })), 2);
    assert!(!leader.script.lock().applied.contains(&Operation::Release { ino: busy }));
}
