//! Linux's native asynchronous I/O: many transfers for one system call. Unlike io_uring, container
//! runtimes allow it by default.

use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, BorrowedFd};

/// Transfers in flight at once. All processes share a system limit of 65,536 by default.
pub const DEPTH: usize = 64;

/// `IOCB_CMD_PREAD` and `IOCB_CMD_PWRITEV` in `linux/aio_abi.h`.
const READ: u16 = 0;
const WRITE_VECTORED: u16 = 8;
/// `IOCB_FLAG_RESFD`.
const SIGNALS_EVENT_FD: u32 = 1;

/// How many bytes each transfer moved: none if it could not be started.
pub type Outcomes = Vec<io::Result<usize>>;

/// `struct iocb`.
#[repr(C)]
#[derive(Default)]
struct Control {
    tag: u64,
    #[cfg(target_endian = "little")]
    key: u32,
    transfer_flags: i32,
    #[cfg(target_endian = "big")]
    key: u32,
    opcode: u16,
    priority: i16,
    file: u32,
    buffer: u64,
    length: u64,
    offset: u64,
    reserved: u64,
    flags: u32,
    event_file: u32,
}

/// `struct io_event`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Event {
    tag: u64,
    control: u64,
    result: i64,
    second_result: i64,
}

impl Event {
    fn outcome(&self) -> io::Result<usize> {
        usize::try_from(self.result).map_err(|_| io::Error::from_raw_os_error(-self.result as i32))
    }
}

pub struct Context(libc::c_ulong);

impl Context {
    pub fn new() -> io::Result<Self> {
        let mut id: libc::c_ulong = 0;
        // SAFETY: the kernel writes one `aio_context_t` to `id`.
        let result = unsafe { libc::syscall(libc::SYS_io_setup, DEPTH, &raw mut id) };
        if result < 0 { Err(io::Error::last_os_error()) } else { Ok(Self(id)) }
    }

    pub fn read(&mut self, file: BorrowedFd, reads: &mut [(u64, &mut [u8])]) -> Outcomes {
        let reads = reads.iter_mut().map(|(offset, buffer)| {
            (*offset, buffer.as_mut_ptr().expose_provenance(), buffer.len())
        });
        // SAFETY: the buffers are borrowed exclusively for this whole call.
        unsafe { self.transfer(file, READ, reads) }
    }

    pub fn write(&mut self, file: BorrowedFd, writes: &[(u64, Vec<IoSlice>)]) -> Outcomes {
        let writes = writes
            .iter()
            .map(|(offset, slices)| (*offset, slices.as_ptr().expose_provenance(), slices.len()));
        // SAFETY: `IoSlice` has the layout of `iovec`, and all are borrowed for this whole call.
        unsafe { self.transfer(file, WRITE_VECTORED, writes) }
    }

    /// Tells whether the read has started. It never waits for a lock or for a place in a queue.
    ///
    /// # Safety
    /// The buffer must stay valid and unused until [`Self::ended`] gives `tag`, or this is dropped.
    pub unsafe fn start_read(
        &mut self,
        tag: u64,
        (file, offset): (BorrowedFd, u64),
        buffer: &mut [u8],
        event_fd: BorrowedFd,
    ) -> bool {
        let control = Control {
            tag,
            transfer_flags: libc::RWF_NOWAIT,
            opcode: READ,
            file: file.as_raw_fd() as u32,
            buffer: buffer.as_mut_ptr().expose_provenance() as u64,
            length: buffer.len() as u64,
            offset,
            flags: SIGNALS_EVENT_FD,
            event_file: event_fd.as_raw_fd() as u32,
            ..Control::default()
        };
        // SAFETY: the caller vouches for the buffer.
        unsafe { self.submit(&mut [control]) == 1 }
    }

    /// The tags and outcomes of the reads that have ended by now.
    pub fn ended(&mut self) -> Vec<(u64, io::Result<usize>)> {
        let mut events = [Event::default(); DEPTH];
        self.collect(0, &mut events).iter().map(|event| (event.tag, event.outcome())).collect()
    }

    /// Returns once every transfer has ended.
    ///
    /// # Safety
    /// Each item is an offset in the file, and an address and a length that suit the opcode.
    unsafe fn transfer(
        &mut self,
        file: BorrowedFd,
        opcode: u16,
        transfers: impl Iterator<Item = (u64, usize, usize)>,
    ) -> Outcomes {
        let mut controls: Vec<Control> = (0..)
            .zip(transfers)
            .map(|(tag, (offset, address, length))| Control {
                tag,
                opcode,
                file: file.as_raw_fd() as u32,
                buffer: address as u64,
                length: length as u64,
                offset,
                ..Control::default()
            })
            .collect();
        let mut outcomes: Outcomes = controls.iter().map(|_| Ok(0)).collect();
        let mut events = [Event::default(); DEPTH];
        for controls in controls.chunks_mut(DEPTH) {
            // SAFETY: the loop below sees every started transfer end.
            let mut running = unsafe { self.submit(controls) };
            while running > 0 {
                for event in self.collect(running, &mut events) {
                    outcomes[event.tag as usize] = event.outcome();
                    running -= 1;
                }
            }
        }
        outcomes
    }

    /// Returns how many were started, counted from the first.
    ///
    /// # Safety
    /// The memory that each started transfer names must stay valid until its event is collected.
    unsafe fn submit(&self, controls: &mut [Control]) -> usize {
        let pointers: Vec<*mut Control> = controls.iter_mut().map(std::ptr::from_mut).collect();
        // SAFETY: each pointer is to a live `iocb`, which the kernel copies during the call.
        let started = unsafe {
            libc::syscall(libc::SYS_io_submit, self.0, pointers.len(), pointers.as_ptr())
        };
        usize::try_from(started).unwrap_or(0)
    }

    /// Waits for `min_events` events, or for a signal.
    fn collect<'a>(&self, min_events: usize, events: &'a mut [Event; DEPTH]) -> &'a [Event] {
        let forever = std::ptr::null::<libc::timespec>();
        // SAFETY: `events` has room for `DEPTH` events.
        let count = unsafe {
            libc::syscall(
                libc::SYS_io_getevents,
                self.0,
                min_events,
                DEPTH,
                events.as_mut_ptr(),
                forever,
            )
        };
        if count < 0 && io::Error::last_os_error().kind() != io::ErrorKind::Interrupted {
            // Unwinding would free buffers that the kernel still uses.
            log::error!("cannot wait for the disk: {}", io::Error::last_os_error());
            std::process::abort();
        }
        &events[..count.max(0) as usize]
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: the context is ours. The call returns once its transfers have ended.
        unsafe { libc::syscall(libc::SYS_io_destroy, self.0) };
    }
}
