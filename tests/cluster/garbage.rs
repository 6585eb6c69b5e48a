//! No request, however wrong, may bring a server down.

use futures::{StreamExt, stream};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::config::ClientConfig;
use ringfs_common::net::transport::Quic;
use ringfs_common::wire::rpc::{Frame, Network, Role, decode};
use ringfs_common::wire::{Error, Method};
use ringfs_harness::*;

/// Small numbers make plausible lengths, variants, inodes and epochs. The rest are extremes.
fn request(dice: &mut SmallRng) -> Frame {
    let mut head = Vec::new();
    for _ in 0..dice.random_range(0..18) {
        match dice.random_range(0..16) {
            0 => head.extend([255, 255, 255, 255, 255, 255, 255, 255, 255, 1]),
            1 => head.extend([255, 255, 255, 255, 15]),
            2 => head.push(dice.random_range(0..128)),
            _ => head.push(dice.random_range(0..3)),
        }
    }
    Frame { head: head.into(), payload: vec![1; dice.random_range(0..3)].into() }
}

#[test]
fn a_server_outlives_any_request_that_a_client_can_send() {
    let cluster = Cluster::start(1);
    let mount = cluster.mount(1);
    let config = ClientConfig::load(&cluster.config("client")).unwrap();
    let methods: Vec<_> = Method::ALL.iter().filter(|method| method.allows(Role::Client)).collect();
    let mut dice = SmallRng::seed_from_u64(1);
    let requests = (0..40_000).map(|turn| (*methods[turn % methods.len()], request(&mut dice)));

    let understood = tokio::runtime::Runtime::new().unwrap().block_on(async {
        let quic = Quic::dial(&config.credentials, &config.servers).unwrap();
        let send = async |(method, request)| {
            let reply =
                quic.exchange(ServerId(0), method, request).await.expect("the server answers");
            decode::<Result<(), Error>>(&reply.head) != Ok(Err(Error::Malformed))
        };
        stream::iter(requests)
            .map(send)
            .buffer_unordered(200)
            .filter(|&understood| async move { understood })
            .count()
            .await
    });

    assert!(understood > 500, "only {understood} requests got past the decoder");
    std::fs::write(mount.join("after"), "still here").unwrap();
    assert_eq!(std::fs::read_to_string(cluster.mount(1).join("after")).unwrap(), "still here");
}
