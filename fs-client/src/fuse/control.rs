//! Answers the requests of [`crate::control`].

use bytes::Bytes;
use nix::unistd::geteuid;
use ringfs_common::wire::namespace::FsError;

use crate::control::{Reply, Request};
use crate::error::{CallError, Result};
use crate::fs::{Caller, Filesystem};

pub async fn answer(fs: &Filesystem, caller: Caller, request: Option<Request>) -> Result<Bytes> {
    let reply = match request.ok_or(CallError::UnknownIoctl)? {
        Request::Sync => match fs.sync_all().await {
            Ok(()) => Reply::Done,
            Err(error) => Reply::Failed(error.to_string()),
        },
        Request::Remount { .. } if caller.uid != 0 && caller.uid != geteuid().as_raw() => {
            return Err(FsError::NotPermitted.into());
        }
        Request::Remount { list, is_trial } => match fs.settings.get().remounted(&list) {
            Ok(options) if is_trial => Reply::KernelFlags(options.kernel_flags().bits()),
            Ok(options) => {
                fs.settings.set(options);
                Reply::Done
            }
            Err(error) => Reply::Failed(error.to_string()),
        },
    };
    Ok(reply.encode())
}
