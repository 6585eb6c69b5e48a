//! How the debug log shows the result of a call. It never shows a file's data.

use std::sync::Arc;

use bytes::Bytes;
use ringfs_common::wire::namespace::HeldLock;

use crate::cache::{CachedAttr, CachedEntry};
use crate::error::Result;
use crate::fs::OpenedFile;
use crate::fs::listing::Page;
use crate::fs::space::Usage;
use crate::open::HandleId;
use crate::trace::Calls;

pub trait Summary {
    fn summary(&self) -> String;
}

pub fn log_result(call: u64, result: &Result<impl Summary>) {
    match result {
        Ok(value) => log::debug!("{}ok {}", Calls::one(call), value.summary()),
        Err(error) => log::debug!("{}failed errno={}: {error}", Calls::one(call), error.errno()),
    }
}

macro_rules! summaries {
    ($($type:ty => |$value:pat_param| $text:expr;)*) => {$(
        impl Summary for $type {
            fn summary(&self) -> String {
                let $value = self;
                $text
            }
        }
    )*};
}

summaries! {
    () => |()| String::new();
    u64 => |offset| format!("offset={offset}");
    Bytes => |bytes| format!("len={}", bytes.len());
    HandleId => |handle| format!("handle={}", handle.0);
    OpenedFile => |file| file.handle.summary();
    CachedAttr => |CachedAttr { attr, ttl }| {
        format!("ino={} size={} mode={:o} ttl={ttl:?}", attr.ino, attr.size, attr.mode)
    };
    CachedEntry => |entry| CachedAttr { attr: entry.attr.clone(), ttl: entry.ttl() }.summary();
    (CachedEntry, OpenedFile) => |(attr, file)| format!("{} {}", attr.summary(), file.summary());
    Arc<Page> => |page| format!("entries_in_page={}", page.listing.entries.len());
    Usage => |usage| format!("{usage:?}");
    Option<HeldLock> => |lock| format!("conflict={lock:?}");
}
