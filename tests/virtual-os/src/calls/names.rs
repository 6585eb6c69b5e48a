//! Calls by path, and listings. In those that are here, a simulated thread sees its machine's
//! files and no real one.

use std::cell::UnsafeCell;
use std::ffi::{CStr, CString, c_char, c_int, c_uint};

use libc::{AT_FDCWD, dirent64};

use super::files::describe_volume;
use crate::descriptors::{Descriptor, Errno, Object, OpenFile, Place};
use crate::machine::DISK_MOUNT;
use crate::os::{self, Os};
use crate::volume::{Name, ROOT};

thread_local! {
    // SAFETY: it holds only integers.
    static LAST_ENTRY: UnsafeCell<dirent64> = const { UnsafeCell::new(unsafe { std::mem::zeroed() }) };
}

impl Os {
    /// The last part of a path, and its directory.
    fn resolve(&mut self, from: c_int, path: &CStr) -> Result<(Place, Name), Errno> {
        let (path, machine) = (path.to_bytes(), self.own_machine_id());
        let (start, path) = match path.strip_prefix(DISK_MOUNT.as_bytes()) {
            Some(rest) => (Place { machine, is_on_disk: true, inode: ROOT }, rest),
            None if from == AT_FDCWD || path.starts_with(b"/") => {
                (Place { machine, is_on_disk: false, inode: ROOT }, path)
            }
            None => (self.descriptors.file(Descriptor(from))?.place, path),
        };
        let name = self.volume(start).resolve(start.inode, path)?;
        Ok((Place { inode: name.0, ..start }, name))
    }

    fn find(&mut self, from: c_int, path: &CStr) -> Result<Place, Errno> {
        let (directory, name) = self.resolve(from, path)?;
        let inode = self.volume(directory).lookup(&name).ok_or(Errno(libc::ENOENT))?;
        Ok(Place { inode, ..directory })
    }

    fn open_path(
        &mut self,
        from: c_int,
        path: &CStr,
        flags: c_int,
        mode: u32,
    ) -> Result<c_int, Errno> {
        if path == c"/dev/fuse" {
            let device = self.own_machine().fuse.clone().ok_or(Errno(libc::ENOENT))?;
            return Ok(self.open(Object::Device(device)));
        }
        // Direct I/O would go on to the kernel's own queues.
        if flags & libc::O_DIRECT != 0 {
            return Err(Errno(libc::EINVAL));
        }
        let (directory, name) = self.resolve(from, path)?;
        let (volume, has) = (self.volume(directory), |flag| flags & flag == flag);
        let inode = match volume.lookup(&name) {
            Some(_) if has(libc::O_CREAT | libc::O_EXCL) => return Err(Errno(libc::EEXIST)),
            Some(inode) => inode,
            None if has(libc::O_CREAT) => volume.make(name, false, mode & 0o755),
            None => return Err(Errno(libc::ENOENT)),
        };
        let node = volume.node_mut(inode);
        if has(libc::O_DIRECTORY) && !node.is_directory {
            return Err(Errno(libc::ENOTDIR));
        }
        if has(libc::O_TRUNC) {
            node.contents.resize(0);
        }
        let offset = if has(libc::O_APPEND) { node.contents.size() } else { 0 };
        let place = Place { inode, ..directory };
        Ok(self.open(Object::File(OpenFile {
            place,
            offset,
            is_locked: false,
            unread: Vec::new(),
        })))
    }

    /// A `DIR` pointer is the descriptor's number.
    fn start_listing(&mut self, directory: c_int) -> Result<*mut libc::DIR, Errno> {
        let place = self.descriptors.file(Descriptor(directory))?.place;
        let volume = &*self.volume(place);
        let entries = volume.entries(place.inode).map(|(name, inode)| {
            (CString::new(name).expect("it came from one"), inode, volume.node(inode).is_directory)
        });
        self.descriptors.file(Descriptor(directory))?.unread = entries.collect();
        Ok(std::ptr::without_provenance_mut(directory as usize))
    }

