//! What shared leases spare the leader, and when they end.

use ringfs_common::wire::Method;
use ringfs_common::wire::lease::LEASE_VALIDITY;

use super::*;

const FILE: Ino = Ino(2);

fn place() -> Place {
    (Ino::ROOT, b"file"[..].into())
}

/// Of another client's making.
fn add_file(leader: &Leader, ino: Ino) {
    let script = &mut *leader.script.lock();
    let root = script.attrs[&Ino::ROOT].clone();
    script.attrs.insert(ino, Attr { ino, kind: Kind::File, links: 1, class: Some(CLASS), ..root });
    script.entries.insert(place(), ino);
}

async fn look_up(fs: &Filesystem) -> Result<Ino> {
    Ok(fs.lookup(place()).await?.attr.ino)
}

fn take_calls(leader: &Leader) -> Vec<Method> {
    std::mem::take(&mut leader.script.lock().calls)
}

#[tokio::test(start_paused = true)]
async fn a_name_or_its_absence_is_asked_for_once_until_it_is_recalled() {
    let (leader, fs) = connect().await;
    take_calls(&leader);
    for expected in [Err(FsError::NotFound.into()), Ok(FILE)] {
        for _ in 0..3 {
            assert_eq!(look_up(&fs).await, expected);
            sleep(10 * LEASE_VALIDITY).await;
        }
        assert_eq!(take_calls(&leader), [Method::LookupV2]);
        leader.recall(Item::Name(place().0, place().1));
        sleep(MOMENT).await;
        add_file(&leader, FILE);
    }
}

#[tokio::test(start_paused = true)]
async fn each_symlink_is_read_once_however_often_the_kernel_asks() {
    let (leader, fs) = connect().await;
    take_calls(&leader);
    for ino in [2, 3, 2, 3].map(Ino) {
        assert_eq!(fs.read_link(ino).await, Ok(ino.to_string().into()));
    }
    assert_eq!(take_calls(&leader), [Method::ReadLink; 2]);
}

#[tokio::test(start_paused = true)]
async fn a_recall_is_finished_only_when_the_kernel_has_been_told() {
    let (leader, fs) = connect().await;
    add_file(&leader, FILE);
    assert!(!fs.lookup(place()).await.unwrap().name_ttl.is_zero());
    leader.recall(Item::Name(place().0, place().1));
    sleep(MOMENT).await;
    let script = leader.script.lock();
    assert_eq!((script.finished_recalls, &script.invalidated_names[..]), (1, &[place()][..]));
}

#[tokio::test(start_paused = true)]
async fn an_idle_lease_goes_to_a_writer_as_soon_as_the_kernel_has_given_up_its_names() {
    let (leader, fs) = connect().await;
    add_file(&leader, FILE);
    look_up(&fs).await.unwrap();
    leader.recall(Item::Lease(Ino::ROOT));
    sleep(MOMENT).await;
    assert!(leader.script.lock().invalidated_names.contains(&place()));
    sleep(LEASE_VALIDITY / 2).await;
    assert_eq!(leader.script.lock().released, [Ino::ROOT]);
}

