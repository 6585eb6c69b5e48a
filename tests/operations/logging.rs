//! Where the log goes, and what it says.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};

use ringfs_harness::{Cluster, DEADLINE, Mount, Sandbox, Setup, binary, ringfs, wait_until};

/// Mounts in the background, with the test's socket as `/dev/log`. Each line of input is one step.
const DAEMON_SCRIPT: &str = r#"
mkdir dev mnt
mount -t tmpfs dev dev
mknod dev/null c 1 3
mknod dev/urandom c 1 9
mknod dev/fuse c 10 229
ln -s "$PWD/syslog" dev/log
mount --bind dev /dev
"$0" mount "$1" mnt -o timeout=1s,wait=90s
exec 3>mnt/file
sync mnt
touch ready
read -r _
echo data >&3
exec 3>&-
umount --lazy --no-canonicalize "$PWD/mnt"
read -r _
"#;

#[test]
fn a_daemons_lines_reach_syslog_at_their_level_and_so_does_its_fatal_error() {
    let cluster = Cluster::start(1);
    let folder = cluster.sandbox.path();
    let syslog = UnixDatagram::bind(folder.join("syslog")).unwrap();
    syslog.set_read_timeout(Some(DEADLINE)).unwrap();
    let expect = |level: i32, text: &str| loop {
        let mut buffer = [0; 4096];
        let len = syslog.recv(&mut buffer).unwrap_or_else(|_| panic!("no line has {text:?}"));
        let line = String::from_utf8_lossy(&buffer[..len]);
        if line.contains(text) {
            break assert!(line.starts_with(&format!("<{}>", libc::LOG_DAEMON | level)), "{line}");
        }
    };
    // The daemon leaves the sandbox's process group, and ends with the process namespace.
    let mut script = Command::new("unshare");
    script.args(["--mount", "--pid", "--kill-child", "--mount-proc", "bash", "-ec", DAEMON_SCRIPT]);
    script.arg(std::path::absolute(binary()).unwrap()).arg(cluster.config("client"));
    script.current_dir(folder).env_remove("RUST_LOG").stdin(Stdio::piped());
    let mut script = cluster.sandbox.spawn("script", &mut script);
    expect(libc::LOG_INFO, "mounted");
    wait_until("the file is open", || folder.join("ready").exists());

    cluster.kill(&[0]);
    writeln!(script.stdin.as_ref().unwrap()).unwrap();
    expect(libc::LOG_ERR, "is lost");
    expect(libc::LOG_ERR, "the servers did not take the last changes");
    writeln!(script.stdin.as_ref().unwrap()).unwrap();
    assert!(script.wait().unwrap().success());
}

/// What systemd would set if the sandbox's log `name` were the journal.
fn journal_stream(sandbox: &Sandbox, name: &str) -> String {
    let path = sandbox.path().join(format!("{name}.log"));
    let log = File::options().create(true).append(true).open(path).unwrap().metadata().unwrap();
    format!("{}:{}", log.dev(), log.ino())
}

#[test]
fn lines_have_a_priority_only_where_standard_error_is_the_journal() {
    let cluster = Cluster::start(1);
    let sandbox = &cluster.sandbox;
    cluster.terminate(0);
    fs::remove_file(sandbox.path().join("s0.log")).unwrap();
    let mut server = cluster.server_command(0);
    server.env("JOURNAL_STREAM", journal_stream(sandbox, "s0")).env_remove("RUST_LOG");
    cluster.start_server_by(0, &mut server);
    cluster.wait_healthy();
    cluster.terminate(0);
    let log = sandbox.log("s0");
    assert!(log.contains("<6>") && log.lines().all(|line| line.starts_with('<')), "{log}");

    for (name, start) in [("journal", "<3>ringfs: "), ("redirected", "ringfs: ")] {
        let mut failing = ringfs(["layout", "missing"]);
        failing.env("JOURNAL_STREAM", journal_stream(sandbox, "journal"));
        assert!(!sandbox.spawn(name, &mut failing).wait().unwrap().success());
        assert!(sandbox.log(name).starts_with(start), "{}", sandbox.log(name));
    }
}

/// The token that starts with `key`, in the first line that has one and all of `words`.
#[track_caller]
fn token(log: &str, words: &[&str], key: &str) -> String {
    let lines = log.lines().map(|line| line.split(' ').collect::<Vec<_>>());
    let mut tokens = lines.filter(|line| words.iter().all(|word| line.contains(word))).flatten();
    let found = tokens.find(|token| token.starts_with(key));
    found.unwrap_or_else(|| panic!("no line has {key} and {words:?}")).into()
}

#[test]
fn the_debug_logs_lead_from_a_call_to_each_server() {
    let cluster = Cluster::init(Setup { servers: 2, ..Setup::default() });
    for server in 0..2 {
        cluster.start_server_by(
            server,
            cluster.server_command(server).env("RUST_LOG", "ringfs=debug"),
        );
    }
    cluster.wait_healthy();
    let mut command = ringfs(["mount"]);
    command.arg(cluster.config("client")).env("RUST_LOG", "ringfs=debug");
    let mount = Mount::new(&cluster.sandbox, &mut command);
    // A new directory is leased, so a create in it is answered before it is sent.
    fs::create_dir(mount.join("leased")).unwrap();
    let paths = [mount.join("leased/queued"), mount.join("direct")];
    let [_, mut file] = paths.map(|path| File::create(path).unwrap());
    file.write_all(b"secret contents").unwrap();
    file.sync_all().unwrap();
    let ino = file.metadata().unwrap().ino();

    let log = &cluster.sandbox.log(&mount.name);
    let server_logs = ["s0", "s1"].map(|name| cluster.sandbox.log(name));
    for name in [r#"name="direct""#, r#"name="queued""#] {
        let call = token(log, &["create", name], "call=");
        token(log, &[&call, "ok"], "handle=");
        let batch = token(log, &[&call, "sending", "Create"], "batch=");
        assert_eq!(token(log, &[&call, "applied"], "batch="), batch);
        token(&server_logs.concat(), &[&batch], "batch=");
    }
    let call = token(log, &["write", &format!("ino={ino}"), "len=15"], "call=");
    assert_eq!(token(log, &[&call], "block="), format!("block={ino}:0"));
    let write = token(log, &[&call, "acknowledged"], "write=");
    assert_eq!(token(log, &[&write, "server"], "block="), format!("block={ino}:0"));
    for log in &server_logs {
        assert_eq!(token(log, &[&write], "block="), format!("block={ino}:0"));
    }
    assert!(!log.contains("secret"));
}