    fn remove(&mut self, from: c_int, path: &CStr, is_directory: bool) -> Result<c_int, Errno> {
        let (place, (_, name)) = (self.find(from, path)?, self.resolve(from, path)?);
        let volume = self.volume(place);
        check_removable(volume.node(place.inode).is_directory, is_directory)?;
        if volume.entries(place.inode).next().is_some() {
            return Err(Errno(libc::ENOTEMPTY));
        }
        volume.set_names(vec![(name, None)]);
        Ok(0)
    }

    /// Tells the old name too.
    fn prepare_new_name(&mut self, old: &CStr, new: &CStr) -> Result<(Place, Name, Name), Errno> {
        let (place, (_, old)) = (self.find(AT_FDCWD, old)?, self.resolve(AT_FDCWD, old)?);
        let (directory, new) = self.resolve(AT_FDCWD, new)?;
        if directory.is_on_disk == place.is_on_disk {
            Ok((place, old, new))
        } else {
            Err(Errno(libc::EXDEV))
        }
    }

    fn describe(&mut self, place: Place) -> libc::statx {
        let node = self.volume(place).node(place.inode);
        let kind = if node.is_directory { libc::S_IFDIR } else { libc::S_IFREG };
        // SAFETY: it holds only integers.
        let mut facts: libc::statx = unsafe { std::mem::zeroed() };
        facts.stx_mask = libc::STATX_BASIC_STATS;
        (facts.stx_mode, facts.stx_nlink) = ((kind | node.mode) as u16, node.links);
        (facts.stx_ino, facts.stx_dev_minor) = (place.inode.0 as u64 + 1, place.is_on_disk.into());
        (facts.stx_size, facts.stx_blocks) =
            (node.contents.size(), node.contents.allocated_bytes() / 512);
        facts
    }
}

fn check_removable(is_directory: bool, should_be: bool) -> Result<(), Errno> {
    match (is_directory, should_be) {
        (true, false) => Err(Errno(libc::EISDIR)),
        (false, true) => Err(Errno(libc::ENOTDIR)),
        _ => Ok(()),
    }
}

