//! One accident after another, each put right by an operator who only does what `status` says.
//! Every accident leaves a good copy of each block somewhere, so no synced byte may be lost.
//!
//! `RINGFS_ACCIDENT_SEED` chooses other accidents, and `RINGFS_ACCIDENT_ROUNDS` repeats them.

mod accident;
mod files;
mod operator;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use ringfs_harness::{Cluster, Setup};

use self::files::Files;
use self::operator::Operator;

const SERVERS: usize = 5;

#[test]
fn nothing_is_lost_while_one_good_copy_exists() {
    let setting = |name| std::env::var(name).map_or(1, |text| text.parse().unwrap());
    let mut rng = SmallRng::seed_from_u64(setting("RINGFS_ACCIDENT_SEED"));
    let init = &["--block-size", "64KiB"];
    let cluster = Cluster::start_with(Setup { servers: SERVERS, init, ..Setup::default() });
    let (mut files, mut operator) = (Files::default(), Operator::new(&cluster));
    files.change(&cluster, &mut rng);
    for _ in 0..setting("RINGFS_ACCIDENT_ROUNDS") {
        let mut accidents = accident::ALL;
        accidents.shuffle(&mut rng);
        for accident in accidents {
            accident.happen(&mut operator, &mut files, &mut rng);
            operator.follow_status(&mut rng);
            files.check(&cluster);
            files.change(&cluster, &mut rng);
        }
    }
    // It compares all copies, so none is stale behind the one that was read.
    let (is_clean, report) = cluster.scrub(&["--wait"]);
    assert!(is_clean && report["copies_replaced"] == 0, "{report}");
    files.check(&cluster);
}
