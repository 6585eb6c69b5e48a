//! The requests on their way through `/dev/fuse`.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock};

use super::Result;
use super::message::{Fields, Message, Opcode};

const HEADER_BYTES: usize = 40;

type Reply = Arc<OnceLock<Result<Fields>>>;

#[derive(Default)]
struct State {
    last_unique: u64,
    unread: VecDeque<Vec<u8>>,
    unanswered: BTreeMap<u64, Reply>,
    is_aborted: bool,
}

#[derive(Default)]
pub struct Channel {
    state: Mutex<State>,
    arrived: Condvar,
}

impl Channel {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Waits for no reply.
    pub fn send(&self, opcode: Opcode, inode: u64, pid: u32, body: Message) -> u64 {
        let mut state = self.state();
        state.last_unique += 2;
        let header =
            Message::default().u32((HEADER_BYTES + body.0.len()) as u32).u32(opcode as u32);
        let header = header.u64(state.last_unique).u64(inode).zeros(8).u32(pid).zeros(4);
        state.unread.push_back(header.bytes(&body.0).0);
        self.arrived.notify_one();
        state.last_unique
    }

    pub fn call(&self, opcode: Opcode, inode: u64, pid: u32, body: Message) -> Result<Fields> {
        if self.is_aborted() {
            return Err(libc::ENOTCONN);
        }
        let (unique, reply) = (self.send(opcode, inode, pid, body), Reply::default());
        self.state().unanswered.insert(unique, reply.clone());
        reply.wait();
        Arc::into_inner(reply).and_then(OnceLock::into_inner).unwrap()
    }

    pub fn next_request(&self) -> Vec<u8> {
        let mut state =
            self.arrived.wait_while(self.state(), |state| state.unread.is_empty()).unwrap();
        state.unread.pop_front().unwrap()
    }

    pub fn answer(&self, unique: u64, answer: Result<Fields>) {
        if let Some(reply) = self.state().unanswered.remove(&unique) {
            let _ = reply.set(answer);
        }
    }

    pub fn abort(&self) {
        let mut state = self.state();
        state.is_aborted = true;
        for reply in std::mem::take(&mut state.unanswered).into_values() {
            let _ = reply.set(Err(libc::ENOTCONN));
        }
    }

    pub fn is_aborted(&self) -> bool {
        self.state().is_aborted
    }
}