intercept! {
    fn open64(path: *const c_char, flags: c_int, mode: c_uint) -> c_int {
        os::with(|os| os.open_path(AT_FDCWD, CStr::from_ptr(path), flags, mode))
    }

    fn open(path: *const c_char, flags: c_int, mode: c_uint) -> c_int {
        Ok(open64(path, flags, mode))
    }

    fn openat64(from: c_int, path: *const c_char, flags: c_int, mode: c_uint) -> c_int {
        os::with(|os| os.open_path(from, CStr::from_ptr(path), flags, mode))
    }

    fn statx(from: c_int, path: *const c_char, flags: c_int, mask: c_uint, facts: *mut libc::statx) -> c_int {
        // The standard library tells by this that the call exists.
        if path.is_null() {
            return Err(Errno(libc::EFAULT));
        }
        *facts = os::with(|os| os.find(from, CStr::from_ptr(path)).map(|place| os.describe(place)))?;
        Ok(0)
    }

    fn statvfs(path: *const c_char, usage: *mut libc::statvfs) -> c_int {
        *usage = os::with(|os| os.find(AT_FDCWD, CStr::from_ptr(path)).map(|at| describe_volume(os.volume(at))))?;
        Ok(0)
    }

    // There are no links to follow.
    fn realpath(path: *const c_char, resolved: *mut c_char) -> *mut c_char {
        os::with(|os| os.find(AT_FDCWD, CStr::from_ptr(path)))?;
        Ok(if resolved.is_null() { libc::strdup(path) } else { libc::strcpy(resolved, path) })
    }

    fn mkdir(path: *const c_char, mode: c_uint) -> c_int {
        os::with(|os| {
            let (directory, name) = os.resolve(AT_FDCWD, CStr::from_ptr(path))?;
            if os.volume(directory).lookup(&name).is_some() {
                return Err(Errno(libc::EEXIST));
            }
            os.volume(directory).make(name, true, mode & 0o755);
            Ok(0)
        })
    }

    fn chmod(path: *const c_char, mode: c_uint) -> c_int {
        let place = os::with(|os| os.find(AT_FDCWD, CStr::from_ptr(path)))?;
        os::with(|os| os.volume(place).node_mut(place.inode).mode = mode & 0o7777);
        Ok(0)
    }

    fn unlink(path: *const c_char) -> c_int {
        os::with(|os| os.remove(AT_FDCWD, CStr::from_ptr(path), false))
    }

    fn rmdir(path: *const c_char) -> c_int {
        os::with(|os| os.remove(AT_FDCWD, CStr::from_ptr(path), true))
    }

    fn unlinkat(from: c_int, path: *const c_char, flags: c_int) -> c_int {
        os::with(|os| os.remove(from, CStr::from_ptr(path), flags & libc::AT_REMOVEDIR != 0))
    }

    fn rename(old: *const c_char, new: *const c_char) -> c_int {
        os::with(|os| {
            let (place, old, new) = os.prepare_new_name(CStr::from_ptr(old), CStr::from_ptr(new))?;
            let volume = os.volume(place);
            if let Some(replaced) = volume.lookup(&new).filter(|&other| other != place.inode) {
                check_removable(volume.node(replaced).is_directory, volume.node(place.inode).is_directory)?;
                if volume.entries(replaced).next().is_some() {
                    return Err(Errno(libc::ENOTEMPTY));
                }
            }
            volume.set_names(vec![(old, None), (new, Some(place.inode))]);
            Ok(0)
        })
    }

    fn renameat2(old_from: c_int, old: *const c_char, new_from: c_int, new: *const c_char, flags: c_uint) -> c_int {
        if [old_from, new_from] != [AT_FDCWD; 2] || flags != libc::RENAME_NOREPLACE {
            return Err(Errno(libc::EINVAL));
        }
        let is_taken = os::with(|os| os.find(AT_FDCWD, CStr::from_ptr(new))).is_ok();
        if is_taken { Err(Errno(libc::EEXIST)) } else { Ok(rename(old, new)) }
    }

    fn linkat(old_from: c_int, old: *const c_char, new_from: c_int, new: *const c_char, flags: c_int) -> c_int {
        os::with(|os| {
            let (place, _, new) = os.prepare_new_name(CStr::from_ptr(old), CStr::from_ptr(new))?;
            if os.volume(place).lookup(&new).is_some() {
                return Err(Errno(libc::EEXIST));
            }
            os.volume(place).set_names(vec![(new, Some(place.inode))]);
            Ok(0)
        })
    }

    fn opendir(path: *const c_char) -> *mut libc::DIR {
        os::with(|os| {
            let directory = os.open_path(AT_FDCWD, CStr::from_ptr(path), libc::O_DIRECTORY, 0)?;
            os.start_listing(directory)
        })
    }

    fn fdopendir(directory: c_int) -> *mut libc::DIR {
        os::with(|os| os.start_listing(directory))
    }

    fn dirfd(listing: *mut libc::DIR) -> c_int {
        Ok(listing.addr() as c_int)
    }

    fn closedir(listing: *mut libc::DIR) -> c_int {
        os::with(|os| os.close(Descriptor(listing.addr() as c_int))).map(|()| 0)
    }

    fn readdir64(listing: *mut libc::DIR) -> *mut dirent64 {
        let directory = Descriptor(listing.addr() as c_int);
        let next = os::with(|os| os.descriptors.file(directory).map(|file| file.unread.pop()))?;
        let (name, inode, is_directory) = next.ok_or(Errno(0))?;
        let entry = LAST_ENTRY.with(UnsafeCell::get);
        (*entry).d_ino = inode.0 as u64 + 1;
        (*entry).d_type = if is_directory { libc::DT_DIR } else { libc::DT_REG };
        assert!(name.count_bytes() < (*entry).d_name.len(), "the name is too long");
        libc::strcpy((&raw mut (*entry).d_name).cast(), name.as_ptr());
        Ok(entry)
    }
}
