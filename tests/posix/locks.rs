//! `fcntl` and `flock` locks between clients.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command};

use libc::{F_RDLCK, F_UNLCK, F_WRLCK};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::kill;
use nix::unistd::Pid;
use ringfs_harness::{DEADLINE, Sandbox, Signal, succeed, wait_until};

use crate::support::{
    Clients, SHARED, assert_holds, contents, end_of, open, race, two_views, wait_for_call,
};

fn range(kind: i32, start: i64, len: i64) -> libc::flock {
    libc::flock { l_type: kind as i16, l_whence: 0, l_start: start, l_len: len, l_pid: 0 }
}

/// The lock belongs to the descriptor, not to the process.
fn try_lock(file: &File, kind: i32, start: i64, len: i64) -> Result<(), Errno> {
    fcntl(file, FcntlArg::F_OFD_SETLK(&range(kind, start, len))).map(drop)
}

/// Returns once `flock OPTIONS FILE true` is inside its system call.
fn waiter(sandbox: &Sandbox, options: &[&str], file: &Path) -> Child {
    let child = sandbox.spawn("flock", Command::new("flock").args(options).arg(file).arg("true"));
    wait_for_call(&child, "syscall", &format!("{} ", libc::SYS_flock));
    child
}

#[test]
fn byte_ranges_conflict_across_clients() {
    let (a, b) = two_views();
    let (first, second) = (open(a.join("file")), open(b.join("file")));
    let set = |file, kind, start, len| fcntl(file, FcntlArg::F_SETLK(&range(kind, start, len)));
    set(&first, F_WRLCK, 0, 100).unwrap();
    set(&first, F_RDLCK, 40, 20).unwrap();
    assert_eq!(set(&second, F_RDLCK, 39, 2), Err(Errno::EAGAIN));
    assert_eq!(set(&second, F_WRLCK, 50, 1), Err(Errno::EAGAIN));
    set(&second, F_RDLCK, 40, 20).unwrap();
    set(&second, F_WRLCK, 100, 0).unwrap();

    let mut holder = range(F_WRLCK, 70, 1);
    fcntl(&second, FcntlArg::F_GETLK(&mut holder)).unwrap();
    assert_eq!(holder, range(F_WRLCK, 60, 40));

    // Closing any descriptor of the file ends the process's locks.
    drop(open(a.join("file")));
    set(&second, F_WRLCK, 0, 0).unwrap();
}

#[test]
fn closing_a_descriptor_for_reading_ends_the_locks_that_were_taken_after_its_open() {
    let (a, b) = two_views();
    let (writer, rival) = (open(a.join("file")), open(b.join("file")));
    let reader = File::open(a.join("file")).unwrap();
    fcntl(&writer, FcntlArg::F_SETLK(&range(F_WRLCK, 0, 0))).unwrap();
    assert_eq!(try_lock(&rival, F_WRLCK, 0, 0), Err(Errno::EAGAIN));
    drop(reader);
    assert_eq!(try_lock(&rival, F_WRLCK, 0, 0), Ok(()));
}

#[test]
fn flock_and_fcntl_share_one_lock_space() {
    let (a, b) = two_views();
    let (first, second) = (open(a.join("file")), open(b.join("file")));
    first.lock_shared().unwrap();
    assert_eq!(try_lock(&second, F_WRLCK, 5, 1), Err(Errno::EAGAIN));
    second.try_lock_shared().unwrap();
    drop(first);
    second.lock().unwrap();
    assert!(open(a.join("file")).try_lock_shared().is_err());
}

#[test]
fn a_lock_refreshes_the_caches_and_an_unlock_flushes_them() {
    let (a, b) = two_views();
    let count = |file: File, set: &dyn Fn(&File, i32)| {
        for _ in 0..100 {
            set(&file, F_WRLCK);
            let next = contents(&file).first().map_or(1, |count| count + 1);
            file.write_all_at(&vec![next; next.into()], 0).unwrap();
            set(&file, F_UNLCK);
        }
    };
    let by_fcntl =
        |file: &File, kind| _ = fcntl(file, FcntlArg::F_SETLKW(&range(kind, 0, 0))).unwrap();
    let by_flock =
        |file: &File, kind| if kind == F_UNLCK { file.unlock() } else { file.lock() }.unwrap();
    race(|| count(open(a.join("file")), &by_fcntl), || count(open(b.join("file")), &by_flock));
    assert_holds(a.join("file"), &[200; 200]);
}

#[test]
fn a_lock_shows_what_another_client_has_done_to_the_file_in_a_burst_of_changes() {
    let (a, b) = two_views();
    let file = open(a.join("file"));
    (0..20).for_each(|name| drop(open(b.join(name.to_string()))));
    std::fs::remove_file(b.join("file")).unwrap();
    file.lock().unwrap();
    assert_eq!(file.metadata().unwrap().nlink(), 0);
}

#[test]
fn a_signal_ends_the_wait_for_a_lock_and_leaves_none_behind() {
    let (a, b) = two_views();
    let holder = open(a.join("file"));
    holder.lock().unwrap();
    let sandbox = &SHARED.cluster.sandbox;

    let doomed = waiter(sandbox, &[], &b.join("file"));
    kill(Pid::from_raw(doomed.id() as i32), Signal::SIGTERM).unwrap();
    assert_eq!(end_of(doomed).signal(), Some(libc::SIGTERM));

    // It handles the signal of its timer, and then expects EINTR.
    let impatient = waiter(sandbox, &["--timeout", "1", "-E", "42"], &b.join("file"));
    assert_eq!(end_of(impatient).code(), Some(42));

    holder.unlock().unwrap();
    open(a.join("file")).try_lock().unwrap();
}

