//! Wraps an allocator, and remembers which account each allocation was charged to.
//!
//! A small allocation carries the account's id in a trailer. For a large one, a trailer would push the usual
//! power of two into the next size class, so its id is kept in a table by address.

#![expect(unsafe_code, reason = "there is no safe way to write an allocator")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU32};

use super::account::{self, AccountId};

/// No two allocations of this size begin within the same aligned span of it.
const SPAN: usize = 1024;
const SPANS_PER_LEAF: usize = 1 << 20;
/// Enough for addresses of 48 bits.
const LEAVES: usize = 1 << 18;

type Leaf = [AtomicU32; SPANS_PER_LEAF];

static OWNERS: [AtomicPtr<Leaf>; LEAVES] = [const { AtomicPtr::new(std::ptr::null_mut()) }; LEAVES];

/// For `#[global_allocator]`. Without it, only reservations are counted.
pub struct Counting<A>(pub A);

// SAFETY: each call goes to the inner allocator with a layout that is padded in the same way, and only the padding
// is written to. Counting neither allocates through this allocator nor unwinds.
unsafe impl<A: GlobalAlloc> GlobalAlloc for Counting<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the layout is the caller's, padded.
        unsafe { charged(self.0.alloc(padded(layout)), layout.size()) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the layout is the caller's, padded.
        unsafe { charged(self.0.alloc_zeroed(padded(layout)), layout.size()) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller got the block from this allocator with this layout.
        unsafe {
            account::credit(owner(block, layout.size()), layout.size());
            self.0.dealloc(block, padded(layout));
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller got the block from this allocator with this layout.
        unsafe {
            let owner = owner(block, layout.size());
            let moved = charged(self.0.realloc(block, padded(layout), padded_size(size)), size);
            if !moved.is_null() {
                account::credit(owner, layout.size());
            }
            moved
        }
    }
}

#[inline]
fn padded_size(size: usize) -> usize {
    if size < SPAN { size + size_of::<AccountId>() } else { size }
}

#[inline]
fn padded(layout: Layout) -> Layout {
    // SAFETY: the alignment is that of a valid layout, and only a small size changes.
    unsafe { Layout::from_size_align_unchecked(padded_size(layout.size()), layout.align()) }
}

/// # Safety
/// `block` is null, or is valid for the padded `size`.
#[inline]
unsafe fn charged(block: *mut u8, size: usize) -> *mut u8 {
    if block.is_null() {
        return block;
    }
    let owner = account::charge(size);
    if size < SPAN {
        // SAFETY: the trailer lies in the padding.
        unsafe { block.add(size).cast::<AccountId>().write_unaligned(owner) };
    } else {
        table_entry(block).store(owner, Relaxed);
    }
    block
}

/// # Safety
/// `block` came from [`charged`] with this `size`, and has not been freed.
#[inline]
unsafe fn owner(block: *mut u8, size: usize) -> AccountId {
    if size < SPAN {
        // SAFETY: `charged` wrote the trailer.
        unsafe { block.add(size).cast::<AccountId>().read_unaligned() }
    } else {
        table_entry(block).load(Relaxed)
    }
}

#[inline]
fn table_entry(block: *mut u8) -> &'static AtomicU32 {
    let span = block.addr() / SPAN;
    let slot = &OWNERS[span / SPANS_PER_LEAF % LEAVES];
    // SAFETY: a leaf is never freed, and zeroes are valid atomics.
    let leaf = unsafe { slot.load(Acquire).as_ref().unwrap_or_else(|| &*add_leaf(slot)) };
    &leaf[span % SPANS_PER_LEAF]
}

#[cold]
fn add_leaf(slot: &AtomicPtr<Leaf>) -> *mut Leaf {
    let layout = Layout::new::<Leaf>();
    // SAFETY: the layout has a size.
    let leaf = unsafe { System.alloc_zeroed(layout) };
    if leaf.is_null() {
        std::process::abort();
    }
    match slot.compare_exchange(std::ptr::null_mut(), leaf.cast(), AcqRel, Acquire) {
        Ok(_) => leaf.cast(),
        Err(winner) => {
            // SAFETY: it was allocated above, and no other thread has seen it.
            unsafe { System.dealloc(leaf, layout) };
            winner
        }
    }
}
