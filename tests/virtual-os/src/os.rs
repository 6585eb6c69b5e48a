//! All of the simulation's state, and the passing of the turn from one thread to the next.

use std::cell::Cell;
use std::sync::Mutex;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::descriptors::Descriptors;
use crate::machine::{Machine, MachineState, Process};
use crate::network::Network;
use crate::scheduler::{Next, Scheduler, ThreadId, Turn};

pub struct Os {
    pub rng: SmallRng,
    pub scheduler: Scheduler,
    pub machines: Vec<MachineState>,
    /// Each process's machine.
    pub processes: Vec<Machine>,
    pub descriptors: Descriptors,
    pub network: Network,
}

static OS: Mutex<Option<Os>> = Mutex::new(None);

thread_local! {
    static CURRENT: Cell<Option<ThreadId>> = const { Cell::new(None) };
}

pub fn current() -> Option<ThreadId> {
    CURRENT.get()
}

/// `act` must call nothing that is intercepted.
pub fn with<T>(act: impl FnOnce(&mut Os) -> T) -> T {
    let mut os = OS.try_lock().expect("one thread runs at a time, and calls do not nest");
    act(os.as_mut().expect("a simulation is running"))
}

/// Whether [`with`] is under way.
pub fn is_busy() -> bool {
    OS.try_lock().is_err()
}

pub fn start(seed: u64) {
    let mut os = Os {
        rng: SmallRng::seed_from_u64(seed),
        scheduler: Scheduler::default(),
        machines: Vec::new(),
        processes: Vec::new(),
        descriptors: Descriptors::default(),
        network: Network::default(),
    };
    let machine = os.add_machine("test", [0; 4].into(), 1.0);
    let process = os.add_process(machine);
    let (thread, _) = os.scheduler.add_thread(process);
    os.next_thread();
    assert!(OS.lock().expect("nothing has panicked").replace(os).is_none(), "one run a process");
    CURRENT.set(Some(thread));
}

/// The calling thread keeps the turn, so no other runs again.
pub fn leave() {
    CURRENT.set(None);
}

/// A new thread's first step.
pub fn enter(thread: ThreadId, turn: &Turn) {
    turn.wait();
    CURRENT.set(Some(thread));
}

/// A thread's last step.
pub fn end_thread() {
    let Some(me) = CURRENT.take() else { return };
    let next = with(|os| {
        os.scheduler.end_thread(me);
        os.next_thread()
    });
    next.give();
}

/// Lets others run until this thread is woken, or the true clock reaches `deadline`. Tells whether
/// it was woken.
pub fn wait(deadline: Option<Duration>) -> bool {
    let me = current().expect("only a simulated thread waits");
    let (own, next) = with(|os| (os.scheduler.suspend(me, deadline), os.next_thread()));
    if !std::ptr::eq(own, next) {
        next.give();
        own.wait();
    }
    with(|os| os.scheduler.was_woken(me))
}

pub fn pause(time: Duration) {
    wait(Some(crate::now() + time));
}

impl Os {
    fn next_thread(&mut self) -> &'static Turn {
        loop {
            match self.scheduler.next(&mut self.rng) {
                Next::Run(turn) => return turn,
                Next::Deliver(packet) => self.deliver(packet),
            }
        }
    }

    pub fn own_process(&self) -> Process {
        self.scheduler.process_of(current().expect("the thread is simulated"))
    }

    pub fn own_machine_id(&self) -> Machine {
        self.processes[self.own_process().0]
    }

    pub fn own_machine(&mut self) -> &mut MachineState {
        let machine = self.own_machine_id();
        &mut self.machines[machine.0]
    }
}
