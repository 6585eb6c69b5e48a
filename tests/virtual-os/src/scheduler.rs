//! Which thread runs next, and the true time.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use rand::Rng;

use crate::calls::real_futex;
use crate::machine::Process;
use crate::network::Packet;

/// So that a loop which only watches the clock ends.
const CLOCK_READ_TIME: Duration = Duration::from_nanos(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ThreadId(usize);

/// What a real thread sleeps on while another runs.
#[derive(Default)]
pub struct Turn(AtomicU32);

impl Turn {
    pub fn give(&self) {
        self.0.store(1, Ordering::Release);
        real_futex(&self.0, libc::FUTEX_WAKE, 1);
    }

    pub fn wait(&self) {
        while self.0.swap(0, Ordering::Acquire) == 0 {
            real_futex(&self.0, libc::FUTEX_WAIT, 0);
        }
    }
}

/// The count orders events of one moment.
type EventKey = (Duration, u64);

enum Event {
    Timeout(ThreadId),
    Arrival(Packet),
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Ready { was_woken: bool },
    Waiting(Option<EventKey>),
    Ended,
}

struct Thread {
    process: Process,
    state: State,
    turn: &'static Turn,
    joiner: Option<ThreadId>,
}

pub enum Next {
    Run(&'static Turn),
    Deliver(Packet),
}

#[derive(Default)]
pub struct Scheduler {
    now: Duration,
    threads: Vec<Thread>,
    ready: Vec<ThreadId>,
    /// Ready, but of a frozen process.
    held: Vec<ThreadId>,
    frozen: BTreeSet<Process>,
    events: BTreeMap<EventKey, Event>,
    event_count: u64,
    /// By address.
    futex_waiters: BTreeMap<usize, VecDeque<ThreadId>>,
    pub pthreads: BTreeMap<libc::pthread_t, ThreadId>,
    trace: u64,
}

impl Scheduler {
    pub fn now(&self) -> Duration {
        self.now
    }

    pub fn read_clock(&mut self) -> Duration {
        self.now += CLOCK_READ_TIME;
        self.now
    }

    pub fn trace(&self) -> u64 {
        self.trace
    }

    fn note(&mut self, event: usize) {
        let word = self.now.as_nanos() as u64 ^ (event as u64) << 48;
        self.trace = (self.trace.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    pub fn add_thread(&mut self, process: Process) -> (ThreadId, &'static Turn) {
        let (id, turn) = (ThreadId(self.threads.len()), &*Box::leak(Box::default()));
        let state = State::Ready { was_woken: false };
        self.threads.push(Thread { process, state, turn, joiner: None });
        self.ready.push(id);
        (id, turn)
    }

    pub fn process_of(&self, thread: ThreadId) -> Process {
        self.threads[thread.0].process
    }

    pub fn end_thread(&mut self, id: ThreadId) {
        let thread = &mut self.threads[id.0];
        if let State::Waiting(Some(key)) = std::mem::replace(&mut thread.state, State::Ended) {
            self.events.remove(&key);
        }
        if let Some(joiner) = thread.joiner.take() {
            self.wake(joiner);
        }
    }

    /// If it has not, `joiner` is woken when it does.
    pub fn has_ended(&mut self, id: ThreadId, joiner: ThreadId) -> bool {
        let thread = &mut self.threads[id.0];
        thread.joiner = (thread.state != State::Ended).then_some(joiner);
        thread.joiner.is_none()
    }

    pub fn is_alive(&self, process: Process) -> bool {
        self.threads.iter().any(|thread| thread.process == process && thread.state != State::Ended)
    }

    pub fn kill(&mut self, process: Process) {
        for id in (0..self.threads.len()).map(ThreadId) {
            if self.process_of(id) == process {
                self.end_thread(id);
            }
        }
    }

    pub fn set_frozen(&mut self, process: Process, is_frozen: bool) {
        if is_frozen {
            self.frozen.insert(process);
        } else {
            self.frozen.remove(&process);
            self.ready.append(&mut self.held);
        }
    }

    fn add_event(&mut self, at: Duration, event: Event) -> EventKey {
        self.event_count += 1;
        self.events.insert((at, self.event_count), event);
        (at, self.event_count)
    }

    pub fn add_arrival(&mut self, delay: Duration, packet: Packet) {
        self.add_event(self.now + delay, Event::Arrival(packet));
    }

    pub fn suspend(&mut self, id: ThreadId, deadline: Option<Duration>) -> &'static Turn {
        if self.threads[id.0].state != State::Ended {
            let timeout = deadline.map(|at| self.add_event(at, Event::Timeout(id)));
            self.threads[id.0].state = State::Waiting(timeout);
        }
        self.threads[id.0].turn
    }

    /// Tells whether it was waiting.
    pub fn wake(&mut self, id: ThreadId) -> bool {
        let State::Waiting(timeout) = self.threads[id.0].state else { return false };
        timeout.map(|key| self.events.remove(&key));
        self.threads[id.0].state = State::Ready { was_woken: true };
        self.ready.push(id);
        true
    }

    pub fn was_woken(&self, id: ThreadId) -> bool {
        self.threads[id.0].state == State::Ready { was_woken: true }
    }

    pub fn join_futex(&mut self, address: usize, id: ThreadId) {
        self.futex_waiters.entry(address).or_default().push_back(id);
    }

    pub fn leave_futex(&mut self, address: usize, id: ThreadId) {
        if let Some(waiters) = self.futex_waiters.get_mut(&address) {
            waiters.retain(|&waiter| waiter != id);
            if waiters.is_empty() {
                self.futex_waiters.remove(&address);
            }
        }
    }

    pub fn wake_futex(&mut self, address: usize, limit: usize) -> usize {
        let Some(mut waiters) = self.futex_waiters.remove(&address) else { return 0 };
        let mut woken = 0;
        while woken < limit
            && let Some(waiter) = waiters.pop_front()
        {
            woken += usize::from(self.wake(waiter));
        }
        if !waiters.is_empty() {
            self.futex_waiters.insert(address, waiters);
        }
        woken
    }

    /// Time passes only while no thread is ready.
    pub fn next(&mut self, rng: &mut impl Rng) -> Next {
        loop {
            let is_due = self.events.first_key_value().is_some_and(|(key, _)| key.0 <= self.now);
            if !is_due && !self.ready.is_empty() {
                let id = self.ready.swap_remove(rng.random_range(0..self.ready.len()));
                let Thread { process, state, turn, .. } = self.threads[id.0];
                if self.frozen.contains(&process) {
                    self.held.push(id);
                } else if state != State::Ended {
                    self.note(id.0);
                    return Next::Run(turn);
                }
                continue;
            }
            let ((at, _), event) = self.events.pop_first().expect("some thread waits with a limit");
            self.now = self.now.max(at);
            match event {
                Event::Timeout(id) => {
                    self.threads[id.0].state = State::Ready { was_woken: false };
                    self.ready.push(id);
                }
                Event::Arrival(packet) => {
                    self.note(packet.bytes.len());
                    return Next::Deliver(packet);
                }
            }
        }
    }
}
