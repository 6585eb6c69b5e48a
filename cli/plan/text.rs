//! The report for people.

use ringfs_common::admin::reliability::{
    Advice, Estimate, MAX_ADVISED_DEPTH, MIN_OBSERVATIONS, Magnitude, OverTime, Probability, Shape,
};
use ringfs_common::cluster::placement::MAX_SERVERS;
use ringfs_common::util::units::format_size;

use super::{Report, Source};
use crate::table::columns;

const HOURS_PER_YEAR: f64 = 365.25 * 24.0;
/// Past this, nobody counts the nines, and an `f64` has few digits left for what follows them.
const MAX_NINES_SPELT: f64 = 10.0;
/// The port in suggested commands.
const PORT: u16 = 7400;

pub fn describe(report: &Report) -> String {
    let main = &report.estimates[report.main_column()].shape;
    let mut text = format!("{}\n{}\n\n{}", rings(main), premises(report), table(report));
    for note in notes(report, main) {
        text += &format!("\n{note}\n");
    }
    if let Some((target, advice)) = &report.advice {
        text += &format!("\n{}\n", verdict(report, *target, advice));
    }
    text
}

fn count(number: impl TryInto<u64>, one: &str, many: &str) -> String {
    match number.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {one}"),
        number => format!("{number} {many}"),
    }
}

pub fn rings(shape: &Shape) -> String {
    let mut sizes = shape.rings().to_vec();
    sizes.sort_unstable();
    let alike = |run: &[usize]| format!("{} of {}", count(run.len(), "ring", "rings"), run[0]);
    let rings = match sizes.len() {
        1 => "one ring".into(),
        _ => sizes.chunk_by(usize::eq).map(alike).collect::<Vec<_>>().join(" and "),
    };
    let witnesses = match shape.witnesses() {
        0 => String::new(),
        witnesses => format!(", and {}", count(witnesses, "witness", "witnesses")),
    };
    format!("{} in {rings}{witnesses}", count(shape.servers(), "server", "servers"))
}

fn premises(report: &Report) -> String {
    let up = format!("up with probability {}", digits(report.up));
    let Some([mttf, mttr]) = report.sources else { return format!("Each server is {up}") };
    let time = |hours, source| match source {
        Source::Given => span(Magnitude::new(hours)),
        Source::Observed => span(Magnitude::new(hours)) + " (observed)",
        Source::Assumed => span(Magnitude::new(hours)) + " (assumed)",
    };
    let mttf = time(report.rates.mttf_hours(), mttf);
    format!("Each server: MTTF {mttf}, MTTR {}, {up}", time(report.rates.mttr_hours(), mttr))
}

fn table(report: &Report) -> String {
    let row = |label: &str, cell: &dyn Fn(&Estimate) -> Option<String>| {
        let cells = report.estimates.iter().map(cell);
        [Some(label.to_owned())].into_iter().chain(cells).collect::<Option<Vec<_>>>()
    };
    let number = |label, of: fn(&Shape) -> usize| row(label, &|e| Some(of(&e.shape).to_string()));
    let timed = |label, of: fn(OverTime) -> String| row(label, &|e| e.over_time.map(of));
    let capacity = |estimate: &Estimate| {
        let (shape, bytes) = report.subject.shapes.iter().find(|(s, _)| *s == estimate.shape)?;
        let percent = format!("{:.0}%", 100.0 / shape.depth() as f64);
        Some(bytes.map_or(percent, format_size))
    };
    let rows = [
        number("Mirror depth", Shape::depth),
        row("Usable capacity", &capacity),
        number("Failures survived always", Shape::always_survives),
        number("  with no pause", Shape::always_serves_through),
        number("Failures survived at best", Shape::survives_at_best),
        timed("Mean time to data loss", |model| span(model.mttdl_hours)),
        timed("Availability", |model| chance(model.availability)),
        timed("  with metadata quorum", |model| chance(model.with_quorum)),
        timed("  downtime a year", |model| {
            span(model.with_quorum.complement() * Magnitude::new(HOURS_PER_YEAR))
        }),
        row("Static reliability", &|estimate| Some(chance(estimate.reliability))),
    ];
    columns(rows.into_iter().flatten())
}

fn notes(report: &Report, main: &Shape) -> Vec<String> {
    let mut notes = Vec::new();
    if let Some(seen) = report.subject.running.map(|running| running.seen) {
        notes.push(format!(
            "Observed: {} and {} in {} of server uptime.",
            count(seen.failures, "failure", "failures"),
            count(seen.repairs, "repair", "repairs"),
            span(Magnitude::new(seen.up_seconds as f64 / 3600.0)),
        ));
        if seen.failures.min(seen.repairs) < MIN_OBSERVATIONS {
            notes[0] += &format!(
                "\nThese are too few observations to go by: {MIN_OBSERVATIONS} of each are needed. \
                 Until then, --mttf and --mttr\nreplace the assumed times with your own."
            );
        }
    }
    if main.witnesses_lacking() > 0 {
        notes.push(format!(
            "At depth {}, service can pause in failures that the data survives: {} would fix that.",
            main.depth(),
            count(main.witnesses_lacking(), "more witness", "more witnesses"),
        ));
    }
    if main.servers() + main.witnesses() > MAX_SERVERS {
        notes.push(format!("A real cluster has at most {MAX_SERVERS} servers."));
    }
    notes
}

