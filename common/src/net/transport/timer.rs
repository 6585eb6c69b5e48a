//! A connection's timer, which does not wake an idle process for a deadline that has been put off.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use quinn::AsyncTimer;
use tokio::time::{Sleep, sleep_until};

/// Tokio postpones a timer by waking at the old deadline. That suits a busy connection, whose
/// deadline creeps. A step like this one means that all has been acknowledged.
const LARGE_POSTPONEMENT: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub struct Timer(Pin<Box<Sleep>>);

impl Timer {
    pub fn new(deadline: Instant) -> Self {
        Self(Box::pin(sleep_until(deadline.into())))
    }
}

impl AsyncTimer for Timer {
    fn reset(mut self: Pin<&mut Self>, deadline: Instant) {
        if deadline > self.0.deadline().into_std() + LARGE_POSTPONEMENT {
            self.0.set(sleep_until(deadline.into()));
        } else {
            self.0.as_mut().reset(deadline.into());
        }
    }

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<()> {
        Future::poll(self.0.as_mut(), context)
    }
}
