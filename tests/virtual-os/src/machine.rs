//! Machines and their processes, as a test handles them.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rand::Rng;

use crate::descriptors::Device;
use crate::network::Link;
use crate::os::{self, Os};
use crate::volume::Volume;

/// Paths below this are on the machine's disk. All others are in its memory.
pub const DISK_MOUNT: &str = "/simulated-disk";
/// What a machine's clocks show at the start.
const UPTIME: Duration = Duration::from_secs(1000);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Machine(pub(crate) usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Process(pub(crate) usize);

#[derive(Clone, Debug)]
pub struct DiskFaults {
    pub flush_time: Range<Duration>,
    /// Writes and flushes give EIO.
    pub is_broken: bool,
}

impl Default for DiskFaults {
    fn default() -> Self {
        Self { flush_time: Duration::from_micros(100)..Duration::from_millis(2), is_broken: false }
    }
}

pub struct MachineState {
    pub name: String,
    pub address: Ipv4Addr,
    /// Of its clocks, against the true one.
    rate: f64,
    pub memory: Volume,
    pub disk: Volume,
    pub disk_faults: DiskFaults,
    /// What opening `/dev/fuse` gives.
    pub fuse: Option<Arc<dyn Device>>,
}

impl MachineState {
    pub fn clock(&self, true_time: Duration) -> Duration {
        UPTIME + Duration::from_nanos((true_time.as_nanos() as f64 * self.rate) as u64)
    }

    /// The first true time by which its clock has reached `reading`. `None` if that is years away.
    pub fn true_time(&self, reading: Duration) -> Option<Duration> {
        let nanos = reading.saturating_sub(UPTIME).as_nanos() as f64 / self.rate;
        (nanos < 1e17).then(|| Duration::from_nanos(nanos as u64 + 2))
    }
}

impl Os {
    pub(crate) fn add_machine(&mut self, name: &str, address: Ipv4Addr, rate: f64) -> Machine {
        let mut memory = Volume::new(1 << 30);
        let boot_id = format!("{:032x}\n", self.rng.random::<u128>());
        memory.put("/proc/sys/kernel/random/boot_id", boot_id.as_bytes());
        self.machines.push(MachineState {
            name: name.into(),
            address,
            rate,
            memory,
            disk: Volume::new(0),
            disk_faults: DiskFaults::default(),
            fuse: None,
        });
        Machine(self.machines.len() - 1)
    }

    pub(crate) fn add_process(&mut self, machine: Machine) -> Process {
        self.processes.push(machine);
        Process(self.processes.len() - 1)
    }

    fn kill(&mut self, process: Process) {
        self.scheduler.kill(process);
        for descriptor in self.descriptors.of(process) {
            self.close(descriptor).expect("it is open");
        }
    }

    fn processes_on(&self, machine: Machine) -> Vec<Process> {
        (0..self.processes.len()).filter(|&n| self.processes[n] == machine).map(Process).collect()
    }
}

impl Machine {
    /// Its clocks run at `rate` times the true speed.
    pub fn new(name: &str, address: Ipv4Addr, rate: f64) -> Self {
        os::with(|os| os.add_machine(name, address, rate))
    }

    /// The process ends when `main` returns, whatever its other threads are doing.
    pub fn start(self, main: impl FnOnce() + Send + 'static) -> Process {
        let process = os::with(|os| os.add_process(self));
        crate::calls::spawn_in(process, move || {
            main();
            os::with(|os| os.kill(process));
            os::wait(None);
        });
        process
    }

    /// Kills its processes. Its disk keeps any part of what was not flushed.
    pub fn cut_power(self) {
        os::with(|os| {
            os.processes_on(self).into_iter().for_each(|process| os.kill(process));
            os.machines[self.0].disk.lose_power(&mut os.rng);
        });
    }

    /// Takes no time, so nothing else happens meanwhile.
    pub fn with_disk<T>(self, act: impl FnOnce(&mut Volume) -> T) -> T {
        os::with(|os| act(&mut os.machines[self.0].disk))
    }

    /// Returns the former one.
    pub fn replace_disk(self, disk: Volume) -> Volume {
        os::with(|os| {
            let is_running = os.processes_on(self).into_iter().any(|p| os.scheduler.is_alive(p));
            assert!(!is_running, "a disk is replaced only on an idle machine");
            std::mem::replace(&mut os.machines[self.0].disk, disk)
        })
    }

    pub fn change_disk_faults(self, change: impl FnOnce(&mut DiskFaults)) {
        os::with(|os| change(&mut os.machines[self.0].disk_faults));
    }

    /// Writes a file that is not on the disk, such as one in `/proc`.
    pub fn put(self, path: &str, bytes: &[u8]) {
        os::with(|os| os.machines[self.0].memory.put(path, bytes));
    }

    pub fn set_fuse(self, device: Arc<dyn Device>) {
        // Dropped outside, as it may wake a thread.
        let _former = os::with(|os| os.machines[self.0].fuse.replace(device));
    }

    pub fn address(self) -> Ipv4Addr {
        os::with(|os| os.machines[self.0].address)
    }

    pub fn set_address(self, address: Ipv4Addr) {
        os::with(|os| os.machines[self.0].address = address);
    }

    /// One direction.
    pub fn change_link(self, to: Self, change: impl FnOnce(&mut Link)) {
        os::with(|os| change(os.network.link(self, to)));
    }
}

impl Process {
    /// As SIGKILL: what it has written stays.
    pub fn kill(self) {
        os::with(|os| os.kill(self));
    }

    /// As SIGSTOP and SIGCONT: its clocks go on.
    pub fn set_frozen(self, is_frozen: bool) {
        os::with(|os| os.scheduler.set_frozen(self, is_frozen));
    }

    pub fn is_alive(self) -> bool {
        os::with(|os| os.scheduler.is_alive(self))
    }
}
