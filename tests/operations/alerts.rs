//! The shipped alert rules, and what the metrics, the logs and `status` say in real outages.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use ringfs_harness::{Cluster, Setup, metric, scrape, succeed, wait_until};
use serde_json::json;

use crate::machine::checkout;

const RULES: &str = "packaging/alerts.yml";

fn promtool(arguments: &[&str]) {
    succeed(Command::new("promtool").current_dir(checkout()).args(arguments));
}

#[test]
fn the_rules_are_valid_and_pass_their_own_tests() {
    promtool(&["check", "rules", "--lint-fatal", RULES]);
    promtool(&["test", "rules", "tests/operations/alerts.test.yml"]);
}

/// Has promtool check which alerts fire, and how often, if the scrapes stay as they are now.
#[track_caller]
fn assert_firing(cluster: &Cluster, live: &[String], dead: &[String], alerts: &[(&str, usize)]) {
    let mut input = Vec::new();
    let mut add = |address: &str, line: &str| {
        let (series, value) = line.rsplit_once(' ').unwrap();
        let (name, labels) = series.split_once('{').unwrap_or((series, "}"));
        let series = format!("{name}{{job=\"ringfs\",instance=\"{address}\",{labels}");
        input.push(json!({ "series": series, "values": format!("{value}+0x70") }));
    };
    for address in live {
        let lines = scrape(address).into_iter().filter(|line| !line.starts_with("ringfs_call_"));
        lines.chain(["up 1".into()]).for_each(|line| add(address, &line));
    }
    dead.iter().for_each(|address| add(address, "up 0"));
    let sample = |(name, count): &_| json!({ "labels": format!("{{alertname=\"{name}\"}}"), "value": count });
    let check = json!({
        "expr": "count by (alertname) (ALERTS{alertstate=\"firing\"})",
        "eval_time": "70m",
        "exp_samples": alerts.iter().map(sample).collect::<Vec<_>>(),
    });
    let test = json!({
        "rule_files": [checkout().join(RULES)],
        "evaluation_interval": "5m",
        "tests": [{ "interval": "1m", "input_series": input, "promql_expr_test": [check] }],
    });
    let path = cluster.sandbox.path().join("scrapes.yml");
    fs::write(&path, test.to_string()).unwrap();
    promtool(&["test", "rules", path.to_str().unwrap()]);
}

/// The rules use only metrics that exist, and the manual has every metric and every alert.
fn assert_documented(address: &str) {
    let [rules, manual] = [RULES, "docs/monitoring.md"]
        .map(|file| fs::read_to_string(checkout().join(file)).unwrap());
    let words = |text: &str, start: &str| -> BTreeSet<String> {
        let words = text.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
        words.filter_map(|word| word.strip_prefix(start)).map(String::from).collect()
    };
    let mut exported = words(&scrape(address).join("\n"), "ringfs_");
    exported.retain(|name| !name.starts_with("call_seconds_"));
    // It has no series while all is well.
    exported.insert("notices".into());
    assert!(words(&rules, "ringfs_").is_subset(&exported), "{exported:?}");
    let alerts = words(&rules, "Ringfs").into_iter().map(|name| format!("Ringfs{name}"));
    for name in exported.into_iter().chain(alerts) {
        assert!(manual.contains(&format!("`{name}`")), "the manual lacks {name}");
    }
}

