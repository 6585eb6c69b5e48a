//! The mean time to data loss, from a Markov chain whose state is the number of failed servers.

use super::Rates;
use super::counting::SafeSets;
use super::number::Magnitude;

/// Folds the states into one another from the highest down. Unlike a general linear solver this
/// never subtracts, so it keeps its precision when loss is very rare.
pub(super) fn hours_to_loss(safe: &SafeSets, depth: usize, rates: Rates) -> Magnitude {
    // From the state above: the mean time until it is left downwards or data is lost, and the
    // chance that it is the latter.
    let (mut hours, mut loss) = (Magnitude::ZERO, Magnitude::ZERO);
    for down in (0..safe.counts.len()).rev() {
        let failing = Magnitude::new((safe.servers - down) as f64 / rates.mttf_hours);
        let repairing = Magnitude::new(down as f64 / (depth as f64 * rates.mttr_hours));
        let survives = safe.survives_another(down);
        let rising = failing * survives.yes;
        let losing = failing * survives.no + rising * loss;
        hours = (Magnitude::ONE + rising * hours) / (repairing + losing);
        loss = losing / (repairing + losing);
    }
    hours
}
