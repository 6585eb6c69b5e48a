//! Issuing, renewing and revoking credentials while the cluster runs.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use ringfs_harness::{Cluster, Mount, fail, ringfs, succeed, wait_until};
use serde_json::Value;

fn credentials(cluster: &Cluster, arguments: &[&str], file: &Path) -> Value {
    let json = succeed(cluster.admin(&["credentials", "--json"]).args(arguments).arg(file));
    serde_json::from_str(&json).unwrap()
}

fn mount(cluster: &Cluster, file: &Path) -> Mount {
    Mount::new(&cluster.sandbox, ringfs(["mount", "-o", "timeout=3s"]).arg(file))
}

#[test]
fn revoking_shuts_out_a_running_mount_and_no_other() {
    let cluster = Cluster::start(3);
    let laptop = cluster.config("laptop");
    credentials(&cluster, &["issue"], &laptop);
    let (revoked, other) = (mount(&cluster, &laptop), cluster.mount(2));
    fs::write(revoked.join("before"), "kept").unwrap();

    credentials(&cluster, &["revoke"], &laptop);
    wait_until("the mount is refused", || fs::read(revoked.join("before")).is_err());
    assert!(fs::write(revoked.join("after"), "lost").is_err());
    let refusal = fail(ringfs(["status", "--cluster"]).arg(&laptop));
    assert!(refusal.contains("revoked"), "{refusal}");
    assert_eq!(fs::read(other.join("before")).unwrap(), b"kept");
    assert!(!other.join("after").exists());
}

#[test]
fn every_kind_of_file_works_after_its_former_certificate_is_revoked() {
    let cluster = Cluster::start(3);
    for name in ["s1", "client", "admin"] {
        let (file, former) = (cluster.config(name), cluster.config(&format!("former-{name}")));
        fs::copy(&file, &former).unwrap();
        let renewed = credentials(&cluster, &["renew", "--valid-for", "90d"], &file);
        assert_ne!(renewed["serial"], renewed["former_serial"]);
        assert_eq!(fs::read_to_string(&file).unwrap().contains("authority_key"), name == "admin");
        if name == "s1" {
            cluster.terminate(1);
            cluster.start_server(1);
        }
        let revoked = credentials(&cluster, &["revoke"], &former);
        assert_eq!(revoked["revoked"], renewed["former_serial"]);
    }
    let former = cluster.config("former-admin");
    wait_until("the former administrator is refused", || {
        let status = ringfs(["status", "--cluster"]).arg(&former).output().unwrap();
        String::from_utf8_lossy(&status.stderr).contains("revoked")
    });
    cluster.wait_healthy();
    fs::write(cluster.mount(3).join("file"), "written").unwrap();
}

#[test]
fn a_read_only_credential_reads_and_changes_nothing() {
    let cluster = Cluster::start(3);
    let (writer, guest) = (cluster.mount(2), cluster.config("guest"));
    fs::write(writer.join("file"), "text").unwrap();
    credentials(&cluster, &["issue", "--read-only"], &guest);
    let reader = mount(&cluster, &guest);
    assert_eq!(fs::read(reader.join("file")).unwrap(), b"text");
    let refusal = fs::write(reader.join("file"), "other").unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::ReadOnlyFilesystem);

    // With the kernel's check lifted, the credential still allows no change.
    succeed(std::process::Command::new("mount").args(["-i", "-o", "remount,rw"]).arg(&*reader));
    assert!(fs::write(reader.join("file"), "other").is_err());
    assert!(fs::remove_file(reader.join("file")).is_err());
    assert_eq!(fs::read(writer.join("file")).unwrap(), b"text");

    let mut issue = ringfs(["credentials", "issue", "--cluster"]);
    assert!(fail(issue.arg(&guest).arg(cluster.config("more"))).contains("admin.toml"));
}
