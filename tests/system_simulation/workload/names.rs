//! Clients race to make, open, move and remove a few names. All their calls must be linearizable.

use std::time::Duration;

use libc::{EEXIST, ENOENT, ESTALE, RENAME_EXCHANGE, RENAME_NOREPLACE};
use parking_lot::Mutex;
use ringfs_virtual_os::now;

use super::{User, Workload, expect};
use crate::chance::{below, chance, pick};
use crate::kernel::{Program, Result};
use crate::linearizability::{self, Step, Timed};
use crate::runner::{Violation, count, violated};

const DIRECTORIES: [&str; 2] = ["/a", "/b"];
/// Those of files, and then those of directories.
const PATHS: [&str; 7] = ["/a/f", "/a/g", "/a/h", "/b/f", "/a/d", "/a/e", "/b/d"];
const FILES: usize = 4;
/// A dead client's batch that is on its way lands within this, or never.
const LANDING_TIME: Duration = Duration::from_secs(60);

/// What each of `PATHS` names.
type State = [Option<Inode>; PATHS.len()];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Inode {
    Known(u64),
    /// Made by a call that never returned.
    Unknown,
}

#[derive(Clone, Copy, Debug)]
enum Call {
    Make(usize),
    Open(usize),
    Remove(usize),
    Rename(usize, usize, u32),
}

#[derive(Debug)]
struct Record {
    client: usize,
    call: Call,
    /// With an inode number or 0. `None` if the call never returned.
    result: Option<Result<u64>>,
}

impl Step<State> for Record {
    fn apply(&self, state: &State) -> Option<State> {
        let mut next = *state;
        let told = self.result.and_then(Result::ok);
        let expected = match self.call {
            Call::Make(name) if state[name].is_some() => Err(EEXIST),
            Call::Make(name) => {
                next[name] = Some(told.map_or(Inode::Unknown, Inode::Known));
                Ok(told.unwrap_or(0))
            }
            Call::Open(name) | Call::Remove(name) | Call::Rename(name, ..)
                if state[name].is_none() =>
            {
                Err(ENOENT)
            }
            Call::Open(name) => {
                let number =
                    if let Some(Inode::Known(number)) = state[name] { number } else { told? };
                next[name] = Some(Inode::Known(number));
                Ok(number)
            }
            Call::Remove(name) => {
                next[name] = None;
                Ok(0)
            }
            Call::Rename(_, to, RENAME_EXCHANGE) if state[to].is_none() => Err(ENOENT),
            Call::Rename(_, to, RENAME_NOREPLACE) if state[to].is_some() => Err(EEXIST),
            Call::Rename(from, to, flags) => {
                (next[to], next[from]) =
                    (state[from], state[to].filter(|_| flags == RENAME_EXCHANGE));
                Ok(0)
            }
        };
        // The kernel looks a rename's names up one after the other, so the first may go meanwhile.
        let is_in_the_way =
            matches!(self.call, Call::Rename(_, to, RENAME_NOREPLACE) if state[to].is_some());
        let fits = |result| result == expected || (result == Err(EEXIST) && is_in_the_way);
        self.result.is_none_or(fits).then_some(next)
    }
}

struct Logged {
    record: Timed<Record>,
    /// Until its client has synced a directory, the call is lost with this program's mount.
    unsynced_on: Option<Program>,
}

#[derive(Default)]
pub struct Names(Mutex<Vec<Logged>>);

fn random_call() -> Call {
    let names = if chance(0.75) { 0..FILES } else { FILES..PATHS.len() };
    let name = below(names.len());
    let other = (name + 1 + below(names.len() - 1)) % names.len();
    let [name, other] = [name, other].map(|index| names.start + index);
    match below(8) {
        0..3 => Call::Make(name),
        3..5 => Call::Remove(name),
        5..7 => Call::Open(name),
        _ => Call::Rename(name, other, pick(&[0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE])),
    }
}