#[tokio::test(start_paused = true)]
async fn a_lease_that_is_in_use_stays() {
    let (leader, fs) = connect().await;
    add_file(&leader, FILE);
    look_up(&fs).await.unwrap();
    take_calls(&leader);
    for _ in 0..500 {
        leader.recall(Item::Lease(Ino::ROOT));
        look_up(&fs).await.unwrap();
        sleep(5 * MOMENT).await;
        look_up(&fs).await.unwrap();
    }
    assert!(take_calls(&leader).len() <= 1);
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_a_recall_has_overtaken_is_not_kept() {
    let (leader, fs) = connect().await;
    add_file(&leader, FILE);
    let gate = leader.read_gate.write().await;
    let (overtaken, ()) = tokio::join!(fs.lookup(place()), async {
        sleep(MOMENT).await;
        leader.recall(Item::Name(place().0, place().1));
        sleep(MOMENT).await;
        add_file(&leader, FILE.next());
        drop(gate);
    });
    assert_eq!(overtaken.unwrap().name_ttl, Duration::ZERO);
    assert_eq!(look_up(&fs).await, Ok(FILE.next()));
}

#[tokio::test(start_paused = true)]
async fn nothing_is_used_or_left_with_the_kernel_past_the_last_renewal() {
    let (leader, fs) = connect().await;
    add_file(&leader, FILE);
    look_up(&fs).await.unwrap();
    leader.script.lock().is_silent = true;
    sleep(LEASE_VALIDITY / 2).await;
    let cached = fs.lookup(place()).await.unwrap();
    assert!(cached.name_ttl.max(cached.attr_ttl) <= LEASE_VALIDITY / 2);
    // The timers of a suspended machine stand still.
    leader.script.lock().slept += LEASE_VALIDITY / 2;
    assert_eq!(look_up(&fs).await, Err(CallError::TimedOut));
}

#[tokio::test(start_paused = true)]
async fn a_synced_overwrite_in_a_sparse_file_is_one_call() {
    let (leader, fs) = connect().await;
    add_file(&leader, FILE);
    {
        let script = &mut *leader.script.lock();
        let attr = script.attrs.get_mut(&FILE).unwrap();
        (attr.size, attr.pages, script.extents) = (1 << 30, 2, vec![0..1, 100..101]);
    }
    look_up(&fs).await.unwrap();
    let handle = open(&fs, FILE, libc::O_RDWR).await;
    let sync_at = async |page: u64| {
        write(&fs, handle, Some(page * 4096)).await;
        fs.sync(handle).await.unwrap();
        take_calls(&leader)
    };
    for _ in 0..8 {
        sync_at(0).await;
    }
    assert_eq!(sync_at(100).await, [Method::WriteBlock]);
    assert_eq!(sync_at(50).await, [Method::WriteBlock, Method::Submit]);
}

#[tokio::test(start_paused = true)]
async fn a_walk_gets_the_next_listings_fetched_ahead_and_each_only_once() {
    let (leader, fs) = connect().await;
    let directories: Vec<_> = (10..30).map(Ino).collect();
    for &ino in &directories {
        let script = &mut *leader.script.lock();
        script.attrs.insert(ino, Attr { ino, ..script.attrs[&Ino::ROOT].clone() });
        script.entries.insert((Ino::ROOT, ino.to_string().as_bytes().into()), ino);
    }
    take_calls(&leader);
    let mut waited = 0;
    for &ino in [Ino::ROOT].iter().chain(&directories) {
        let before = leader.script.lock().calls.len();
        fs.metadata.listing(ino, Default::default()).await.unwrap();
        waited += leader.script.lock().calls.len() - before;
        sleep(MOMENT).await;
    }
    assert_eq!((waited, take_calls(&leader).len()), (4, 21));
}

#[tokio::test(start_paused = true)]
async fn a_file_found_under_two_names_in_one_call_may_have_been_renamed_only_if_it_had_one() {
    for (links, expected) in [(1, Err(CallError::Renamed)), (2, Ok(FILE))] {
        let (leader, fs) = connect().await;
        add_file(&leader, FILE);
        let set_links = |links| leader.script.lock().attrs.get_mut(&FILE).unwrap().links = links;
        set_links(links);
        // The kernel is lent nothing of a directory that another client wants.
        leader.recall(Item::Lease(Ino::ROOT));
        sleep(MOMENT).await;
        assert_eq!(fs.lookup(place()).await.unwrap().name_ttl, Duration::ZERO);
        set_links(1);
        let other = (Ino::ROOT, Name::from(&b"other"[..]));
        leader.script.lock().entries.insert(other.clone(), FILE);
        assert_eq!(fs.lookup(other).await.map(|entry| entry.attr.ino), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_listing_does_not_undo_a_change_that_was_made_while_it_waited() {
    let (leader, fs) = connect().await;
    let directory = make_directory(&fs, "d").await;
    let (ino, _) = create(&fs, directory, libc::O_WRONLY).await;
    let place = (directory, place().1);
    leader.script.lock().entries.insert(place.clone(), ino);
    let gate = leader.gate.write().await;
    let (listing, ()) = tokio::join!(fs.metadata.listing(directory, Default::default()), async {
        sleep(MOMENT).await;
        fs.unlink(place.clone()).await.unwrap();
        drop(gate);
    });
    assert_eq!(listing.unwrap().0.entries.len(), 1);
    assert_eq!(fs.metadata.find(place.0, &place.1).await, Ok(None));
}

#[tokio::test(start_paused = true)]
async fn a_file_is_not_opened_under_its_lease_while_the_leader_removes_it() {
    let (leader, fs) = connect().await;
    add_file(&leader, FILE);
    look_up(&fs).await.unwrap();
    let _gate = leader.gate.write().await;
    let (unlink, open) = (fs.unlink(place()), fs.open(FILE, open_params(libc::O_RDONLY)));
    let stat_and_open = async { fs.get_attr(CALLER, FILE).await.and(open.await) };
    let (_, opened) = tokio::join!(timeout(MOMENT, unlink), timeout(MOMENT, stat_and_open));
    assert!(opened.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_removed_directorys_lease_is_given_back_after_the_batch_that_has_taken_it() {
    let (leader, fs) = connect().await;
    let place = (make_directory(&fs, "d").await, place().1);
    let gate = leader.gate.write().await;
    let made = fs.create_inode(place.clone(), create_params(Kind::Directory)).await.unwrap();
    fs.remove_directory(place).await.unwrap();
    sleep(LEASE_VALIDITY).await;
    leader.script.lock().released.clear();
    drop(gate);
    sleep(LEASE_VALIDITY).await;
    assert_eq!(leader.script.lock().released, [made.attr.ino]);
}

#[tokio::test(start_paused = true)]
async fn a_files_recall_is_finished_only_when_the_leader_has_its_queued_changes() {
    let (leader, fs) = connect().await;
    let (ino, _) = create(&fs, make_directory(&fs, "d").await, libc::O_WRONLY).await;
    let gate = leader.gate.write().await;
    leader.recall(Item::Inode(ino));
    sleep(10 * MOMENT).await;
    assert_eq!(leader.script.lock().finished_recalls, 0);
    drop(gate);
    sleep(10 * MOMENT).await;
    assert_eq!(leader.script.lock().finished_recalls, 1);
}