fn verdict(report: &Report, target: Probability, advice: &Advice) -> String {
    let shape = &advice.estimate.shape;
    let layout = format!("depth {} on {}", shape.depth(), rings(shape));
    let reached = advice.estimate.over_time.map(|model| chance(model.with_quorum));
    let (target, reached) = (digits(target), reached.unwrap_or_default());
    if !advice.is_met {
        let limit = shape.servers().min(MAX_ADVISED_DEPTH);
        return format!(
            "No layout up to depth {limit} meets the target of {target}.\n\
             The nearest is {layout}, at {reached}.\n\
             It takes servers that fail less often or are repaired sooner, or room for more copies."
        );
    }
    let mut text = format!("The target of {target} is met by {layout}, at {reached}.\n");
    if advice.ring_size.is_some() && advice.one_ring_meets {
        text += "One ring would meet it too, and would leave room for greater depths.\n";
    }
    commands(report, advice).iter().fold(text, |text, command| text + "\n    " + command)
}

/// What to run to get the advised layout. Empty if it misses the target, or is too large to make.
pub fn commands(report: &Report, advice: &Advice) -> Vec<String> {
    let shape = &advice.estimate.shape;
    if !advice.is_met || shape.servers() + shape.witnesses() > MAX_SERVERS {
        return Vec::new();
    }
    let hosts = |flag: &str, numbers: std::ops::Range<usize>| -> String {
        numbers.map(|n| format!(" --{flag} {flag}{}={flag}{}:{PORT}", n + 1, n + 1)).collect()
    };
    let rings = advice.ring_size.map(|size| format!(" --ring-size {size}"));
    let depth = shape.depth();
    if report.subject.running.is_none() {
        let servers = hosts("server", 0..shape.servers()) + &hosts("witness", 0..shape.witnesses());
        return vec![
            format!("ringfs init cluster{}{servers}", rings.unwrap_or_default()),
            format!("ringfs mount cluster/client.toml /mnt/ringfs --mirror-depth {depth}"),
        ];
    }
    let now = &report.estimates[0].shape;
    let witnesses = hosts("witness", now.witnesses()..shape.witnesses());
    let mut commands = vec![
        (shape.rings() != now.rings())
            .then(|| format!("ringfs ring reshape{}", rings.unwrap_or(" --one-ring".into()))),
        Some(format!("ringfs depth MOUNTPOINT {depth}")),
    ];
    // Smaller rings can hold the files only once these have the smaller depth.
    if report.estimates.iter().any(|estimate| estimate.shape.depth() > shape.rings()[0]) {
        commands.reverse();
    }
    commands.push((!witnesses.is_empty()).then(|| format!("ringfs ring add{witnesses}")));
    commands.into_iter().flatten().collect()
}

/// With digits past the last nine, so that it never reads as 1.
pub fn digits(probability: Probability) -> String {
    let nines = probability.nines();
    if probability.is_certain() {
        return "1".into();
    }
    if nines > MAX_NINES_SPELT {
        return format!("1 - {}", scientific(probability.complement()));
    }
    let places = (nines as usize + 2).max(6);
    let text = format!("{:.places$}", probability.value());
    text.trim_end_matches('0').trim_end_matches('.').into()
}

fn chance(probability: Probability) -> String {
    if probability.is_certain() {
        return digits(probability);
    }
    // Rounded down, but for the noise in the last digits.
    let nines = (probability.nines() * 10.0 + 1e-9).floor() / 10.0;
    format!("{} ({nines:.1} nines)", digits(probability))
}

fn scientific(number: Magnitude) -> String {
    let exponent = (number.log10() - 0.995f64.log10()).floor();
    format!("{:.1}e{exponent}", 10f64.powf(number.log10() - exponent))
}

/// In the unit that reads best.
pub fn span(hours: Magnitude) -> String {
    let units =
        [("years", HOURS_PER_YEAR), ("days", 24.0), ("hours", 1.0), ("minutes", 1.0 / 60.0)];
    let fitting = units.into_iter().find(|&(_, size)| hours.value() >= 1.999 * size);
    let (unit, size) = fitting.unwrap_or(("seconds", 1.0 / 3600.0));
    let amount = hours / Magnitude::new(size);
    match amount.value() {
        _ if amount == Magnitude::ZERO => format!("0 {unit}"),
        value @ 0.1..100.0 => format!("{} {unit}", format!("{value:.1}").trim_end_matches(".0")),
        value @ 100.0..1e6 => format!("{value:.0} {unit}"),
        _ => format!("{} {unit}", scientific(amount)),
    }
}
