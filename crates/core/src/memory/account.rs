//! The counters that the allocator updates. What it calls here must not allocate, lock or panic.
//!
//! Accounts are slots of a static table, since an allocation can outlive the query that made it. An id holds a slot
//! and a generation, so freeing such an allocation does not credit the slot's next user.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU32};
use std::thread::Thread;

use parking_lot::Mutex;

pub(super) type AccountId = u32;

/// Owns the caches and whatever is allocated outside a query. Its memory is measured, not counted.
pub(super) const SERVER: AccountId = 0;
const SLOTS: u32 = 1 << 16;
/// A thread gathers this much before it updates the account, which all threads of a query share. The columns of one
/// batch come and go within it.
const MAX_UNTRACKED: i64 = 1 << 20;
/// From this size, an allocation is watched for doubling.
const LARGE: i64 = 1 << 20;

static ACCOUNTS: [Account; SLOTS as usize] = [const { Account::new() }; SLOTS as usize];
/// The ids that are free for reuse, and how many slots were ever used.
static FREE: Mutex<(Vec<AccountId>, u32)> = Mutex::new((Vec::new(), 0));
/// Woken when an account passes its `alarm`.
pub(super) static WORKER: OnceLock<Thread> = OnceLock::new();

#[derive(Debug)]
#[repr(align(128))]
pub(super) struct Account {
    id: AtomicU32,
    pub allocated: AtomicI64,
    /// The part of `allocated` that is in large allocations.
    large: AtomicI64,
    /// The size of the largest buffer that has grown by doubling.
    doubled: AtomicI64,
    /// How many such buffers may grow at the same moment.
    threads: AtomicI64,
    /// What operators say that they hold. It is mostly the same memory as `allocated`.
    pub held: AtomicI64,
    /// What they hold of the server's memory, such as fetched pages.
    pub borrowed: AtomicI64,
    /// Granted to threads that have yet to allocate it.
    pub promised: AtomicI64,
    pub peak: AtomicI64,
    /// Above this [`Self::demand`], the budget must look at the account again.
    pub alarm: AtomicI64,
}

struct ThreadState {
    /// The account of the work that this thread is doing.
    owner: Cell<AccountId>,
    /// Not yet added to that account.
    untracked: Cell<i64>,
    promised: Cell<i64>,
    last_large: Cell<i64>,
}

thread_local! {
    static THREAD: ThreadState = const {
        ThreadState { owner: Cell::new(SERVER), untracked: Cell::new(0), promised: Cell::new(0), last_large: Cell::new(0) }
    };
}

impl Account {
    const fn new() -> Self {
        Self {
            id: AtomicU32::new(SERVER),
            allocated: AtomicI64::new(0),
            large: AtomicI64::new(0),
            doubled: AtomicI64::new(0),
            threads: AtomicI64::new(0),
            held: AtomicI64::new(0),
            borrowed: AtomicI64::new(0),
            promised: AtomicI64::new(0),
            peak: AtomicI64::new(0),
            alarm: AtomicI64::new(0),
        }
    }

    /// `None` if all slots are in use.
    pub fn open(threads: i64) -> Option<&'static Self> {
        let (free, used) = &mut *FREE.lock();
        let id = free.pop().or_else(|| {
            *used = SLOTS.min(*used + 1);
            (*used < SLOTS).then_some(*used)
        })?;
        let account = slot(id);
        let Self { allocated, large, doubled, held, borrowed, promised, peak, .. } = account;
        for counter in [allocated, large, doubled, held, borrowed, promised, peak] {
            counter.store(0, Relaxed);
        }
        account.threads.store(threads, Relaxed);
        account.id.store(id, Relaxed);
        Some(account)
    }

    /// An account that no allocation is charged to.
    pub fn unlisted() -> Box<Self> {
        Box::new(Self::new())
    }

    pub fn close(&self) {
        let next_generation = self.id.swap(SERVER, Relaxed).wrapping_add(SLOTS);
        FREE.lock().0.push(next_generation);
    }

    pub fn id(&self) -> AccountId {
        self.id.load(Relaxed)
    }

    /// What counts against a query's own limit.
    #[inline]
    pub fn used(&self) -> i64 {
        self.allocated.load(Relaxed).max(self.held.load(Relaxed))
    }

    /// A buffer that doubles is allocated before anyone can object, so twice its size must be free beforehand.
    #[inline]
    pub fn headroom(&self) -> i64 {
        2 * self.large.load(Relaxed).min(self.doubled.load(Relaxed) * self.threads.load(Relaxed)).max(0)
    }

    /// All that the server must have for it.
    #[inline]
    pub fn demand(&self) -> i64 {
        self.used() + self.borrowed.load(Relaxed) + self.promised.load(Relaxed).max(self.headroom())
    }

    #[inline]
    pub fn is_past_alarm(&self, more: i64) -> bool {
        self.demand() + more > self.alarm.load(Relaxed)
    }

    fn wake_worker_if_past_alarm(&self) {
        if let Some(worker) = WORKER.get().filter(|_| self.is_past_alarm(0)) {
            worker.unpark();
        }
    }
}

