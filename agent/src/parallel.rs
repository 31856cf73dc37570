//! Small pieces of threading that several operations share.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{self, Scope, ScopedJoinHandle};

use crate::error::Result;

/// Locks `mutex`. A panic elsewhere ends the run through its own thread, so poison adds nothing.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `work` on each item, on up to `threads` threads, and hands the results to `take` on this thread,
/// in any order. Few results wait at a time. The first error from `take` ends it.
pub fn for_each<T: Sync, R: Send>(
    items: &[T],
    threads: usize,
    work: impl Fn(&T) -> R + Sync,
    mut take: impl FnMut(&T, R) -> Result<()>,
) -> Result<()> {
    if threads.min(items.len()) <= 1 {
        return items.iter().try_for_each(|item| take(item, work(item)));
    }
    let queue = Mutex::new(items.iter());
    let next = || lock(&queue).next();
    thread::scope(|scope| {
        let (sender, results) = crossbeam_channel::bounded(0);
        for _ in 0..threads.min(items.len()) {
            let (sender, work, next) = (sender.clone(), &work, &next);
            scope.spawn(move || while next().is_some_and(|item| sender.send((item, work(item))).is_ok()) {});
        }
        drop(sender);
        results.into_iter().try_for_each(|(item, result)| take(item, result))
    })
}

/// Starts a thread whose stack has room to recurse through the deepest tree that the format allows.
pub fn spawn_deep<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    work: impl FnOnce() -> T + Send + 'scope,
) -> ScopedJoinHandle<'scope, T> {
    thread::Builder::new().stack_size(64 << 20).spawn_scoped(scope, work).expect("a thread can be started")
}

/// Waits for a thread, and passes its panic on.
pub fn join<T>(handle: ScopedJoinHandle<'_, T>) -> T {
    handle.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
