use super::*;
use bytes::Bytes;
use ringfs_common::ids::*;
use ringfs_common::placement::*;
use ringfs_common::wire::block::*;

#[tokio::test]
async fn blocks_survive_a_restart_on_a_real_disk() {
    let folder = tempfile::tempdir().unwrap();
    let key = |n| BlockKey { class: Class::Depth(2), ino: Ino(5), index: BlockIndex(n) };
    let state = BlockState {
        stamp: Stamp { epoch: Epoch(1), counter: 1 },
        generation: Generation(0),
        writers: vec![],
    };
    for round in 0..4 {
        let store = DiskStore::open(folder.path(), StoreSettings::default()).unwrap();
        let payload = |n| Bytes::from(vec![n as u8 + 1; 8192]);
        for n in 0..round {
            assert_eq!(store.read(key(n), 0..9).await.unwrap().unwrap().1, payload(n));
        }
        store
            .write(
                key(round),
                state.clone(),
                &[Run { pages: 0..2, fill: Fill::Data }],
                payload(round),
                Purpose::Growth,
            )
            .await
            .unwrap();
        if round % 2 == 1 {
            store.close().await.unwrap();
        }
    }
}
