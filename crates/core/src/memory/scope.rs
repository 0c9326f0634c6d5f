//! Says which tracker the work on this thread belongs to, and carries that across tasks.

use std::cell::RefCell;
use std::io::{self, Read};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::Stream;
use pin_project_lite::pin_project;
use tokio::task::JoinHandle;

use super::account::{self, AccountId, SERVER};
use super::budget::PROCESS_BUDGET;
use super::consumer::{Consumer, Usage};
use super::tracker::MemoryTracker;
use crate::Result;
use crate::scheduling::Scheduled;

/// The next [`check`] comes soon enough for less.
const MIN_RESERVED: u64 = 1 << 20;

thread_local! {
    static CURRENT: RefCell<Option<Arc<MemoryTracker>>> = const { RefCell::new(None) };
}

/// Error 241 if the current query has passed a limit, or was chosen to make way for others.
#[inline]
pub fn check() -> Result<()> {
    CURRENT.with_borrow(|tracker| tracker.as_ref().map_or(Ok(()), |tracker| tracker.check()))
}

/// Sets `bytes` aside for this thread's next allocations, or fails with error 241. What they leave of it lapses
/// at the next await.
#[inline]
pub fn reserve(bytes: u64) -> Result<()> {
    if bytes <= MIN_RESERVED { Ok(()) } else { promise(Usage::Promised, bytes) }
}

/// As [`reserve`], for an upper bound that the step may well stay below. It never fails a query for its own limit.
#[inline]
pub fn reserve_estimate(bytes: u64) -> Result<()> {
    if bytes <= MIN_RESERVED { Ok(()) } else { promise(Usage::Estimated, bytes) }
}

fn promise(usage: Usage, bytes: u64) -> Result<()> {
    let of_process = || PROCESS_BUDGET.get().map(|budget| budget.polled_tracker(Consumer::Connection));
    let Some(tracker) = current().or_else(of_process) else { return Ok(()) };
    let more = bytes.saturating_sub(account::promised_to_thread() as u64);
    if more > 0 {
        tracker.try_grow(usage, more)?;
        account::promise_to_thread(&tracker.state.account, more as i64);
    }
    Ok(())
}

/// The tracker of the work on this thread.
pub fn current() -> Option<Arc<MemoryTracker>> {
    CURRENT.with_borrow(Clone::clone)
}

/// Runs `work`, whose allocations go into a cache or a table, without charging them to the current query.
/// Its reservations are still the query's.
pub fn charge_to_server<T>(work: impl FnOnce() -> T) -> T {
    let _outer = Outer(account::switch_to(SERVER));
    work()
}

struct Outer(AccountId);

impl Drop for Outer {
    fn drop(&mut self) {
        account::switch_to(self.0);
    }
}

/// Lends `tracker` to this thread for the time of `work`.
fn within<T>(tracker: &mut Option<Arc<MemoryTracker>>, work: impl FnOnce() -> T) -> T {
    struct Lent<'a>(&'a mut Option<Arc<MemoryTracker>>);
    impl Drop for Lent<'_> {
        fn drop(&mut self) {
            CURRENT.with_borrow_mut(|current| std::mem::swap(current, self.0));
        }
    }
    let owner = tracker.as_ref().map_or(SERVER, |tracker| tracker.state.account.id());
    CURRENT.with_borrow_mut(|current| std::mem::swap(current, tracker));
    let (_lent, _outer) = (Lent(tracker), Outer(account::switch_to(owner)));
    work()
}

impl MemoryTracker {
    /// Charges all that `work` allocates on this thread, and in the tasks that it starts with [`spawn`].
    pub fn run<T>(self: &Arc<Self>, work: impl FnOnce() -> T) -> T {
        within(&mut Some(self.clone()), work)
    }

    /// The same for each poll of a future or a stream.
    pub fn track<T>(self: &Arc<Self>, work: T) -> Tracked<T> {
        Tracked { work, tracker: Some(self.clone()) }
    }
}

pin_project! {
    pub struct Tracked<T> {
        #[pin]
        work: T,
        tracker: Option<Arc<MemoryTracker>>,
    }
}

impl<T> Tracked<T> {
    /// For a future that is spawned: it then shares the cores as a part of its query.
    pub fn into_task(self) -> Scheduled<Self> {
        let share = self.tracker.as_ref().map(|tracker| tracker.cpu.clone());
        Scheduled::new(self, share)
    }
}

impl<T: Future> Future for Tracked<T> {
    type Output = T::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T::Output> {
        let this = self.project();
        within(this.tracker, || this.work.poll(context))
    }
}

impl<T: Stream> Stream for Tracked<T> {
    type Item = T::Item;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T::Item>> {
        let this = self.project();
        within(this.tracker, || this.work.poll_next(context))
    }
}

/// Keeps a future with the current tracker, wherever it is polled.
pub fn inherit<T>(work: T) -> Tracked<T> {
    Tracked { work, tracker: current() }
}

/// Keeps a closure with the current tracker, wherever it is called.
pub fn inherit_blocking<T>(work: impl FnOnce() -> T) -> impl FnOnce() -> T {
    let mut tracker = current();
    move || within(&mut tracker, work)
}

/// `tokio::spawn`, for a part of the current query.
pub fn spawn<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    tokio::spawn(inherit(work).into_task())
}

/// `tokio::task::spawn_blocking`, for a part of the current query.
pub fn spawn_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    tokio::task::spawn_blocking(inherit_blocking(work))
}

/// Input of unknown length whose reader may keep all of it. It calls [`check`] before each read.
pub struct CheckedReader<R>(pub R);

impl<R: Read> Read for CheckedReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        check()?;
        let length = buffer.len().min(MIN_RESERVED as usize);
        self.0.read(&mut buffer[..length])
    }
}
