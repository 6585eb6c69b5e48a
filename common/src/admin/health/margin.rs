//! How many more servers can fail, counting only what would really survive.

use super::Survey;
use crate::cluster::map::{ClusterMap, Health, Margin};
use crate::wire::cluster::Status;

/// `None` if some data is out of reach already.
pub(super) fn failures_tolerated(
    map: &ClusterMap,
    status: &Status,
    survey: Option<&Survey>,
) -> Option<usize> {
    let mut heard = map.clone();
    for (_, server) in heard.servers.iter_mut().filter(|(id, _)| !status.serving.contains(id)) {
        server.health = Health::Down;
    }
    let has_files = |class| status.files.get(&class).is_some_and(|&files| files > 0);
    let is_empty = !status.files.keys().copied().any(has_files);
    let Margin { mut data, quorum } =
        Margin::of(&heard, &status.voters, |class| is_empty || has_files(class));

    for (key, damaged_on) in survey.map(Survey::damaged_copies).unwrap_or_default() {
        let Some(chain) = map.chain(key.chain()) else { continue };
        let sound =
            chain.readers().iter().filter(|&&id| heard.is_up(id) && !damaged_on.contains(&id));
        data = data.min(sound.count().checked_sub(1));
    }
    let is_lagging = |voter| survey.is_some_and(|survey| survey.is_lagging(voter));
    let lagging = status.voters.iter().filter(|&&id| heard.is_up(id) && is_lagging(id)).count();
    // The leader has just answered, so it has a majority, if only of servers that do not count.
    data.min(Some(quorum.unwrap_or(0).saturating_sub(lagging)))
}
