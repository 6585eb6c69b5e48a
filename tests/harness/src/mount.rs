//! A client process and its kernel mount.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::atomic::{AtomicUsize, Ordering};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::{Sandbox, ringfs, succeed, wait_until};

/// Dereferences to its mount point. It lasts as long as its sandbox.
pub struct Mount {
    path: PathBuf,
    process: Child,
    /// Of its log in the sandbox.
    pub name: String,
}

impl Mount {
    /// `command` is `ringfs mount` with all but the mount point.
    pub fn new(sandbox: &Sandbox, command: &mut Command) -> Self {
        static MOUNTS: AtomicUsize = AtomicUsize::new(0);
        let name = format!("mount{}", MOUNTS.fetch_add(1, Ordering::Relaxed));
        let path = sandbox.path().join(&name);
        std::fs::create_dir(&path).unwrap();
        let mut process = sandbox.spawn(&name, command.arg(&path).arg("--foreground"));
        wait_until("the mount is usable", || {
            assert!(
                process.try_wait().unwrap().is_none(),
                "the mount failed: {}",
                sandbox.log(&name)
            );
            sandbox.log(&name).contains("mounted")
        });
        Self { path, process, name }
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    /// Unmounts as a user would, and waits for the client to end cleanly.
    pub fn unmount(self) {
        // A program that another test is starting holds all our files until its `exec`.
        wait_until("the mount is not busy", || {
            let output = Command::new("fusermount3").arg("-u").arg(&self.path).output().unwrap();
            let errors = String::from_utf8_lossy(&output.stderr);
            assert!(output.status.success() || errors.contains("busy"), "{errors}");
            output.status.success()
        });
        assert!(self.wait().success());
    }

    pub fn wait(mut self) -> ExitStatus {
        wait_until("the client has ended", || self.process.try_wait().unwrap().is_some());
        self.process.wait().unwrap()
    }

    /// The blocks of a file, as `layout --inspect --json` gives them.
    pub fn blocks(&self, file: &str) -> Vec<Value> {
        let json = succeed(ringfs(["layout", "--inspect", "--json"]).arg(self.join(file)));
        serde_json::from_str::<Value>(&json).unwrap()["blocks"].as_array().unwrap().clone()
    }
}

impl std::ops::Deref for Mount {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

impl AsRef<Path> for Mount {
    fn as_ref(&self) -> &Path {
        &self.path
    }
}
