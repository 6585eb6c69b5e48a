//! Bounds the writes that have been copied from the kernel, and wait for room in the write buffer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// When the servers take nothing for this long, other calls are not held up with the writes.
const STALL_TIMEOUT: Duration = Duration::from_millis(250);

struct State {
    bytes: usize,
    /// Since when writes have found it full, and none has left.
    full_since: Option<Instant>,
}

pub struct Intake {
    capacity: usize,
    state: Mutex<State>,
    freed: Condvar,
}

/// One write's share. The default is none.
#[derive(Default)]
pub struct IntakePermit(Option<(Arc<Intake>, usize)>);

impl Intake {
    pub fn new(capacity: usize) -> Arc<Self> {
        let state = Mutex::new(State { bytes: 0, full_since: None });
        Arc::new(Self { capacity, state, freed: Condvar::new() })
    }

    /// Blocks its thread, so that further requests wait in the kernel, where they take no copy.
    pub fn admit(self: &Arc<Self>, bytes: usize) -> IntakePermit {
        let mut state = self.state.lock();
        while state.bytes >= self.capacity {
            let deadline = *state.full_since.get_or_insert_with(Instant::now) + STALL_TIMEOUT;
            if Instant::now() >= deadline {
                break;
            }
            self.freed.wait_until(&mut state, deadline);
        }
        state.bytes += bytes;
        IntakePermit(Some((self.clone(), bytes)))
    }
}

impl Drop for IntakePermit {
    fn drop(&mut self) {
        if let Some((intake, bytes)) = &self.0 {
            let mut state = intake.state.lock();
            (state.bytes, state.full_since) = (state.bytes - bytes, None);
            intake.freed.notify_all();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_that_finds_it_full_waits_unless_nothing_moves() {
        let (intake, began) = (Intake::new(10), Instant::now());
        let permits = [intake.admit(10), intake.admit(1)];
        assert!(began.elapsed() >= STALL_TIMEOUT);
        drop(permits);
        let state = intake.state.lock();
        assert_eq!((state.bytes, state.full_since), (0, None));
    }
}
