//! Striping, mirroring and failover, on real servers and real mounts.

use ringfs_harness::*;

#[test]
fn what_one_mount_writes_another_reads() {
    let cluster = Cluster::start(4);
    let (a, b) = (cluster.mount(2), cluster.mount(3));
    let data = random_bytes(1, 20_000_000);
    std::fs::write(a.join("file"), &data).unwrap();
    assert!(std::fs::read(b.join("file")).unwrap() == data);
    assert_eq!(b.blocks("file").len(), 20);
    a.unmount();
}