#[test]
fn real_outages_show_in_metrics_alerts_logs_and_status() {
    let cluster = Cluster::init(Setup { servers: 5, ..Setup::default() });
    for server in 0..5 {
        // TCP, so the same port as the server's is free.
        cluster.set(server, "metrics", &cluster.address(server));
        cluster.start_server(server);
    }
    cluster.wait_healthy();
    let mount = cluster.mount_with(&["-o", &format!("metrics={}", cluster.address(9))]);
    fs::write(mount.join("file"), "text").unwrap();
    let at = |hosts: &[usize]| hosts.iter().map(|&host| cluster.address(host)).collect::<Vec<_>>();
    let until_all = |hosts: &[usize], name: &str, value: f64| {
        let has_it = |address: &String| metric(address, name) == Some(value);
        wait_until(&format!("{name} is {value}"), || at(hosts).iter().all(has_it));
    };
    let everyone = [0, 1, 2, 3, 4, 9];
    cluster.wait_healthy();
    until_all(&everyone, "ringfs_leader{", 1.0);
    until_all(&everyone, "ringfs_server_up", 5.0);
    until_all(&everyone, "ringfs_chains_below_depth", 0.0);
    assert_firing(&cluster, &at(&everyone), &[], &[]);
    assert_documented(&cluster.address(0));

    // First an election. Then the new leader survives, without a majority.
    let first = cluster.leader();
    cluster.kill(&[first]);
    cluster.wait_for_state(first, "down");
    let mut live: Vec<_> = everyone.into_iter().filter(|&host| host != first).collect();
    until_all(&live, "ringfs_server_up", 4.0);
    let alerts = [("RingfsNotScraped", 1), ("RingfsServerDown", 1), ("RingfsTooFewCopies", 1)];
    assert_firing(&cluster, &at(&live), &at(&[first]), &alerts);

    let leader = cluster.leader();
    let mut dead: Vec<_> = live.iter().copied().filter(|&host| host != leader).take(2).collect();
    cluster.kill(&dead);
    live.retain(|host| !dead.contains(host));
    dead.push(first);
    dead.sort();
    let (json, text) = std::thread::scope(|scope| {
        let text = scope.spawn(|| cluster.admin(&["status"]).output().unwrap());
        (cluster.status(), text.join().unwrap())
    });
    until_all(&live, "ringfs_server_up", 2.0);
    until_all(&live, "ringfs_chains_unavailable", 1680.0);
    until_all(&live, "ringfs_leader{", 0.0);
    assert!(at(&live).iter().all(|at| metric(at, "ringfs_map_age_seconds") > Some(3.0)));
    let alerts = [
        ("RingfsDataUnavailable", 1),
        ("RingfsNoLeader", 1),
        ("RingfsNoQuorum", 1),
        ("RingfsNotScraped", 3),
        ("RingfsServerDown", 3),
        ("RingfsTooFewCopies", 1),
    ];
    assert_firing(&cluster, &at(&live), &at(&dead), &alerts);

    assert!(json["healthy"] == false && json["error"].is_string() && json["leader"].is_null());
    assert_eq!(json["voters"].as_array().unwrap().len(), 5, "{json}");
    for server in 0..5 {
        let state = if dead.contains(&server) { "unreachable" } else { "waiting" };
        assert_eq!(json["servers"][server]["state"], state, "{json}");
    }
    assert_eq!(text.status.code(), Some(1));
    let text = String::from_utf8(text.stdout).unwrap();
    let lost: String = dead.iter().map(|server| format!(" --lost s{server}")).collect();
    let advises =
        |s: &usize| text.contains(&format!("recover s{s}.toml --data PATH{lost}` on s{s}"));
    assert!(text.contains("╭─▶") && live.iter().any(advises), "{text}");

    dead.iter().for_each(|&server| cluster.start_server(server));
    cluster.wait_healthy();
    until_all(&everyone, "ringfs_has_quorum", 1.0);
    until_all(&everyone, "ringfs_chains_unavailable", 0.0);
    let logs = [format!("s{}", live[0]), format!("s{}", live[1]), mount.name.clone()];
    let count = |name: &String, text| cluster.sandbox.log(name).matches(text).count();
    wait_until("the return is logged", || logs.iter().all(|log| count(log, "leader again") > 0));
    mount.unmount();
    (0..5).for_each(|server| cluster.terminate(server));
    for log in &logs {
        assert_eq!((count(log, "lost its leader"), count(log, "leader again")), (1, 1), "{log}");
    }
}
