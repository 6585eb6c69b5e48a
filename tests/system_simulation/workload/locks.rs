//! Clients raise a counter in a file under its lock, and never sync.

use parking_lot::Mutex;

use super::{User, Workload, to_words};
use crate::chance::pause;
use crate::kernel::Program;
use crate::runner::{Violation, count, violated};

const PATH: &str = "/locked";

#[derive(Default)]
struct State {
    holder: Option<Program>,
    /// The last that was written and unlocked with no error.
    value: u64,
}

#[derive(Default)]
pub struct Locks(Mutex<State>);

impl Locks {
    fn raise(&self, user: &User) -> Option<()> {
        let file = user.attempt("open", user.program.open(PATH, libc::O_RDWR))?;
        user.attempt("lock", file.lock(libc::F_WRLCK))?;
        let former = self.0.lock().holder.replace(user.program.clone());
        if former.is_some_and(|holder| !holder.has_lost_its_mount()) {
            violated(
                Violation::TwoLockHolders,
                format_args!("c{} got a lock that is held", user.client),
            );
        }
        let (floor, read) = (self.0.lock().value, file.read(0, 8));
        let raised = user.attempt("read", read).and_then(|bytes| {
            let value = to_words(&bytes).first().copied().unwrap_or(0);
            if value < floor {
                violated(
                    Violation::StaleRead,
                    format_args!("c{} read the count {value}, after {floor}", user.client),
                );
            }
            pause(0..100);
            user.attempt("write", file.write(0, &(value + 1).to_le_bytes())).map(|()| value + 1)
        });
        if !user.program.has_lost_its_mount() {
            self.0.lock().holder = None;
        }
        user.attempt("unlock", file.lock(libc::F_UNLCK))?;
        user.attempt("close", file.close())?;
        let mut state = self.0.lock();
        state.value = state.value.max(raised?);
        count("locks", 1);
        Some(())
    }
}

impl Workload for Locks {
    fn prepare(&self, user: &User) {
        user.make_file(PATH);
    }

    fn step(&self, user: &User) {
        self.raise(user);
    }

    fn verify(&self, user: &User) {
        self.raise(user);
    }
}
