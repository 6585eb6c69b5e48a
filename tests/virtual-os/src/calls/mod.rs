//! The functions that take the place of libc's.

use std::ffi::{CStr, c_void};
use std::sync::atomic::{AtomicPtr, Ordering};

use crate::descriptors::Errno;

/// Defines each function under its C name. It runs its body on a simulated thread if the `where`
/// holds, and otherwise libc's function.
///
/// A variadic function is declared with its further arguments. Linux passes integers to both alike.
macro_rules! intercept {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty
       $(where ($condition:expr))? $body:block)*) => {$(
        #[unsafe(no_mangle)]
        #[allow(unused_unsafe, clippy::redundant_closure_call)]
        unsafe extern "C" fn $name($($argument: $type),*) -> $result {
            if $crate::os::current().is_some() $(&& $condition)? {
                // SAFETY: a body uses its pointers only as the C function's contract allows.
                let outcome = (|| -> Result<$result, Errno> { unsafe { $body } })();
                return outcome.unwrap_or_else($crate::calls::Failure::of);
            }
            // SAFETY: this is the caller's own call.
            unsafe { real!($name($($argument: $type),*) -> $result) }
        }
    )*};
}

/// Calls libc's function of that name. It is as unsafe as that.
macro_rules! real {
    ($name:ident($($argument:ident: $type:ty),*) -> $result:ty) => {{
        static ADDRESS: $crate::calls::Symbol =
            $crate::calls::Symbol::new(concat!(stringify!($name), "\0"));
        type Function = unsafe extern "C" fn($($type),*) -> $result;
        std::mem::transmute::<*mut std::ffi::c_void, Function>(ADDRESS.get())($($argument),*)
    }};
}

mod files;
mod names;
mod polling;
mod sockets;
mod system;
mod threads;

pub use self::system::keep_to_one_core;
pub use self::threads::{real_futex, spawn_in};

struct Symbol {
    name: &'static str,
    address: AtomicPtr<c_void>,
}

impl Symbol {
    const fn new(name: &'static str) -> Self {
        Self { name, address: AtomicPtr::new(std::ptr::null_mut()) }
    }

    fn get(&self) -> *mut c_void {
        if self.address.load(Ordering::Relaxed).is_null() {
            let name = CStr::from_bytes_with_nul(self.name.as_bytes()).expect("it ends in a zero");
            // SAFETY: the name is a C string.
            let address = unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) };
            assert!(!address.is_null(), "libc lacks {name:?}");
            self.address.store(address, Ordering::Relaxed);
        }
        self.address.load(Ordering::Relaxed)
    }
}

/// What a C function returns when it fails.
trait Failure: Sized {
    const VALUE: Self;

    fn of(errno: Errno) -> Self {
        // SAFETY: each thread has its own, for as long as it lives.
        unsafe { *libc::__errno_location() = errno.0 };
        Self::VALUE
    }
}

impl Failure for i32 {
    const VALUE: Self = -1;
}

impl Failure for i64 {
    const VALUE: Self = -1;
}

impl Failure for isize {
    const VALUE: Self = -1;
}

impl<T> Failure for *mut T {
    const VALUE: Self = std::ptr::null_mut();
}

/// # Safety
/// `vectors` must point to `count` entries, and each of those to its bytes.
unsafe fn gather(vectors: *const libc::iovec, count: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    // SAFETY: as the caller promises.
    for vector in unsafe { std::slice::from_raw_parts(vectors, count) } {
        // SAFETY: likewise.
        bytes.extend(unsafe { std::slice::from_raw_parts(vector.iov_base.cast(), vector.iov_len) });
    }
    bytes
}
