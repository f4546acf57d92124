//! Work that takes a core, on a thread of its own.

use tokio::sync::oneshot;

use crate::db::Permit;
use crate::error::{Problem, Result};

#[derive(PartialEq)]
pub enum Priority {
    Normal,
    Low,
}

/// The permit moves with the work, so a request that is cancelled frees it only once the work has stopped.
pub async fn run<T: Send + 'static>(
    permit: Permit,
    priority: Priority,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<(T, Permit)> {
    let (sender, outcome) = oneshot::channel();
    // A new thread each time, since a lowered priority cannot be raised again.
    std::thread::Builder::new().spawn(move || {
        if priority == Priority::Low {
            lower_priority();
        }
        drop(sender.send((work(), permit)));
    })?;
    outcome.await.map_err(|_| Problem::internal("a worker panicked"))
}

/// For short work. What had to wait for its permit is part of a flood, and gets a low priority.
pub async fn run_in_turn<T: Send + 'static>(permit: Permit, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    let priority = if permit.was_queued() { Priority::Low } else { Priority::Normal };
    Ok(run(permit, priority, work).await?.0)
}

/// Lets other requests take the core first. Only on Linux does a thread have a priority of its own.
fn lower_priority() {
    #[cfg(target_os = "linux")]
    // SAFETY: nice takes no pointer, and changes only the scheduling of this thread.
    unsafe {
        nix::libc::nice(10);
    }
}
