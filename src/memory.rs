//! Has glibc give memory back that it would otherwise keep for good.

/// Left alone, glibc learns from the first password hash to keep blocks of that size, in every thread's arena.
pub fn return_large_blocks() {
    #[cfg(target_env = "gnu")]
    // SAFETY: mallopt takes the allocator's own lock, and only changes a threshold.
    unsafe {
        nix::libc::mallopt(nix::libc::M_MMAP_THRESHOLD, 1 << 20);
    }
}

/// For after work that freed many small blocks.
pub fn return_free_pages() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim takes the allocator's own locks, and touches only what is free.
    unsafe {
        nix::libc::malloc_trim(0);
    }
}
