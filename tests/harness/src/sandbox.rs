//! A folder and a process group that vanish with the test, even if the test is killed.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

/// Runs when its input closes. A test can add steps of its own to `cleanup.sh`.
const JANITOR: &str = r#"
read -r _
kill -s KILL -- "-$2"
grep -o " $1/[^ ]*" /proc/mounts | tac | while read -r mount; do
  umount -l "$mount" 2>/dev/null || fusermount3 -uz "$mount"
done
[ ! -e "$1/cleanup.sh" ] || sh "$1/cleanup.sh"
rm -rf --one-file-system "$1" 2>/dev/null || { sleep 1; rm -rf --one-file-system "$1"; }
"#;

pub struct Sandbox {
    path: PathBuf,
    /// Keeps the group's id from being reused.
    anchor: Child,
    janitor: Child,
}

impl Default for Sandbox {
    fn default() -> Self {
        let path = std::env::temp_dir().join(format!("ringfs-test-{:08x}", rand::random::<u32>()));
        fs::create_dir(&path).unwrap();
        let quiet = |command: &mut Command| {
            command.process_group(0).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
        };
        let anchor = quiet(Command::new("sleep").arg("infinity").stdin(Stdio::null()));
        let arguments =
            ["-c", JANITOR, "janitor", path.to_str().unwrap(), &anchor.id().to_string()];
        let janitor = quiet(Command::new("sh").args(arguments).stdin(Stdio::piped()));
        Self { path, anchor, janitor }
    }
}

impl Sandbox {
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Starts a process that ends with the sandbox. Its output goes to `NAME.log`.
    pub fn spawn(&self, name: &str, command: &mut Command) -> Child {
        let log = File::options().create(true).append(true).open(self.log_path(name)).unwrap();
        command.process_group(self.anchor.id() as i32).stdout(log.try_clone().unwrap()).stderr(log);
        command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"))
    }

    pub fn log(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path(name)).unwrap_or_default()).into_owned()
    }

    /// Adds a shell command to those that run at the end, after the processes and mounts are gone.
    pub fn at_end(&self, command: &str) {
        let script = self.path.join("cleanup.sh");
        fs::write(
            &script,
            format!("{command}\n{}", fs::read_to_string(&script).unwrap_or_default()),
        )
        .unwrap();
    }

    fn log_path(&self, name: &str) -> PathBuf {
        self.path.join(format!("{name}.log"))
    }

    fn print_logs(&self) {
        let names = fs::read_dir(&self.path).into_iter().flatten().flatten();
        let mut names: Vec<_> =
            names.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort();
        for name in names.iter().filter_map(|name| name.strip_suffix(".log")) {
            let log = self.log(name);
            let lines: Vec<_> = log.lines().collect();
            eprintln!("--- {name}\n{}", lines[lines.len().saturating_sub(25)..].join("\n"));
        }
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.print_logs();
        }
        let _ = self.janitor.wait();
        let _ = self.anchor.wait();
    }
}
