//! Calls on an open file or device.

use std::ffi::{c_int, c_uint, c_void};
use std::slice::{from_raw_parts, from_raw_parts_mut};
use std::sync::Arc;

use libc::iovec;
use rand::Rng;

use super::gather;
use crate::contents::{Contents, PAGE};
use crate::descriptors::{Descriptor, Device, Errno, Object, OpenFile, Place, is_simulated};
use crate::os::{self, Os};
use crate::volume::Volume;

impl Os {
    fn place(&mut self, file: c_int) -> Result<Place, Errno> {
        Ok(self.descriptors.file(Descriptor(file))?.place)
    }

    fn contents(&mut self, place: Place) -> &mut Contents {
        &mut self.volume(place).node_mut(place.inode).contents
    }

    fn writable_place(&mut self, file: c_int) -> Result<Place, Errno> {
        let place = self.place(file)?;
        let is_broken = place.is_on_disk && self.own_machine().disk_faults.is_broken;
        if is_broken { Err(Errno(libc::EIO)) } else { Ok(place) }
    }

    fn read_at(&mut self, file: c_int, offset: u64, buffer: &mut [u8]) -> Result<isize, Errno> {
        let place = self.place(file)?;
        Ok(self.contents(place).read(offset, buffer) as isize)
    }

    fn write_at(&mut self, file: c_int, offset: u64, bytes: &[u8]) -> Result<isize, Errno> {
        let place = self.writable_place(file)?;
        self.volume(place).check_room(place.inode, offset..offset + bytes.len() as u64)?;
        self.contents(place).write(offset, bytes);
        Ok(bytes.len() as isize)
    }

    /// Runs `transfer` at the descriptor's offset, and advances that.
    fn at_offset(
        &mut self,
        file: c_int,
        transfer: impl FnOnce(&mut Self, u64) -> Result<isize, Errno>,
    ) -> Result<isize, Errno> {
        let offset = self.descriptors.file(Descriptor(file))?.offset;
        let count = transfer(self, offset)?;
        self.descriptors.file(Descriptor(file))?.offset += count as u64;
        Ok(count)
    }
}

fn device(descriptor: c_int) -> Option<Arc<dyn Device>> {
    os::with(|os| match os.descriptors.get(Descriptor(descriptor)) {
        Ok(Object::Device(device)) => Some(device.clone()),
        _ => None,
    })
}

fn write_next(file: c_int, bytes: &[u8]) -> Result<isize, Errno> {
    if let Some(device) = device(file) {
        return device.write(bytes).map(|()| bytes.len() as isize).map_err(Errno);
    }
    os::with(|os| {
        if let Object::Event = os.descriptors.get(Descriptor(file))? {
            os.note_readable(Descriptor(file));
            return Ok(bytes.len() as isize);
        }
        os.at_offset(file, |os, offset| os.write_at(file, offset, bytes))
    })
}

fn flush(file: c_int) -> Result<c_int, Errno> {
    os::pause(os::with(|os| {
        let flush_time = os.own_machine().disk_faults.flush_time.clone();
        os.rng.random_range(flush_time)
    }));
    os::with(|os| os.writable_place(file).map(|place| os.volume(place).flush(place.inode)))?;
    Ok(0)
}

pub fn describe_volume(volume: &Volume) -> libc::statvfs {
    // SAFETY: it holds only integers.
    let mut usage: libc::statvfs = unsafe { std::mem::zeroed() };
    (usage.f_bsize, usage.f_frsize) = (PAGE as _, PAGE as _);
    usage.f_blocks = volume.total_bytes / PAGE as u64;
    usage.f_bfree = volume.free_bytes() / PAGE as u64;
    usage.f_bavail = usage.f_bfree;
    usage
}

