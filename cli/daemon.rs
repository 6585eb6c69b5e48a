//! Goes into the background.

use std::fs::{File, OpenOptions};
use std::io::{self, PipeWriter, Read, Write};
use std::path::Path;

use anyhow::{Result, anyhow};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, dup2_stderr, dup2_stdin, dup2_stdout, fork, setsid};
use ringfs_common::config::output;

use crate::logging;

/// The child's end of a fork. The parent waits until it detaches or fails.
pub struct Daemon {
    ready: PipeWriter,
    log: Option<File>,
}

impl Daemon {
    /// Returns only in the child. Call it before any thread is started.
    pub fn start(log: Option<&Path>) -> Result<Self> {
        let open = |path| {
            output::append(path).map_err(|cause| {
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
        logging::stderr_has_changed();
        if self.log.is_none() {
            logging::use_syslog();
        }
        Ok(self.ready.write_all(b"!")?)
    }
}
