//! Runs programs unchanged on simulated machines, in virtual time, with one seed deciding everything.
//!
//! A binary that links this crate has its own `clock_gettime`, `pthread_create`, `sendmsg`, `fsync`
//! and so on, in place of libc's. Inside [`run`] they act on the simulation, and elsewhere they pass
//! the call on. Threads are real, but only one runs at a time, until it has to wait. Computing takes
//! no time.

mod calls;
mod contents;
mod descriptors;
mod heap;
mod machine;
mod network;
mod os;
mod scheduler;
mod volume;

use std::time::Duration;

pub use self::descriptors::Device;
pub use self::machine::{DISK_MOUNT, DiskFaults, Machine, Process};
pub use self::network::Link;
pub use self::volume::Volume;

/// Runs `main` on the first machine. Call it once in a process, and then exit: the threads that
/// were killed, or had not ended, wait for ever.
pub fn run<T: Send + 'static>(seed: u64, main: impl FnOnce() -> T + Send + 'static) -> T {
    // A new thread has drawn no random numbers yet.
    let first = std::thread::spawn(move || {
        calls::keep_to_one_core();
        heap::map();
        os::start(seed);
        let result = main();
        os::leave();
        result
    });
    first.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Since the start, by a clock that does not drift.
pub fn now() -> Duration {
    os::with(|os| os.scheduler.now())
}

/// The name of the calling thread's machine. `None` outside a simulation.
pub fn machine_name() -> Option<String> {
    os::current().map(|_| os::with(|os| os.own_machine().name.clone()))
}

/// Also those of machines that are added later.
pub fn change_all_links(change: impl Fn(&mut Link)) {
    os::with(|os| os.network.change_all_links(change));
}

/// Sums up every packet and every switch of threads, with their times.
pub fn trace() -> u64 {
    os::with(|os| os.scheduler.trace())
}
