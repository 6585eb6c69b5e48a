//! The tokens by which the debug log follows one FUSE call. Servers log the same ones.
//!
//! | Token | What it names |
//! |---|---|
//! | `call=N` | The kernel's request |
//! | `block=INO:INDEX` | A block |
//! | `write=SESSION:SEQUENCE` | A write to a block, from here to each member of its chain |
//! | `batch=SESSION:SEQUENCE` | A batch of operations for the leader |

use std::fmt::{self, Display, Formatter};

use futures::future::BoxFuture;
use ringfs_common::cluster::ids::{BlockIndex, Ino, Sequence, SessionId};
use ringfs_common::wire::block::WriteId;
use ringfs_common::wire::namespace::Operation;

tokio::task_local! {
    static CURRENT: Calls;
}

pub fn is_on() -> bool {
    log::max_level() >= log::Level::Debug
}

/// The FUSE calls that a piece of work is done for. With the debug log off there are none.
#[derive(Clone, Default)]
pub struct Calls(Vec<u64>);

impl Calls {
    pub fn one(number: u64) -> Self {
        Self(if is_on() { vec![number] } else { Vec::new() })
    }

    /// Those that the running task works for.
    pub fn current() -> Self {
        let mut calls = Self::default();
        calls.add_current();
        calls
    }

    pub fn add_current(&mut self) {
        if is_on() {
            let _ = CURRENT.try_with(|current| {
                if !self.0.ends_with(&current.0) {
                    self.0.extend(&current.0);
                }
            });
        }
    }

    /// Makes these the current calls inside `work`.
    pub fn scope<T: 'static>(self, work: BoxFuture<'static, T>) -> BoxFuture<'static, T> {
        if self.0.is_empty() { work } else { Box::pin(CURRENT.scope(self, work)) }
    }

    pub fn sync_scope<T>(self, work: impl FnOnce() -> T) -> T {
        if self.0.is_empty() { work() } else { CURRENT.sync_scope(self, work) }
    }
}

/// A space follows each token, so that a line can start with none.
impl Display for Calls {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|number| write!(formatter, "call={number} "))
    }
}

pub fn block(ino: Ino, index: BlockIndex) -> String {
    format!("block={ino}:{index}")
}

pub fn write(id: WriteId) -> String {
    format!("write={}:{}", id.session, id.sequence)
}

pub fn batch(session: SessionId, sequence: Sequence) -> String {
    format!("batch={session}:{sequence}")
}

/// Leaves out an attribute's value, which is the user's data, and lists of extents, which are long.
pub fn operation(operation: &Operation) -> String {
    match operation {
        Operation::SetXattr { ino, name, value, .. } => {
            format!("SetXattr ino={ino} name={name:?} len={}", value.len())
        }
        Operation::Publish(publish) => format!("Publish ino={} size={}", publish.ino, publish.size),
        other => format!("{other:?}"),
    }
}
