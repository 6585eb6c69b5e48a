//! Goes into the background, and takes the log along.

use std::ffi::CString;
use std::fs::{File, OpenOptions};
use std::io::{self, PipeWriter, Read, Write};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, anyhow};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, dup2_stderr, dup2_stdin, dup2_stdout, fork, setsid};

static LOGS_TO_SYSLOG: AtomicBool = AtomicBool::new(false);

struct Log;

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        match CString::new(line) {
            Ok(text) if LOGS_TO_SYSLOG.load(Ordering::Relaxed) => {
                // SAFETY: both strings end with a zero byte, and the format takes exactly one string.
                unsafe {
                    libc::syslog(libc::LOG_DAEMON | libc::LOG_NOTICE, c"%s".as_ptr(), text.as_ptr())
                };
            }
            _ => io::stderr().write_all(line)?,
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn start_logging() {
    let filter = env_logger::Env::default().default_filter_or("error,fuser=off,ringfs=info");
    env_logger::Builder::from_env(filter)
        .format_timestamp_millis()
        .format_target(false)
        .target(env_logger::Target::Pipe(Box::new(Log)))
        .init();
}

/// The child's end of a fork. The parent waits until it detaches or fails.
pub struct Daemon {
    ready: PipeWriter,
    log: Option<File>,
}

impl Daemon {
    /// Returns only in the child. Call it before any thread is started.
    pub fn start(log: Option<&Path>) -> Result<Self> {
        let open = |path| {
            let file = OpenOptions::new().create(true).append(true).open(path);
            file.map_err(|cause| {
                anyhow!("cannot write the log {path:?}: {cause}; give another --log")
            })
        };
        let log = log.map(open).transpose()?;
        let (mut waiting, ready) = io::pipe()?;
        // SAFETY: the process has one thread, so the child inherits no lock that another holds.
        let ForkResult::Parent { child } = (unsafe { fork() })? else {
            return Ok(Self { ready, log });
        };
        drop(ready);
        if waiting.read(&mut [0])? == 1 {
            std::process::exit(0);
        }
        std::process::exit(if let WaitStatus::Exited(_, code) = waitpid(child, None)? {
            code
        } else {
            1
        })
    }

    pub fn detach(mut self) -> Result<()> {
        setsid()?;
        std::env::set_current_dir("/")?;
        let nothing = OpenOptions::new().read(true).write(true).open("/dev/null")?;
        dup2_stdin(&nothing)?;
        dup2_stdout(&nothing)?;
        dup2_stderr(self.log.as_ref().unwrap_or(&nothing))?;
        LOGS_TO_SYSLOG.store(self.log.is_none(), Ordering::Relaxed);
        Ok(self.ready.write_all(b"!")?)
    }
}