/// Runs Python in `directory`, with the calls that it would retry after EINTR at hand as `libc`.
fn python(directory: &Path, script: &str) -> String {
    let prelude = "import ctypes, fcntl, os, signal, sys, threading, time
libc = ctypes.CDLL(None, use_errno=True)
";
    succeed(
        Command::new("python3").arg("-c").arg([prelude, script].concat()).current_dir(directory),
    )
}

#[test]
fn a_signal_that_another_thread_handles_leaves_the_wait_for_a_lock_alone() {
    let (a, b) = two_views();
    let holder = open(a.join("file"));
    holder.lock().unwrap();
    // A thread that waits for the filesystem leaves its SIGCHLD pending, for all threads to see.
    let script = "
results = {}
def wait(name):
    if name == 'parent' and os.fork() == 0:
        time.sleep(0.3); os._exit(0)
    results[name] = libc.flock(os.open('file', os.O_RDONLY), fcntl.LOCK_SH), ctypes.get_errno()
signal.signal(signal.SIGCHLD, lambda *_: None)
threads = [threading.Thread(target=wait, args=[name], daemon=True) for name in ['other', 'parent']]
for thread in threads: thread.start()
time.sleep(1.5)
print(results.get('other'), flush=True)
os._exit(0)";
    assert_eq!(python(&b, script), "None\n");
}

#[test]
fn a_signal_for_the_process_ends_the_wait_of_the_thread_that_gets_it() {
    let (a, b) = two_views();
    let holder = open(a.join("file"));
    holder.lock().unwrap();
    let script = "
def wait():
    signal.setitimer(signal.ITIMER_REAL, 0.2)
    print(libc.flock(os.open('file', os.O_RDONLY), fcntl.LOCK_SH), ctypes.get_errno())
def spin():
    while True: pass
def unblocked():
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM]); wait()
signal.signal(signal.SIGALRM, lambda *_: None)
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
thread = threading.Thread(target=unblocked); thread.start(); thread.join()
signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])
threading.Thread(target=spin, daemon=True).start()
wait()";
    assert_eq!(python(&b, script), format!("-1 {}\n", libc::EINTR).repeat(2));
}

#[test]
fn one_of_two_processes_with_crossed_locks_gets_edeadlk() {
    let (a, b) = two_views();
    // Each takes its own byte, and then the other's. On one mount, a burst has it grant the locks.
    let script = "
ready = os.pipe(), os.pipe()
me = int(os.fork() == 0)
signal.alarm(60)
files = [os.open(f'{mounts[me]}/{name}', os.O_RDWR | os.O_CREAT) for name in names]
for _ in range(20):
    fcntl.lockf(files[me], fcntl.LOCK_UN, 1, me); fcntl.lockf(files[me], fcntl.LOCK_EX, 1, me)
os.write(ready[me][1], b'!'); os.read(ready[1 - me][0], 1)
try: fcntl.lockf(files[1 - me], fcntl.LOCK_EX, 1, 1 - me); print(0, flush=True)
except OSError as error: print(error.errno, flush=True)
for file in files: os.close(file)
if not me: os.wait()";
    for (other, names) in [(&a, "'xx'"), (&a, "'pq'"), (&b, "'yy'"), (&b, "'rs'")] {
        let setting = format!("mounts, names = [{a:?}, {other:?}], {names}");
        assert_eq!(python(&a, &(setting + script)), format!("{}\n0\n", libc::EDEADLK));
    }
}

#[test]
fn two_holders_of_a_shared_flock_can_both_make_it_exclusive() {
    let (a, b) = two_views();
    let files = [open(a.join("file")), open(b.join("file"))];
    files.iter().for_each(|file| file.lock_shared().unwrap());
    let upgrade = |file: &File| file.lock().and_then(|()| file.unlock()).unwrap();
    let (sender, done) = std::sync::mpsc::channel();
    std::thread::spawn(move || sender.send(race(|| upgrade(&files[0]), || upgrade(&files[1]))));
    done.recv_timeout(DEADLINE).unwrap();
}

#[test]
fn a_client_that_cannot_see_a_waiters_signals_says_so_once() {
    let (a, _) = two_views();
    let (sandbox, hidden) = (&SHARED.cluster.sandbox, SHARED.cluster.mount_in_pid_namespace());
    let holder = open(a.join("file"));
    holder.lock().unwrap();
    let file = hidden.join(a.file_name().unwrap()).join("file");
    let waiters = [(); 2].map(|()| waiter(sandbox, &[], &file));
    let warnings = || sandbox.log(&hidden.name).matches("no signal can end").count();
    wait_until("it warns", || warnings() > 0);
    holder.unlock().unwrap();
    assert!(waiters.into_iter().all(|waiter| end_of(waiter).success()));
    assert_eq!(warnings(), 1);
}

#[test]
fn a_lock_and_its_waiter_survive_a_change_of_leader() {
    let Clients { a, b, cluster } = Clients::start("rw");
    let holder = open(a.join("file"));
    holder.lock().unwrap();
    let mut waiting = waiter(&cluster.sandbox, &[], &b.join("file"));
    cluster.kill(&[cluster.leader()]);
    assert_eq!(try_lock(&open(b.join("file")), F_RDLCK, 0, 0), Err(Errno::EAGAIN));
    holder.write_all_at(b"still mine", 0).unwrap();
    assert!(waiting.try_wait().unwrap().is_none());
    holder.unlock().unwrap();
    assert!(end_of(waiting).success());
    assert_holds(b.join("file"), b"still mine");
}
