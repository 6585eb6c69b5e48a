//! Which slots each server is home to. A file takes consecutive slots, so every run of slots
//! should be shared out much as the whole is.

use std::collections::BTreeSet;

use super::smoothing::smoothed;
use crate::cluster::ids::ServerId;

/// Each item as often as its count says, evenly spaced. Equal counts give a plain rotation.
pub(super) fn spread<T: Copy>(counts: &[(T, usize)]) -> Vec<T> {
    let mut places = Vec::new();
    for (rank, &(item, count)) in counts.iter().enumerate() {
        let phase = (rank as f64 + 0.5) / counts.len() as f64;
        places.extend((0..count).map(|turn| ((turn as f64 + phase) / count as f64, item)));
    }
    places.sort_by(|a, b| a.0.total_cmp(&b.0));
    places.into_iter().map(|(_, item)| item).collect()
}

/// How many slots may move, beyond those that must, for the sake of an even spread.
#[derive(Clone, Copy)]
pub(super) enum Extra {
    AsNeeded,
    /// A quarter more. At depth 3, a third more would break growth's bound on moved data.
    Little,
}

pub(super) fn interleaved(slots: &[(ServerId, usize)]) -> Vec<ServerId> {
    let spaced = spread(slots);
    smoothed(spaced.clone(), &spaced, spaced.len())
}

/// Gives each server its count of `slots`, and changes few homes.
pub(super) fn adjusted(
    old: &[ServerId],
    slots: &[(ServerId, usize)],
    extra: Extra,
) -> Vec<ServerId> {
    let held = |server| old.iter().filter(|&&home| home == server).count();
    let due = |server| slots.iter().find(|(id, _)| *id == server).map_or(0, |&(_, count)| count);
    let holders: BTreeSet<_> = old.iter().copied().collect();
    let surplus: Vec<_> =
        holders.into_iter().map(|id| (id, held(id).saturating_sub(due(id)))).collect();
    let lack: Vec<_> = slots.iter().map(|&(id, due)| (id, due.saturating_sub(held(id)))).collect();

    let mut homes = old.to_vec();
    let released = released(old, &surplus);
    for (&slot, taker) in released.iter().zip(spread(&lack)) {
        homes[slot] = taker;
    }
    match extra {
        _ if released.is_empty() => homes,
        Extra::AsNeeded => smoothed(homes, old, old.len()),
        Extra::Little => smoothed(homes, old, released.len() / 4),
    }
}

/// The slots that the givers part with, evenly spaced both for each giver and all together.
fn released(old: &[ServerId], surplus: &[(ServerId, usize)]) -> BTreeSet<usize> {
    let givers = spread(surplus);
    let len = old.len();
    let mut released = BTreeSet::new();
    for (turn, &giver) in givers.iter().enumerate() {
        let ideal = turn * len / givers.len();
        let mut nearest_first =
            (0..len).flat_map(|by| [(ideal + by) % len, (ideal + len - by) % len]);
        let slot = nearest_first.find(|slot| old[*slot] == giver && !released.contains(slot));
        released.insert(slot.expect("a surplus is no more than the server holds"));
    }
    released
}
