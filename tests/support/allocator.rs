//! An allocator that counts, for tests, benchmarks and examples about memory.
#![allow(unsafe_code, dead_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;
static LIVE: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);

/// What one thread has done, so that tests can run side by side.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub allocations: usize,
    pub live: isize,
    pub peak: isize,
}

thread_local! {
    static USAGE: Cell<Usage> = const { Cell::new(Usage { allocations: 0, live: 0, peak: 0 }) };
}

fn record(change: isize) {
    let before = LIVE.fetch_add(change as usize, Relaxed);
    PEAK.fetch_max(before.wrapping_add_signed(change), Relaxed);
    let Usage { allocations, live, peak } = USAGE.get();
    let (allocations, live) = (allocations + usize::from(change > 0), live + change);
    USAGE.set(Usage { allocations, live, peak: peak.max(live) });
}

// SAFETY: every call is passed on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        record(layout.size() as isize);
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        record(-(layout.size() as isize));
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        record(size as isize - layout.size() as isize);
        // SAFETY: the caller's promise.
        unsafe { System.realloc(block, layout, size) }
    }
}

/// What this thread has done since the last call.
pub fn take() -> Usage {
    USAGE.take()
}

/// What `work` does to this thread's heap.
pub fn measure(work: impl FnOnce()) -> Usage {
    take();
    work();
    take()
}

/// The bytes that the whole process holds.
pub fn live() -> usize {
    LIVE.load(Relaxed)
}

/// The most that the whole process ever held.
pub fn peak() -> usize {
    PEAK.load(Relaxed)
}

/// What this thread has allocated, less what it has freed, since the last [`take`].
pub fn held() -> isize {
    USAGE.get().live
}
