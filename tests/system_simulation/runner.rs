//! Runs each seed in a process of its own, and collects what it reports.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::io::Write;
use std::ops::Range;
use std::process::{Command, Stdio};
use std::time::Duration;

use parking_lot::Mutex;
use ringfs_virtual_os as os;

/// Set in the process that runs one seed.
const SEED_VARIABLE: &str = "RINGFS_SIMULATED_SEED";
/// In virtual time. Far more than a run that is not stuck needs.
const DEADLINE: Duration = Duration::from_secs(900);
/// In seconds of CPU time, for a loop that never waits.
const CPU_LIMIT: u64 = 300;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Violation {
    /// A read gave bytes from before an acknowledged write.
    StaleRead,
    /// A read gave bytes that nobody wrote there.
    WrongBytes,
    AppendLost,
    AppendRepeated,
    TwoLockHolders,
    NotLinearizable,
    /// A program got an error that it should not have.
    CallFailed,
    ProcessEnded,
    NoRecovery,
    /// A scrub found damage, or copies that differ.
    CopiesDiffer,
    SpaceNotFreed,
    TooLate,
    TooEarly,
    NeedlessFailover,
    Panic,
    Stuck,
}

static FIGURES: Mutex<BTreeMap<&str, u64>> = Mutex::new(BTreeMap::new());

#[derive(Debug, PartialEq)]
pub struct Outcome {
    pub seed: u64,
    pub violation: Option<String>,
    pub figures: BTreeMap<String, u64>,
}

impl Outcome {
    pub fn shows(&self, violation: Violation) -> bool {
        self.violation.as_ref().is_some_and(|text| text.starts_with(&format!("{violation:?}:")))
    }
}

/// Ends the run.
pub fn violated(violation: Violation, details: impl Display) -> ! {
    let details = details.to_string().replace('\n', " ");
    println!("\nviolation {violation:?}: {details} (at {:.3?})", os::now());
    exit()
}

pub fn count(figure: &'static str, amount: u64) {
    *FIGURES.lock().entry(figure).or_default() += amount;
}

pub fn check_time(what: impl Debug, took: Duration, allowed: Range<Duration>) {
    if !allowed.contains(&took) {
        let violation = if took < allowed.start { Violation::TooEarly } else { Violation::TooLate };
        violated(violation, format_args!("{what:?} took {took:.3?}, not {allowed:?}"));
    }
}

fn exit() -> ! {
    let _ = std::io::stdout().flush();
    // SAFETY: it takes no pointer. Exit handlers would wait for threads that never run again.
    unsafe { libc::_exit(0) }
}

fn be_the_child(seed: u64, scenario: impl FnOnce(u64) + Send + 'static) -> ! {
    let limit = libc::rlimit { rlim_cur: CPU_LIMIT, rlim_max: CPU_LIMIT };
    // SAFETY: the pointer is to a live `rlimit`.
    unsafe { libc::setrlimit(libc::RLIMIT_CPU, &raw const limit) };
    env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("off"))
        .format(|out, record| {
            let (time, machine) = (os::now().as_secs_f64(), os::machine_name().unwrap_or_default());
            writeln!(out, "{time:8.4} {machine:4} {:5} {}", record.level(), record.args())
        })
        .init();
    // As in a release build, where a panic ends the process.
    std::panic::set_hook(Box::new(|panic| {
        let thread = std::thread::current();
        println!(
            "\nviolation {:?}: {:?} in {:?}",
            Violation::Panic,
            panic.to_string(),
            thread.name()
        );
        exit()
    }));
    os::run(seed, move || {
        std::thread::spawn(|| {
            std::thread::sleep(DEADLINE);
            violated(Violation::Stuck, "a call never returned")
        });
        scenario(seed);
        count("seconds", os::now().as_secs());
        FIGURES.lock().iter().for_each(|(figure, value)| println!("\nfigure {value} {figure}"));
        println!("figure {} trace", os::trace() >> 32);
        exit()
    })
}

/// Runs `scenario` for each seed, as the iterator is advanced. A test may call this only once.
pub fn simulate(
    seeds: impl IntoIterator<Item = u64>,
    scenario: impl FnOnce(u64) + Send + 'static,
) -> impl Iterator<Item = Outcome> {
    if let Ok(seed) = std::env::var(SEED_VARIABLE) {
        be_the_child(seed.parse().unwrap(), scenario);
    }
    let test = std::thread::current().name().unwrap().to_owned();
    seeds.into_iter().map(move |seed| {
        let mut child = Command::new("/proc/self/exe");
        child.args([&test, "--exact", "--nocapture"]).env(SEED_VARIABLE, seed.to_string());
        let output = child.stderr(Stdio::inherit()).output().unwrap();
        let text = String::from_utf8_lossy(&output.stdout);
        let after = |prefix| text.lines().filter_map(move |line| line.strip_prefix(prefix));
        let figures = after("figure ").map(|line| line.split_once(' ').unwrap());
        let figures: BTreeMap<_, _> =
            figures.map(|(value, figure)| (figure.to_owned(), value.parse().unwrap())).collect();
        let cut_short = || figures.is_empty().then(|| format!("it ended with {}", output.status));
        Outcome {
            seed,
            violation: after("violation ").next().map(Into::into).or_else(cut_short),
            figures,
        }
    })
}

/// Those of `RINGFS_SEEDS`, or else the first few.
pub fn seeds(usual: u64) -> Range<u64> {
    let Ok(text) = std::env::var("RINGFS_SEEDS") else { return 0..usual };
    let (first, end) = text.split_once("..").expect("RINGFS_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

/// Returns each figure's values, in ascending order.
pub fn assert_all_pass(
    usual_seeds: u64,
    scenario: impl FnOnce(u64) + Send + 'static,
) -> BTreeMap<String, Vec<u64>> {
    let (mut figures, mut failures) = (BTreeMap::<_, Vec<_>>::new(), 0);
    for outcome in simulate(seeds(usual_seeds), scenario) {
        if let Some(violation) = outcome.violation {
            println!("seed {}: {violation}", outcome.seed);
            failures += 1;
        }
        for (figure, value) in outcome.figures.into_iter().filter(|(figure, _)| figure != "trace") {
            figures.entry(figure).or_default().push(value);
        }
    }
    for (figure, values) in &mut figures {
        values.sort();
        let (sum, count) = (values.iter().sum::<u64>(), values.len());
        let [least, median, most] = [0, count / 2, count - 1].map(|rank| values[rank]);
        println!("{figure}: {sum} in {count} seeds; least {least}, median {median}, most {most}");
    }
    assert_eq!(failures, 0, "of {} seeds", seeds(usual_seeds).count());
    figures
}
