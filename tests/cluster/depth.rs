use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use ringfs_harness::*;

fn depth(path: &Path, arguments: &[&str]) -> String {
    succeed(ringfs(["depth"]).arg(path).args(arguments)).trim().to_owned()
}

#[test]
fn a_tree_changes_its_depth_and_hands_it_down() {
    let cluster = Cluster::start(4);
    let (mount, other) = (cluster.mount(1), cluster.mount(2));
    let data = random_bytes(1, 6 << 20);
    fs::create_dir_all(mount.join("tree/inner")).unwrap();
    fs::write(mount.join("tree/inner/old"), &data).unwrap();
    File::options()
        .write(true)
        .open(mount.join("tree/inner/old"))
        .unwrap()
        .set_len(1 << 40)
        .unwrap();
    let modified = || fs::metadata(other.join("tree/inner/old")).unwrap().modified().unwrap();
    let before = modified();

    assert_eq!(depth(&mount.join("tree"), &["3"]), "3");
    fs::write(other.join("tree/inner/new"), "new").unwrap();
    for file in ["tree/inner/old", "tree/inner/new"] {
        assert_eq!(depth(&other.join(file), &[]), "3");
        assert!(
            other
                .blocks(file)
                .iter()
                .all(|block| block["stored_on"].as_array().unwrap().len() == 3)
        );
    }
    assert_eq!(modified(), before);
    wait_until("the old copies are freed", || cluster.total("/blocks") == 7 * 3);
    assert!(fail(ringfs(["depth"]).arg(mount.join("tree")).arg("5")).contains("not possible"));

    cluster.kill(&[0]);
    File::options()
        .write(true)
        .open(other.join("tree/inner/old"))
        .unwrap()
        .set_len(6 << 20)
        .unwrap();
    assert!(fs::read(other.join("tree/inner/old")).unwrap() == data);
}

#[test]
fn writers_and_appenders_do_not_notice_a_change_of_depth() {
    let cluster = Cluster::start(4);
    let (writer, changer) = (cluster.mount(2), cluster.mount(2));
    let load = Load::start(&writer);
    let mut log = File::options().create(true).append(true).open(writer.join("log")).unwrap();
    let mut expected = Vec::new();
    for new in ["3", "1", "2", "3", "2"] {
        load.await_progress();
        expected.extend(random_bytes(expected.len() as u64, 300_000));
        log.write_all(&expected[expected.len() - 300_000..]).unwrap();
        for file in ["log", "records"] {
            assert_eq!(depth(&changer.join(file), &[new]), new);
        }
    }
    log.sync_all().unwrap();
    load.finish().check(&changer);
    assert!(fs::read(changer.join("log")).unwrap() == expected);
}

#[test]
fn blocks_that_an_earlier_change_left_behind_are_not_taken_for_the_files() {
    let cluster = Cluster::start(3);
    let (mount, data) = (cluster.mount(1), random_bytes(1, 6 << 20));
    let file = mount.join("file");
    fs::write(&file, &data).unwrap();
    // A truncate keeps the empty blocks, and no change of depth waits for those.
    File::create(&file).unwrap();
    cluster.terminate(2);
    depth(&file, &["2"]);
    wait_until("the old copies count as freed", || {
        let classes = cluster.status()["classes"].as_array().cloned().unwrap();
        classes.iter().all(|class| class["depth"] == 2 || class["files"] == 0)
    });
    cluster.start_server(2);
    cluster.wait_healthy();
    fs::write(&file, &data).unwrap();
    depth(&file, &["1"]);
    wait_until("the old copies are freed", || cluster.total("/blocks") == 6);
    assert!(fs::read(cluster.mount(1).join("file")).unwrap() == data);
}
