//! Shares the cores among queries.
//!
//! There are more query threads than cores. A query that has used little CPU time runs on any of them at once. The
//! others take [`Turns`], of which there is one for each core, so they never fill the threads. A turn goes to the task
//! with the earliest deadline. Much CPU time and a low priority put a deadline off, but only so far, so nothing starves.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pin_project_lite::pin_project;
use tokio::runtime::{Handle, RuntimeFlavor};

/// A query that has used less needs no turn.
const LIGHT: Duration = Duration::from_millis(30);
/// A turn lasts at least this long.
const SLICE: Duration = Duration::from_millis(2);
const DELAY_DIVISOR: u32 = 32;
const MAX_DELAY_FOR_USE: Duration = Duration::from_millis(20);
const MERGE_DELAY: Duration = Duration::from_millis(10);
const DELAY_PER_PRIORITY: Duration = Duration::from_millis(50);
const LOWEST_PRIORITY: u64 = 10;

thread_local! {
    static TURNS: RefCell<Option<Arc<Turns>>> = const { RefCell::new(None) };
    static SLICE_IN_PROGRESS: RefCell<Option<Slice>> = const { RefCell::new(None) };
}

/// What the tasks of one query or merge have in common.
#[derive(Debug, Default)]
pub struct CpuShare {
    used_nanos: AtomicU64,
    priority: AtomicU64,
    is_merge: bool,
}

impl CpuShare {
    pub fn new(is_merge: bool) -> Self {
        Self { is_merge, ..Self::default() }
    }

    /// As the setting: 1 is the highest, and 0 the same.
    pub fn set_priority(&self, priority: u64) {
        self.priority.store(priority, Relaxed);
    }

    fn used(&self) -> Duration {
        Duration::from_nanos(self.used_nanos.load(Relaxed))
    }

    fn delay(&self) -> Duration {
        let steps = self.priority.load(Relaxed).clamp(1, LOWEST_PRIORITY) as u32 - 1;
        (self.used() / DELAY_DIVISOR).min(MAX_DELAY_FOR_USE)
            + DELAY_PER_PRIORITY * steps
            + MERGE_DELAY * u32::from(self.is_merge)
    }
}

pub struct Turns(Mutex<Queue>);

/// A deadline, and a number that makes it unique.
type Place = (Instant, u64);

struct Queue {
    free: usize,
    tickets: u64,
    waiting: BTreeMap<Place, Waker>,
}

impl Turns {
    pub fn new(count: usize) -> Arc<Self> {
        Arc::new(Self(Mutex::new(Queue { free: count, tickets: 0, waiting: BTreeMap::new() })))
    }

    /// Makes the [`Scheduled`] tasks on this thread take these turns.
    pub fn govern_this_thread(self: &Arc<Self>) {
        TURNS.set(Some(self.clone()));
    }

    fn ticket(self: Arc<Self>, deadline: Instant) -> Ticket {
        let mut queue = self.0.lock();
        queue.tickets += 1;
        let place = (deadline, queue.tickets);
        match queue.free.checked_sub(1) {
            Some(free) => queue.free = free,
            None => drop(queue.waiting.insert(place, Waker::noop().clone())),
        }
        drop(queue);
        Ticket { turns: self, place }
    }
}

/// It is a turn once its place has left the queue.
struct Ticket {
    turns: Arc<Turns>,
    place: Place,
}

impl Ticket {
    fn must_wait(&self, waker: &Waker) -> bool {
        self.turns.0.lock().waiting.get_mut(&self.place).map(|own| own.clone_from(waker)).is_some()
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut queue = self.turns.0.lock();
        if queue.waiting.remove(&self.place).is_some() {
            return;
        }
        let Some((_, next)) = queue.waiting.pop_first() else { return queue.free += 1 };
        drop(queue);
        next.wake();
    }
}

/// One poll of a task.
struct Slice {
    start: Instant,
    share: Arc<CpuShare>,
    turn: Option<Ticket>,
}

