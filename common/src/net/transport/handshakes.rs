//! Spaces handshakes out, so that a crowd of new callers does not hold up the calls of the others.
//!
//! Each costs milliseconds of a worker's time. The newest goes first, as its caller is the surest
//! to be still waiting.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::dial::ATTEMPT_SPACING;

/// The first step is about half of the work, so handshakes take half of a sole worker's time.
const PAUSES_PER_STEP: u32 = 3;
/// A step that seems longer has mostly waited for a core.
const MAX_STEP: Duration = Duration::from_millis(5);

pub struct Waiting<T> {
    /// Oldest first, each with its arrival.
    queue: VecDeque<(Instant, T)>,
    next_turn: Instant,
    workers: u32,
}

impl<T> Waiting<T> {
    pub fn new(workers: u32) -> Self {
        Self { queue: VecDeque::new(), next_turn: Instant::now(), workers }
    }

    pub fn push(&mut self, caller: T) {
        self.queue.push_back((Instant::now(), caller));
    }

    /// One whose caller has made a fresh attempt since, if it still wants to.
    pub fn pop_stale(&mut self) -> Option<T> {
        let (arrived, _) = self.queue.front()?;
        (arrived.elapsed() > ATTEMPT_SPACING).then(|| self.queue.pop_front())?.map(|(_, it)| it)
    }

    /// Never returns while none waits.
    pub async fn next(&mut self) -> T {
        if self.next_turn > Instant::now() {
            sleep_until(self.next_turn).await;
        }
        match self.queue.pop_back() {
            Some((_, caller)) => caller,
            None => std::future::pending().await,
        }
    }

    /// A handshake's first step has just taken this long.
    pub fn note_step(&mut self, took: Duration) {
        self.next_turn = Instant::now() + took.min(MAX_STEP) * PAUSES_PER_STEP / self.workers;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_newest_goes_first_after_a_pause_and_the_superseded_never() {
        let (mut waiting, began) = (Waiting::new(1), Instant::now());
        (1..=3).for_each(|caller| waiting.push(caller));
        assert_eq!((waiting.pop_stale(), waiting.next().await), (None, 3));
        waiting.note_step(Duration::from_millis(2));
        assert_eq!((waiting.next().await, began.elapsed()), (2, Duration::from_millis(6)));
        tokio::time::sleep(ATTEMPT_SPACING).await;
        waiting.push(4);
        assert_eq!([waiting.pop_stale(), waiting.pop_stale()], [Some(1), None]);
    }
}
