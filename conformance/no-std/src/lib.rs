//! If std were linked, its panic handler would clash with this one (E0152).

#![no_std]

use core::alloc::{GlobalAlloc, Layout};

pub use relaygrid_core::Node;

struct NoMemory;

// SAFETY: an allocator may always refuse, and this one is only ever compiled, never run.
unsafe impl GlobalAlloc for NoMemory {
    unsafe fn alloc(&self, _: Layout) -> *mut u8 {
        core::ptr::null_mut()
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
}

#[global_allocator]
static ALLOCATOR: NoMemory = NoMemory;

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {}
}
