//! `ringfs plan`, as a user runs it.

use std::process::{Command, Output};

use serde_json::{Value, json};

fn ringfs() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ringfs"));
    command.env_remove("RINGFS_CLUSTER");
    command
}

fn run(args: &str) -> Output {
    ringfs().arg("plan").args(args.split_whitespace()).output().unwrap()
}

fn text(args: &str) -> String {
    let output = run(args);
    assert!(output.status.success(), "{args}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn figures(args: &str) -> Value {
    serde_json::from_str(&text(&format!("{args} --json"))).unwrap()
}

#[track_caller]
fn assert_near(actual: &Value, expected: f64, tolerance: f64) {
    assert!((actual.as_f64().unwrap() - expected).abs() <= tolerance, "{actual} is not {expected}");
}

#[test]
fn json_gives_both_models() {
    let pairs = figures("--servers 8 --mirror-depth 2 --ring-size 2 --mttf 2160h --mttr 4h");
    assert_near(&pairs["mttdl_hours"], 73_715.93, 0.005);
    assert_near(&pairs["availability"], 0.999783, 5e-7);
    assert!(pairs["availability_with_quorum"].as_f64() < pairs["availability"].as_f64());
    assert_eq!([&pairs["survives_always"], &pairs["survives_at_best"]], [1, 4]);

    let ring = figures("--servers 4 --mirror-depth 2 --node-reliability 0.9 --disk-size 1TB");
    assert_near(&ring["reliability"], 0.81 * (2.0 - 0.81), 1e-12);
    assert_eq!(ring["usable_bytes"], 2_000_000_000_000u64);
    assert_eq!(ring["mttdl_hours"], Value::Null);
}

#[test]
fn no_probability_reads_as_one() {
    let args = "--servers 1000 --mirror-depth 5 --node-reliability 0.999999 --mttf 100y --mttr 1m";
    let large = figures(args);
    for name in ["reliability", "availability", "availability_with_quorum"] {
        assert!(large[name].as_f64().unwrap() < 1.0, "{name}");
    }
    assert_near(&large["reliability_nines"], 27.0, 1e-5);
    assert!(text(args).contains("1 - 1.0e-27 (27.0 nines)"));
}

#[test]
fn the_advised_command_makes_the_advised_cluster() {
    let advice = &figures("--servers 8 --target-availability 0.9997")["advice"];
    assert_eq!((&advice["mirror_depth"], &advice["rings"]), (&json!(2), &json!([2, 2, 2, 2])));
    let folder = tempfile::tempdir().unwrap();
    let words = advice["commands"][0].as_str().unwrap().split(' ').skip(1);
    let init = ringfs().args(words).current_dir(&folder).output().unwrap();
    assert!(init.status.success(), "{init:?}");
    let config =
        ringfs_common::config::ServerConfig::load(&folder.path().join("cluster/server8.toml"));
    let layout = config.unwrap().bootstrap_map().unwrap().layout;
    assert_eq!(layout.rings.iter().map(Vec::len).collect::<Vec<_>>(), [2; 4]);
}

#[test]
fn a_target_out_of_reach_is_said_to_be() {
    let args = "--servers 3 --target-availability 0.9999999999";
    assert!(text(args).contains("No layout up to depth 3 meets the target"));
    let advice = &figures(args)["advice"];
    assert_eq!((&advice["met"], &advice["commands"]), (&json!(false), &json!([])));
}

#[test]
fn nonsense_gets_an_error_that_names_it() {
    let cases = [
        ("", "--servers"),
        ("--servers 0", "at least one server"),
        ("--servers 1000000000", "at most 2000"),
        ("--servers 8 --mirror-depth 0", "from 1 to 8"),
        ("--servers 8 --mirror-depth 3 --ring-size 2", "smallest ring has 2"),
        ("--servers 8 --ring-size 9", "ring size of 9"),
        ("--servers 8 --mttf 0h", "above zero"),
        ("--servers 8 --mttr -4h", "not a duration"),
        ("--servers 8 --mttf 2160", "such as 2160h"),
        ("--servers 8 --node-reliability 99", "not a probability"),
        ("--servers 8 --node-reliability NaN", "not a probability"),
        ("--servers 8 --target-availability 1", "below 1"),
        ("--servers 8 --plot /dev/null/plot.svg", "cannot write"),
    ];
    for (args, cause) in cases {
        let output = run(args);
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && message.contains(cause), "{args}: {message}");
    }
}

#[test]
fn the_plot_has_a_falling_curve_for_each_depth() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("plot.svg");
    text(&format!("--servers 40 --mirror-depth 5 --plot {}", path.display()));
    let svg = std::fs::read_to_string(path).unwrap();
    let heights = |line: &str| -> Option<Vec<f64>> {
        let points = line.strip_prefix("<polyline points=\"")?.split('"').next()?;
        points.split(' ').map(|point| point.split_once(',')?.1.parse().ok()).collect()
    };
    let curves: Vec<_> = svg.lines().filter_map(heights).filter(|ys| ys.len() > 2).collect();
    // Reliability, availability, and availability with the quorum.
    assert_eq!(curves.len(), 3 * 5);
    for pair in curves[..5].windows(2) {
        assert!(pair[0].is_sorted() && pair[1].last() < pair[0].last(), "{pair:?}");
    }
}

#[test]
fn the_manual_shows_what_the_command_prints() {
    let manual = include_str!("../docs/reliability.md");
    let examples: Vec<_> = manual.split("$ ringfs plan ").skip(1).collect();
    assert_eq!(examples.len(), 2);
    for example in examples {
        let (args, rest) = example.split_once('\n').unwrap();
        assert_eq!(text(args), rest.split_once("```").unwrap().0);
    }
}