impl Names {
    fn run(&self, user: &User, call: Call) {
        let (program, began) = (&user.program, now());
        let open =
            |name: usize, flags| program.open(PATHS[name], flags).map(|file| file.inode_number());
        let result = match call {
            Call::Make(name) if name >= FILES => program.make_directory(PATHS[name]),
            Call::Make(name) => open(name, libc::O_WRONLY | libc::O_CREAT | libc::O_EXCL),
            Call::Open(name) => open(name, libc::O_RDONLY),
            Call::Remove(name) => program.remove(PATHS[name]).map(|()| 0),
            Call::Rename(from, to, flags) => {
                program.rename(PATHS[from], PATHS[to], flags).map(|()| 0)
            }
        };
        log::debug!("c{} {call:?}, from {began:.4?}: {result:?}", user.client);
        let result = match result {
            _ if program.has_lost_its_mount() => None,
            Ok(_) | Err(ENOENT | EEXIST) => Some(result),
            // It lost two races in a row, and must have changed nothing.
            Err(ESTALE) => return count("calls that gave ESTALE", 1),
            // Removing must work on a full cluster.
            Err(_) if matches!(call, Call::Remove(_)) => {
                Some(Ok(expect(&format!("{call:?}"), result)))
            }
            Err(_) => {
                user.attempt(&format!("{call:?}"), result);
                return;
            }
        };
        count("namespace calls", 1);
        let step = Record { client: user.client, call, result };
        let record = Timed { step, began, ended: now(), is_uncertain: false };
        self.0.lock().push(Logged { record, unsynced_on: Some(program.clone()) });
    }

    fn sync(&self, user: &User) -> Option<()> {
        let covered = self.0.lock().len();
        for path in DIRECTORIES {
            user.attempt("fsync", user.program.open(path, libc::O_RDONLY).and_then(|d| d.sync()))?;
        }
        for logged in
            self.0.lock()[..covered].iter_mut().filter(|l| l.record.step.client == user.client)
        {
            logged.unsynced_on.take_if(|program| !program.has_lost_its_mount());
        }
        Some(())
    }

    fn history(&self) -> Vec<Timed<Record>> {
        let log = self.0.lock();
        let calls = log.iter().filter_map(|Logged { record, unsynced_on }| {
            let (Record { client, call, result }, Timed { began, ended, .. }) =
                (&record.step, record);
            let is_uncertain = unsynced_on.as_ref().is_some_and(Program::has_lost_its_mount);
            // What it saw may have rested on changes that were lost.
            let only_looked = matches!(call, Call::Open(_)) || matches!(result, Some(Err(_)));
            let ended = if is_uncertain { *ended + LANDING_TIME } else { *ended };
            let step = Record { client: *client, call: *call, result: *result };
            (!(is_uncertain && only_looked)).then_some(Timed {
                step,
                began: *began,
                ended,
                is_uncertain,
            })
        });
        let mut calls: Vec<_> = calls.collect();
        calls.sort_by_key(|call| call.began);
        calls
    }
}

impl Workload for Names {
    fn prepare(&self, user: &User) {
        DIRECTORIES
            .into_iter()
            .for_each(|path| _ = expect(path, user.program.make_directory(path)));
        self.sync(user);
    }

    fn step(&self, user: &User) {
        // A burst earns the directory's lease.
        for _ in 0..pick(&[1, 1, 3, 12]) {
            if !user.program.has_lost_its_mount() {
                self.run(user, random_call());
            }
        }
        if chance(0.5) {
            self.sync(user);
        }
    }

    fn verify(&self, user: &User) {
        (0..PATHS.len()).for_each(|name| self.run(user, Call::Open(name)));
        self.sync(user);
        let calls = self.history();
        if let Err(stuck) = linearizability::check(State::default(), &calls) {
            violated(
                Violation::NotLinearizable,
                format_args!("no order gets past {:?}", calls[stuck]),
            );
        }
    }
}
