//! Makes glibc return freed memory to the system, which it would otherwise keep.

/// Fixes the mmap threshold. Otherwise glibc raises it after the first password hash, and keeps blocks of
/// that size in every thread's arena.
pub fn return_large_blocks() {
    #[cfg(target_env = "gnu")]
    // SAFETY: mallopt takes the allocator's own lock, and only changes a threshold.
    unsafe {
        nix::libc::mallopt(nix::libc::M_MMAP_THRESHOLD, 1 << 20);
    }
}

/// Returns free pages to the system. Call it after work that freed many small blocks.
pub fn return_free_pages() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim takes the allocator's own locks, and touches only what is free.
    unsafe {
        nix::libc::malloc_trim(0);
    }
}
