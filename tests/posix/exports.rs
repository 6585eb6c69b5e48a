//! What an NFS server and overlayfs need of the filesystem below them.

use std::fs::{self, File};
use std::io::Read;
use std::os::fd::{AsRawFd, FromRawFd};
use std::path::Path;

use nix::NixPath;
use nix::errno::Errno;

use crate::support::{Clients, shell, two_views};

/// Its length, its type, and its bytes.
type FileHandle = [u32; 34];

fn handle_of(path: &Path) -> FileHandle {
    let (mut handle, mut mount) = ([0; 34], 0i32);
    handle[0] = 128;
    let call = path.with_nix_path(|path| {
        let (path, handle) = (path.as_ptr(), handle.as_mut_ptr());
        // SAFETY: the handle has the room that its first word says.
        unsafe {
            libc::syscall(libc::SYS_name_to_handle_at, libc::AT_FDCWD, path, handle, &mut mount, 0)
        }
    });
    Errno::result(call.unwrap()).unwrap();
    handle
}

fn open_by(mount: &Path, handle: &FileHandle) -> Result<File, Errno> {
    let root = File::open(mount).unwrap();
    // SAFETY: the handle is whole, and nothing else owns the new descriptor.
    unsafe {
        let opened =
            libc::syscall(libc::SYS_open_by_handle_at, root.as_raw_fd(), handle, libc::O_CLOEXEC);
        Errno::result(opened).map(|descriptor| File::from_raw_fd(descriptor as i32))
    }
}

#[test]
fn file_handles_outlast_the_kernels_cache_a_rename_and_the_mount() {
    let Clients { a, b, cluster } = Clients::start("rw");
    shell(&a, "mkdir -p top/middle/inner; printf data >top/file; touch top/gone; mkdir top/empty");
    let [file, directory, gone, empty] =
        ["file", "middle/inner", "gone", "empty"].map(|name| handle_of(&a.join("top").join(name)));
    a.unmount();
    shell(&b, "mv top/file moved; mv top/middle elsewhere; rm -d top/gone top/empty");

    let again = cluster.mount(2);
    let mut text = String::new();
    open_by(&again, &file).unwrap().read_to_string(&mut text).unwrap();
    assert_eq!(text, "data");
    let inner = open_by(&again, &directory).unwrap();
    let path = fs::read_link(format!("/proc/thread-self/fd/{}", inner.as_raw_fd())).unwrap();
    assert_eq!(path, again.join("elsewhere/inner"));
    for handle in [gone, empty] {
        assert_eq!(open_by(&again, &handle).err(), Some(Errno::ESTALE));
    }
    // As after a restore, which can give the number to another file.
    let mut other = file;
    other[4] ^= 1;
    assert_eq!(open_by(&again, &other).err(), Some(Errno::ESTALE));
}

#[test]
fn overlayfs_takes_it_as_its_upper_layer() {
    let ((a, b), lower) = (two_views(), tempfile::tempdir().unwrap());
    shell(
        lower.path(),
        "mkdir dir; for name in moved removed changed dir/old; do echo $name >$name; done",
    );
    let script = format!(
        "mkdir upper work merged
        unshare --mount sh -ec 'mount -t overlay -o lowerdir={},upperdir=upper,workdir=work none merged
        cd merged; mv moved new; rm removed; echo more >>changed; rm -r dir; mkdir dir; grep -r . | sort'",
        lower.path().display()
    );
    assert_eq!(shell(&a, &script), "changed:changed\nchanged:more\nnew:moved\n");
    let whiteouts = shell(&b, "LC_ALL=C stat -c '%F %t:%T' upper/moved upper/removed");
    assert_eq!(whiteouts, "character special file 0:0\n".repeat(2));
}
