//! A bounded queue from async callers to the store's threads.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio::sync::Semaphore;

use super::StoreError;

/// Enough to fill the next batch while one is flushed. Callers past it wait.
const CAPACITY: usize = 1024;

pub struct Queue<T> {
    items: Mutex<VecDeque<T>>,
    arrived: Condvar,
    places: Semaphore,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { items: Mutex::default(), arrived: Condvar::new(), places: Semaphore::new(CAPACITY) }
    }
}

impl<T> Queue<T> {
    pub async fn push(&self, item: T) -> Result<(), StoreError> {
        self.places.acquire().await.map_err(|_| StoreError::Failed)?.forget();
        self.insert(item)
    }

    /// For work that can wait: a full queue is [`StoreError::NoSpace`].
    pub fn try_push(&self, item: T) -> Result<(), StoreError> {
        self.places.try_acquire().map_err(|_| StoreError::NoSpace)?.forget();
        self.insert(item)
    }

    fn insert(&self, item: T) -> Result<(), StoreError> {
        let mut items = self.items.lock();
        if self.places.is_closed() {
            return Err(StoreError::Failed);
        }
        items.push_back(item);
        drop(items);
        self.arrived.notify_one();
        Ok(())
    }

    /// Waits for an item, then takes items for as long as `accept` agrees. It takes none if the
    /// wait runs out, and gives `None` once the queue is closed and empty.
    pub fn take(&self, wait: Duration, mut accept: impl FnMut(&T) -> bool) -> Option<Vec<T>> {
        let mut items = self.items.lock();
        let must_wait = |items: &mut VecDeque<T>| items.is_empty() && !self.places.is_closed();
        self.arrived.wait_while_for(&mut items, must_wait, wait);
        if items.is_empty() && self.places.is_closed() {
            return None;
        }
        let count = items.iter().take_while(|item| accept(item)).count();
        let taken = items.drain(..count).collect();
        drop(items);
        self.places.add_permits(count);
        Some(taken)
    }

    /// What is already queued can still be taken.
    pub fn close(&self) {
        let _items = self.items.lock();
        self.places.close();
        self.arrived.notify_all();
    }
}
