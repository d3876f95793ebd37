//! Makes glibc's allocator give back the memory that reading the settings took.
//!
//! It keeps freed memory in a heap for each thread, and a reload may run on any thread. Left alone,
//! the process would grow by the peak of a whole reload for each of them.

/// Fixes the sizes from which memory is given back as soon as it is freed. Otherwise glibc raises
/// them to 32 and 64 MiB as it sees large blocks, and [`release_free_memory`] leaves that much at the
/// end of each thread's heap.
pub(super) fn configure() {
    // SAFETY: `mallopt` takes no pointer, and accepts any value for these two settings.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    #[allow(unsafe_code)]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 << 20);
    }
}

/// Gives every free page back to the kernel.
pub(super) fn release_free_memory() {
    // SAFETY: `malloc_trim` takes no pointer, and any thread may call it at any time.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    #[allow(unsafe_code)]
    unsafe {
        libc::malloc_trim(0);
    }
}
