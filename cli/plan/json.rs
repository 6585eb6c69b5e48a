//! The report for programs.

use ringfs_common::admin::reliability::{Estimate, MIN_OBSERVATIONS, Probability};
use serde_json::{Value, json};

use super::{Report, text};

/// The main depth's figures are at the top level, and every depth's are under `depths`.
pub fn describe(report: &Report) -> Value {
    let columns = report.estimates.iter().zip(&report.subject.shapes);
    let depths: Vec<_> = columns.map(|(estimate, &(_, bytes))| figures(estimate, bytes)).collect();
    let mut json = depths[report.main_column()].clone();
    json["depths"] = depths.into();
    json["node_reliability"] = report.up.value().into();
    if let Some([mttf, mttr]) = report.sources {
        json["mttf_hours"] = report.rates.mttf_hours().into();
        json["mttf_source"] = json!(mttf);
        json["mttr_hours"] = report.rates.mttr_hours().into();
        json["mttr_source"] = json!(mttr);
    }
    if let Some(running) = report.subject.running {
        let seen = running.seen;
        json["observed"] = json!(seen);
        json["observed"]["enough"] = (seen.failures.min(seen.repairs) >= MIN_OBSERVATIONS).into();
    }
    if let Some((target, advice)) = &report.advice {
        let mut best = figures(&advice.estimate, None);
        best["met"] = advice.is_met.into();
        best["target_availability"] = target.value().into();
        best["ring_size"] = json!(advice.ring_size);
        best["commands"] = json!(text::commands(report, advice));
        json["advice"] = best;
    }
    json
}

fn figures(estimate: &Estimate, usable_bytes: Option<u64>) -> Value {
    let shape = &estimate.shape;
    let mut json = json!({
        "servers": shape.servers(),
        "rings": shape.rings(),
        "mirror_depth": shape.depth(),
        "witnesses": shape.witnesses(),
        "voters": shape.voters(),
        "usable_fraction": 1.0 / shape.depth() as f64,
        "usable_servers": shape.usable_servers(),
        "usable_bytes": usable_bytes,
        "survives_always": shape.always_survives(),
        "survives_at_best": shape.survives_at_best(),
        "serves_through_always": shape.always_serves_through(),
    });
    let mut add = |name: &str, probability: Probability| {
        json[name] = probability.value().into();
        json[format!("{name}_nines")] = rounded(probability.nines()).into();
    };
    add("reliability", estimate.reliability);
    if let Some(model) = estimate.over_time {
        add("availability", model.availability);
        add("availability_with_quorum", model.with_quorum);
        json["mttdl_hours"] = rounded(model.mttdl_hours.value()).into();
        json["mttdl_hours_log10"] = rounded(model.mttdl_hours.log10()).into();
    }
    json
}

/// To twelve digits: working with logarithms leaves noise in the rest.
fn rounded(value: f64) -> f64 {
    format!("{value:.11e}").parse().unwrap_or(value)
}
