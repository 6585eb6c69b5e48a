//! Searches for one order of concurrent calls that explains all their results.

use std::collections::HashSet;
use std::hash::Hash;
use std::time::Duration;

pub trait Step<State> {
    /// The state after this call, if it can have had its result in `state`.
    fn apply(&self, state: &State) -> Option<State>;
}

#[derive(Debug)]
pub struct Timed<S> {
    pub step: S,
    pub began: Duration,
    pub ended: Duration,
    /// It may never have taken effect.
    pub is_uncertain: bool,
}

/// On failure, gives the call that the furthest order could not get past. `calls` are sorted by their
/// beginnings.
pub fn check<State: Clone + Eq + Hash, S: Step<State>>(
    initial: State,
    calls: &[Timed<S>],
) -> Result<(), usize> {
    let mut open = vec![(vec![false; calls.len()], initial)];
    let mut seen: HashSet<_> = open.iter().cloned().collect();
    let mut furthest = 0;
    while let Some((is_placed, state)) = open.pop() {
        let unplaced = || (0..calls.len()).filter(|&index| !is_placed[index]);
        // No call can come after this one has ended.
        let Some(due) = unplaced().min_by_key(|&index| calls[index].ended) else { return Ok(()) };
        if calls[due].ended > calls[furthest].ended {
            furthest = due;
        }
        let applied = unplaced()
            .take_while(|&index| calls[index].began <= calls[due].ended)
            .filter_map(|index| Some((index, calls[index].step.apply(&state)?)));
        let skipped = calls[due].is_uncertain.then(|| (due, state.clone()));
        let mut successors: Vec<_> = applied.chain(skipped).collect();
        // The likeliest is tried first.
        successors.sort_by_key(|&(index, _)| (index == due, std::cmp::Reverse(index)));
        for (index, state) in successors {
            let mut next = (is_placed.clone(), state);
            next.0[index] = true;
            if seen.insert(next.clone()) {
                open.push(next);
            }
        }
    }
    Err(furthest)
}

#[cfg(test)]
mod tests {
    use super::*;

    enum Register {
        Write(u8),
        Read(u8),
    }
    use Register::*;

    impl Step<u8> for Register {
        fn apply(&self, &state: &u8) -> Option<u8> {
            match *self {
                Write(value) => Some(value),
                Read(value) => (value == state).then_some(state),
            }
        }
    }

    fn call(step: Register, began: u64, ended: u64) -> Timed<Register> {
        let [began, ended] = [began, ended].map(Duration::from_secs);
        Timed { step, began, ended, is_uncertain: false }
    }

    #[test]
    fn overlapping_calls_may_swap_and_others_may_not() {
        let write = || call(Write(1), 0, 9);
        assert_eq!(check(0, &[write(), call(Read(0), 1, 2), call(Read(1), 3, 4)]), Ok(()));
        assert_eq!(check(0, &[write(), call(Read(1), 1, 2), call(Read(0), 3, 4)]).ok(), None);
        assert_eq!(check(0, &[write(), call(Read(0), 10, 11)]), Err(1));
    }

    #[test]
    fn an_uncertain_call_happens_in_its_time_or_never() {
        let write = || Timed { is_uncertain: true, ..call(Write(1), 0, 5) };
        assert_eq!(check(0, &[write(), call(Read(0), 6, 7)]), Ok(()));
        assert_eq!(check(0, &[write(), call(Read(1), 6, 7)]), Ok(()));
        assert_eq!(check(0, &[write(), call(Read(0), 6, 7), call(Read(1), 8, 9)]), Err(2));
    }
}
