//! Counts the memory that each thread allocates, from which a fiber knows how much its statement holds.
//!
//! Counting here, and not in the engine, leaves nothing out: syntax trees, plans, aggregates and values all count.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;

thread_local! {
    // It has no destructor, so an allocator may use it at any point of a thread's life.
    static BALANCE: Cell<isize> = const { Cell::new(0) };
}

/// Wraps the program's global allocator. Without it, statements have no limit on their memory as a whole.
pub struct Metered<A>(pub A);

#[inline]
fn count(bytes: isize) {
    BALANCE.set(BALANCE.get().wrapping_add(bytes));
}

/// What this thread has allocated, less what it has freed.
pub(crate) fn balance() -> isize {
    BALANCE.get()
}

/// The memory of the whole process apart from mapped files, where the system tells.
pub(crate) fn process_bytes() -> Option<usize> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kilobytes = |field| {
        let line = status.lines().find_map(|line| line.strip_prefix(field))?;
        line.trim().strip_suffix(" kB")?.parse::<usize>().ok()
    };
    Some((kilobytes("RssAnon:")? + kilobytes("VmSwap:")?) << 10)
}

#[allow(unsafe_code, reason = "an allocator's interface is unsafe")]
// SAFETY: Every call is passed on unchanged, and counting neither allocates nor unwinds.
unsafe impl<A: GlobalAlloc> GlobalAlloc for Metered<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size().cast_signed());
        // SAFETY: The caller's promises are those that the inner allocator asks for.
        unsafe { self.0.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size().cast_signed());
        // SAFETY: As in `alloc`.
        unsafe { self.0.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        count(new_size.cast_signed() - layout.size().cast_signed());
        // SAFETY: As in `alloc`, and the block came from the inner allocator.
        unsafe { self.0.realloc(block, layout, new_size) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-layout.size().cast_signed());
        // SAFETY: As in `realloc`.
        unsafe { self.0.dealloc(block, layout) }
    }
}
