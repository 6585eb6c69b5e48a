//! A server's data folder on an ext4 image of its own.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::Command;

use ringfs_harness::*;

pub struct Disk {
    image: PathBuf,
    point: PathBuf,
}

impl Disk {
    pub fn new(cluster: &Cluster, server: usize, megabytes: u64) -> Self {
        Self::at(cluster.data(server), megabytes)
    }

    pub fn at(point: PathBuf, megabytes: u64) -> Self {
        let disk = Self { image: point.with_extension("img"), point };
        File::create(&disk.image).unwrap().set_len(megabytes << 20).unwrap();
        succeed(Command::new("mkfs.ext4").args(["-q", "-m0", "-b4096"]).arg(&disk.image));
        fs::create_dir_all(&disk.point).unwrap();
        disk.mount();
        disk
    }

    /// Gives each server a disk, and starts the cluster.
    pub fn start_all(cluster: &Cluster, servers: usize, megabytes: u64) -> Vec<Self> {
        let start = |server| {
            let disk = Self::new(cluster, server, megabytes);
            cluster.start_server(server);
            disk
        };
        let disks = (0..servers).map(start).collect();
        cluster.wait_healthy();
        disks
    }

    pub fn mount(&self) {
        succeed(Command::new("mount").args(["-o", "loop"]).arg(&self.image).arg(&self.point));
    }

    /// From now on every call fails, and what was not flushed is gone.
    pub fn cut_power(&self) {
        // xfs_io does the same, but first looks at every mount, even those that wait for servers.
        const SHUT_DOWN: libc::Ioctl = 0x8004_587d;
        let (folder, without_flushing) = (File::open(&self.point).unwrap(), 2u32);
        // SAFETY: the call reads one `u32` through the pointer.
        let status =
            unsafe { libc::ioctl(folder.as_raw_fd(), SHUT_DOWN, &raw const without_flushing) };
        assert_eq!(status, 0);
    }

    pub fn unmount(&self) {
        let unmount = || Command::new("umount").arg(&self.point).output().unwrap().status.success();
        wait_until("the disk is unmounted", unmount);
    }

    pub fn restore_power(&self) {
        self.unmount();
        self.mount();
    }

    /// Makes every write hang, until the returned process's input is closed.
    pub fn hang(&self) -> std::process::Child {
        let script = r#"fsfreeze -f "$0"; echo; read -r _; fsfreeze -u "$0""#;
        let mut command = Command::new("sh");
        command.args(["-c", script]).arg(&self.point);
        let mut child = command
            .stdin(std::process::Stdio::piped())
            .stdout(std::process::Stdio::piped())
            .spawn()
            .unwrap();
        std::io::Read::read_exact(child.stdout.as_mut().unwrap(), &mut [0]).unwrap();
        child
    }
}