#[inline]
fn slot(id: AccountId) -> &'static Account {
    &ACCOUNTS[(id % SLOTS) as usize]
}

impl ThreadState {
    #[inline(never)]
    fn flush(&self) {
        let (account, bytes) = (slot(self.owner.get()), self.untracked.replace(0));
        let allocated = account.allocated.fetch_add(bytes, Relaxed) + bytes;
        if bytes > 0 {
            self.draw_promise(bytes);
            if allocated > account.peak.load(Relaxed) {
                account.peak.fetch_max(allocated, Relaxed);
            }
            account.wake_worker_if_past_alarm();
        }
    }

    fn draw_promise(&self, bytes: i64) {
        let drawn = self.promised.get().min(bytes);
        if drawn > 0 {
            self.promised.update(|promised| promised - drawn);
            slot(self.owner.get()).promised.fetch_sub(drawn, Relaxed);
        }
    }

    #[inline(never)]
    fn charge_now(&self, size: i64) {
        if size >= LARGE {
            slot(self.owner.get()).large.fetch_add(size, Relaxed);
            self.last_large.set(size);
        }
        self.flush();
    }

    #[inline(never)]
    fn credit_now(&self, owner: AccountId, size: i64) {
        let account = slot(owner);
        if account.id() != owner {
            return;
        }
        let is_own = owner == self.owner.get();
        account.allocated.fetch_sub(size - if is_own { self.untracked.replace(0) } else { 0 }, Relaxed);
        if size >= LARGE {
            account.large.fetch_sub(size, Relaxed);
            // A buffer that grows allocates its larger successor, and frees itself straight after.
            let successor = self.last_large.replace(0);
            if is_own && (size + size / 4..=4 * size).contains(&successor) {
                account.doubled.fetch_max(successor, Relaxed);
                account.wake_worker_if_past_alarm();
            }
        }
    }
}

/// Returns the account that was charged.
#[inline]
pub(super) fn charge(size: usize) -> AccountId {
    THREAD.with(|thread| {
        let owner = thread.owner.get();
        if owner != SERVER {
            thread.untracked.update(|untracked| untracked + size as i64);
            if thread.untracked.get() >= MAX_UNTRACKED || size as i64 >= LARGE {
                thread.charge_now(size as i64);
            }
        }
        owner
    })
}

#[inline]
pub(super) fn credit(owner: AccountId, size: usize) {
    if owner != SERVER {
        THREAD.with(|thread| {
            let untracked = thread.untracked.get() - size as i64;
            if owner == thread.owner.get() && untracked > -MAX_UNTRACKED && (size as i64) < LARGE {
                thread.untracked.set(untracked);
            } else {
                thread.credit_now(owner, size as i64);
            }
        });
    }
}

/// Charges this thread's allocations to `owner` from now on, and returns the account that they went to before.
/// What is left of a promise to this thread lapses.
pub(super) fn switch_to(owner: AccountId) -> AccountId {
    THREAD.with(|thread| {
        if thread.untracked.get() != 0 {
            thread.flush();
        }
        thread.draw_promise(i64::MAX);
        thread.owner.replace(owner)
    })
}

/// What this thread has been granted and has not allocated yet.
pub(super) fn promised_to_thread() -> i64 {
    THREAD.with(|thread| thread.promised.get())
}

/// Lets this thread's next allocations draw on `bytes` of the account's `promised`.
pub(super) fn promise_to_thread(account: &Account, bytes: i64) {
    THREAD.with(|thread| match thread.owner.get() {
        owner if owner != SERVER && owner == account.id() => {
            thread.promised.update(|promised| promised + bytes)
        }
        _ => _ = account.promised.fetch_sub(bytes, Relaxed),
    });
}
