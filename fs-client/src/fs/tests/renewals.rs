//! What files that are only held open cost.

use super::*;

/// Returns one handle, and how many files each renewal names in the seconds after all are listed.
async fn hold_open(leader: &Leader, fs: &Arc<Filesystem>, files: usize) -> (HandleId, Vec<usize>) {
    let (ino, handle) = create(fs, Ino::ROOT, libc::O_WRONLY).await;
    let attr = leader.script.lock().attrs[&ino].clone();
    for ino in (1..files as u64).map(|number| Ino((1 << 40) + number)) {
        leader.script.lock().attrs.insert(ino, Attr { ino, ..attr.clone() });
        fs.metadata.refresh(ino).await.unwrap();
        open(fs, ino, libc::O_RDONLY).await;
    }
    sleep(Duration::from_secs(1)).await;
    leader.script.lock().listed.clear();
    sleep(Duration::from_secs(4)).await;
    (handle, std::mem::take(&mut leader.script.lock().listed))
}

#[tokio::test(start_paused = true)]
async fn idle_files_are_neither_listed_again_nor_cleaned_up() {
    let (leader, fs) = connect().await;
    let (handle, listed) = hold_open(&leader, &fs, 5000).await;
    assert_eq!(listed.iter().max(), Some(&0));
    write(&fs, handle, Some(0)).await;
    assert_eq!(fs.handles.used(), 1);
    fs.release(handle).await;
    sleep(Duration::from_secs(1)).await;
    assert_eq!(leader.script.lock().listed.iter().sum::<usize>(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_leader_of_protocol_1_gets_the_whole_list() {
    let (leader, fs) = connect().await;
    leader.script.lock().is_protocol_1 = true;
    let (_, listed) = hold_open(&leader, &fs, 10).await;
    assert_eq!(listed.iter().min(), Some(&10));
}
