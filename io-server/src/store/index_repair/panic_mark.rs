//! Has the next start rebuild the index if one of the store's threads panics.
//!
//! A write that the disk dropped leaves an old sector with a good checksum, and redb may panic on
//! that. A panic ends the process, and would do so again after every start.

use std::cell::RefCell;
use std::panic;
use std::sync::{Arc, Once};

use crate::store::disk::Disk;
use crate::store::format::UNFINISHED_INDEX_FILE;

thread_local! {
    static CURRENT: RefCell<PanicMark> = const { RefCell::new(PanicMark(None)) };
}

/// Names the folder to mark.
#[derive(Clone, Default)]
pub struct PanicMark(Option<Arc<dyn Disk>>);

impl PanicMark {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        static HOOK: Once = Once::new();
        HOOK.call_once(|| {
            let former = panic::take_hook();
            panic::set_hook(Box::new(move |info| {
                if let Self(Some(disk)) = Self::of_this_thread() {
                    disk.create(UNFINISHED_INDEX_FILE).ok();
                }
                former(info);
            }));
        });
        Self(Some(disk))
    }

    pub fn of_this_thread() -> Self {
        CURRENT.try_with(|mark| mark.borrow().clone()).unwrap_or_default()
    }

    pub fn during<T>(self, work: impl FnOnce() -> T) -> T {
        let former = CURRENT.replace(self);
        let outcome = work();
        CURRENT.set(former);
        outcome
    }
}
