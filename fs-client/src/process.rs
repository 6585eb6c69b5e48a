//! What /proc shows of a caller. FUSE does not say these things.

use std::sync::LazyLock;

use ringfs_common::cluster::ids::Ino;

/// Some threads were sent these, where the kernel offers every other signal to the first thread.
const THREAD_BIASED_SIGNALS: [i32; 3] = [libc::SIGCHLD, libc::SIGPROF, libc::SIGVTALRM];

/// The /proc of another pid namespace would show strangers.
static IS_PROC_FOREIGN: LazyLock<bool> = LazyLock::new(|| {
    let status = Status::read("self");
    status.as_ref().and_then(|it| it.field("NSpid:")).is_some_and(|it| it.contains('\t'))
});

pub fn signal_bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

fn read(path: &str) -> Option<String> {
    // Names in these files are any bytes.
    std::fs::read(format!("/proc/{path}")).ok().map(|it| String::from_utf8_lossy(&it).into_owned())
}

struct Status(String);

impl Status {
    fn read(thread: &str) -> Option<Self> {
        read(&format!("{thread}/status")).map(Self)
    }

    fn field(&self, key: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(key)).map(str::trim)
    }

    fn signals(&self, key: &str) -> u64 {
        self.field(key).and_then(|digits| u64::from_str_radix(digits, 16).ok()).unwrap_or(0)
    }

    /// A signal would have woken it.
    fn has_slept_since(&self, before: &Self) -> bool {
        let is_asleep = |it: &Self| it.field("State:").is_some_and(|it| it.starts_with(['S', 'Z']));
        let switches = "voluntary_ctxt_switches:";
        is_asleep(self) && is_asleep(before) && self.field(switches) == before.field(switches)
    }
}

/// Of a program that waits for a lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LockCall {
    Flock,
    /// `F_OFD_SETLKW`.
    OpenFile,
    /// `F_SETLKW`.
    Process,
}

/// A thread, by the number that its calls come with. That is 0 outside this client's pid namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Thread(pub u32);

impl Thread {
    fn read(self, file: &str) -> Option<String> {
        (self.0 != 0 && !*IS_PROC_FOREIGN).then(|| read(&format!("{}/{file}", self.0)))?
    }

    fn status(self) -> Option<Status> {
        self.read("status").map(Status)
    }

    /// Among its supplementary groups. False if that cannot be seen.
    pub fn is_in_group(self, gid: u32) -> bool {
        let is_listed = |groups: &str| groups.split_whitespace().any(|it| it.parse() == Ok(gid));
        self.status().is_some_and(|status| status.field("Groups:").is_some_and(is_listed))
    }

    /// False only if it is seen to have no shared mapping of the file.
    pub fn may_map(self, ino: Ino) -> bool {
        let is_of_file = |line: &str| {
            let mut fields = line.split_ascii_whitespace().skip(1);
            fields.next().is_some_and(|access| access.ends_with('s'))
                && fields.nth(2).is_some_and(|inode| inode.parse() == Ok(ino.0))
        };
        // A thread that has ended shows none, though its process may have some.
        self.read("maps").is_none_or(|maps| maps.is_empty() || maps.lines().any(is_of_file))
    }

    pub fn lock_call(self) -> Option<LockCall> {
        let call = self.read("syscall")?;
        let mut words = call.split_ascii_whitespace();
        let (number, command) = (words.next()?.parse::<libc::c_long>().ok()?, words.nth(1)?);
        Some(match number {
            libc::SYS_flock => LockCall::Flock,
            _ if command == format!("{:#x}", libc::F_OFD_SETLKW) => LockCall::OpenFile,
            _ => LockCall::Process,
        })
    }

    /// Those of `wanted` that the kernel has chosen this thread for. `None` if it cannot be seen.
    ///
    /// Any other thread that gets EINTR from a lock call passes it to its program as errno 512.
    pub fn pending_signals(self, wanted: u64) -> Option<u64> {
        let status = self.status()?;
        let wanted = wanted & !status.signals("SigBlk:");
        let (own, shared) =
            (status.signals("SigPnd:") & wanted, status.signals("ShdPnd:") & wanted);
        Some(if own != 0 || shared == 0 { own } else { shared & self.shared_signals()? })
    }

    /// Those that were sent to the whole process, and that no other thread can have been chosen for.
    fn shared_signals(self) -> Option<u64> {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.0)).ok()?;
        let others = threads.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        let others = others.map(Self).filter(|&other| other != self);
        let before: Vec<_> = others.filter_map(|other| Some((other, other.status()?))).collect();
        let status = self.status()?;
        let mut ours = !0;
        for (other, before) in before {
            match other.status() {
                Some(after) if after.has_slept_since(&before) => {}
                Some(after) => ours &= before.signals("SigBlk:") & after.signals("SigBlk:"),
                None => ours = 0,
            }
        }
        if status.field("Tgid:") == status.field("Pid:") {
            ours |= THREAD_BIASED_SIGNALS.into_iter().fold(!0, |all, it| all & !signal_bit(it));
        }
        Some(ours & status.signals("ShdPnd:"))
    }
}