intercept! {
    fn close(file: c_int) -> c_int where (is_simulated(file)) {
        os::with(|os| os.close(Descriptor(file))).map(|()| 0)
    }

    fn fcntl(file: c_int, command: c_int, argument: usize) -> c_int where (is_simulated(file)) {
        os::with(|os| {
            let twin = match (command, os.descriptors.get(Descriptor(file))?) {
                (libc::F_GETFD | libc::F_SETFD | libc::F_GETFL | libc::F_SETFL, _) => return Ok(0),
                (libc::F_DUPFD_CLOEXEC, Object::Device(device)) => Object::Device(device.clone()),
                (libc::F_DUPFD_CLOEXEC, &mut Object::Poller(_)) => Object::Alias(Descriptor(file)),
                (libc::F_DUPFD_CLOEXEC, &mut Object::File(OpenFile { place, offset, .. })) => {
                    Object::File(OpenFile { place, offset, is_locked: false, unread: Vec::new() })
                }
                _ => return Err(Errno(libc::EINVAL)),
            };
            Ok(os.open(twin))
        })
    }

    fn read(file: c_int, buffer: *mut u8, length: usize) -> isize where (is_simulated(file)) {
        let buffer = from_raw_parts_mut(buffer, length);
        let Some(device) = device(file) else {
            return os::with(|os| os.at_offset(file, |os, offset| os.read_at(file, offset, buffer)));
        };
        let message = device.read().map_err(Errno)?;
        buffer[..message.len()].copy_from_slice(&message);
        Ok(message.len() as isize)
    }

    fn pread64(file: c_int, buffer: *mut u8, length: usize, offset: u64) -> isize
    where (is_simulated(file)) {
        os::with(|os| os.read_at(file, offset, from_raw_parts_mut(buffer, length)))
    }

    fn write(file: c_int, bytes: *const u8, length: usize) -> isize where (is_simulated(file)) {
        write_next(file, from_raw_parts(bytes, length))
    }

    fn writev(file: c_int, vectors: *const iovec, count: c_int) -> isize where (is_simulated(file)) {
        write_next(file, &gather(vectors, count as usize))
    }

    fn pwrite64(file: c_int, bytes: *const u8, length: usize, offset: u64) -> isize
    where (is_simulated(file)) {
        os::with(|os| os.write_at(file, offset, from_raw_parts(bytes, length)))
    }

    fn pwritev(file: c_int, vectors: *const iovec, count: c_int, offset: u64) -> isize
    where (is_simulated(file)) {
        os::with(|os| os.write_at(file, offset, &gather(vectors, count as usize)))
    }

    fn lseek64(file: c_int, offset: i64, whence: c_int) -> i64 where (is_simulated(file)) {
        os::with(|os| {
            let place = os.place(file)?;
            let size = os.contents(place).size();
            let position = &mut os.descriptors.file(Descriptor(file))?.offset;
            let from = match whence {
                libc::SEEK_SET => 0,
                libc::SEEK_CUR => *position,
                libc::SEEK_END => size,
                _ => return Err(Errno(libc::EINVAL)),
            };
            *position = from.checked_add_signed(offset).ok_or(Errno(libc::EINVAL))?;
            Ok(*position as i64)
        })
    }

    fn fsync(file: c_int) -> c_int where (is_simulated(file)) {
        flush(file)
    }

    fn fdatasync(file: c_int) -> c_int where (is_simulated(file)) {
        flush(file)
    }

    fn sync_file_range(file: c_int, _offset: u64, _length: u64, _flags: c_int) -> c_int
    where (is_simulated(file)) {
        // It makes nothing durable.
        Ok(0)
    }

    fn ftruncate64(file: c_int, size: u64) -> c_int where (is_simulated(file)) {
        os::with(|os| os.writable_place(file).map(|place| os.contents(place).resize(size)))?;
        Ok(0)
    }

    fn fallocate(file: c_int, mode: c_int, offset: u64, length: u64) -> c_int
    where (is_simulated(file)) {
        os::with(|os| {
            let (place, bytes) = (os.writable_place(file)?, offset..offset + length);
            if mode & libc::FALLOC_FL_PUNCH_HOLE != 0 {
                os.contents(place).punch(bytes);
                return Ok(0);
            }
            os.volume(place).check_room(place.inode, bytes.clone())?;
            let contents = os.contents(place);
            if mode & libc::FALLOC_FL_KEEP_SIZE == 0 {
                contents.resize(contents.size().max(bytes.end));
            }
            contents.allocate(bytes);
            Ok(0)
        })
    }

    fn flock(file: c_int, operation: c_int) -> c_int where (is_simulated(file)) {
        os::with(|os| {
            os.descriptors.file(Descriptor(file))?.is_locked = false;
            let (place, locks) = (os.place(file)?, operation & libc::LOCK_UN == 0);
            if locks && os.descriptors.is_locked(place) {
                return Err(Errno(libc::EWOULDBLOCK));
            }
            os.descriptors.file(Descriptor(file))?.is_locked = locks;
            Ok(0)
        })
    }

    fn fchmod(file: c_int, mode: c_uint) -> c_int where (is_simulated(file)) {
        os::with(|os| os.place(file).map(|at| os.volume(at).node_mut(at.inode).mode = mode & 0o7777))?;
        Ok(0)
    }

    fn fstatvfs(file: c_int, usage: *mut libc::statvfs) -> c_int where (is_simulated(file)) {
        *usage = os::with(|os| os.place(file).map(|place| describe_volume(os.volume(place))))?;
        Ok(0)
    }

    fn posix_fadvise(file: c_int, offset: i64, length: i64, advice: c_int) -> c_int
    where (is_simulated(file)) {
        Ok(0)
    }

    // Without these two, a copy falls back to reads and writes.
    fn copy_file_range(from: c_int, from_offset: *mut c_void, to: c_int, to_offset: *mut c_void, length: usize, flags: c_uint) -> isize {
        Err(Errno(libc::ENOSYS))
    }

    fn sendfile64(to: c_int, from: c_int, offset: *mut c_void, length: usize) -> isize {
        Err(Errno(libc::ENOSYS))
    }
}