impl Slice {
    /// It ends even if nothing waits for a turn, since no other thread can take the last task that this one has woken.
    fn is_over(&self) -> bool {
        let now = Instant::now();
        let is_first = |(deadline, _): &Place| *deadline < now + self.share.delay();
        now - self.start >= SLICE
            && self
                .turn
                .as_ref()
                .is_none_or(|turn| turn.turns.0.lock().waiting.keys().next().is_none_or(is_first))
    }
}

/// Ends the slice, even after a panic.
struct SliceEnd;

impl Drop for SliceEnd {
    fn drop(&mut self) {
        if let Some(Slice { start, share, .. }) = SLICE_IN_PROGRESS.take() {
            share.used_nanos.fetch_add(start.elapsed().as_nanos() as u64, Relaxed);
        }
    }
}

pin_project! {
    /// Must be a whole task: a turn that is handed to it is lost to the others until it is polled or dropped.
    pub struct Scheduled<T> {
        #[pin]
        work: T,
        share: Option<Arc<CpuShare>>,
        ticket: Option<Ticket>,
    }
}

impl<T> Scheduled<T> {
    pub fn new(work: T, share: Option<Arc<CpuShare>>) -> Self {
        Self { work, share, ticket: None }
    }
}

impl<T: Future> Future for Scheduled<T> {
    type Output = T::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T::Output> {
        let this = self.project();
        let Some(share) = this.share else { return this.work.poll(context) };
        if this.ticket.is_none() && share.used() >= LIGHT {
            *this.ticket =
                TURNS.with_borrow(Clone::clone).map(|turns| turns.ticket(Instant::now() + share.delay()));
        }
        if this.ticket.as_ref().is_some_and(|ticket| ticket.must_wait(context.waker())) {
            return Poll::Pending;
        }
        SLICE_IN_PROGRESS.set(Some(Slice {
            start: Instant::now(),
            share: share.clone(),
            turn: this.ticket.take(),
        }));
        let _end = SliceEnd;
        this.work.poll(context)
    }
}

/// For a loop that may never have to wait, between two batches.
pub async fn yield_if_due() {
    match SLICE_IN_PROGRESS.with_borrow(|slice| slice.as_ref().is_some_and(Slice::is_over)) {
        true => tokio::task::yield_now().await,
        false => tokio::task::consume_budget().await,
    }
}

/// Runs `wait`, which blocks, while others get this thread's turn and its tasks.
pub fn step_aside<T>(wait: impl FnOnce() -> T) -> T {
    drop(SliceEnd);
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(wait),
        _ => wait(),
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn share(used: Duration, priority: u64) -> Option<Arc<CpuShare>> {
        let used_nanos = (used.as_nanos() as u64).into();
        Some(Arc::new(CpuShare { used_nanos, priority: priority.into(), is_merge: false }))
    }

    #[test]
    fn light_work_needs_no_turn_and_the_rest_goes_by_deadline() {
        let turns = Turns::new(1);
        turns.govern_this_thread();
        let held = turns.clone().ticket(Instant::now());
        let task = |used, priority| Box::pin(Scheduled::new(async {}, share(used, priority)));
        let runs = |task: &mut Pin<Box<Scheduled<_>>>| task.as_mut().now_or_never().is_some();
        assert!(runs(&mut task(Duration::ZERO, 0)));
        let [mut high, mut dropped, mut low] = [1, 5, 1000].map(|priority| task(LIGHT, priority));
        assert_eq!([&mut high, &mut dropped, &mut low].map(runs), [false; 3]);
        drop(held);
        assert_eq!([&mut low, &mut dropped, &mut high].map(runs), [false, false, true]);
        assert!(!runs(&mut low));
        drop(dropped);
        assert!(runs(&mut low));
        assert_eq!(turns.0.lock().free, 1);
    }

    #[test]
    fn a_task_that_blocks_gives_up_its_turn() {
        let turns = Turns::new(1);
        turns.govern_this_thread();
        let free = || turns.0.lock().free;
        let work = Scheduled::new(async { [free(), step_aside(free)] }, share(LIGHT, 0));
        assert_eq!(work.now_or_never(), Some([0, 1]));
        assert_eq!(free(), 1);
    }
}
