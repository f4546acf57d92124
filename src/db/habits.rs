//! What a pool learns about the way to Postgres. A pooler or a setting there may rule out its shortcuts.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

#[derive(Default)]
pub struct Habits {
    avoids_lone_statements: AtomicBool,
    edition: AtomicU32,
}

impl Habits {
    /// Whether a statement may set its own caller, with no `BEGIN`.
    pub fn sends_alone(&self) -> bool {
        !self.avoids_lone_statements.load(Relaxed)
    }

    pub fn stop_sending_alone(&self, reason: &str) {
        if !self.avoids_lone_statements.swap(true, Relaxed) {
            tracing::info!(reason, "each request now sets its caller in a statement of its own");
        }
    }

    /// A part of each prepared statement's text.
    pub fn edition(&self) -> u32 {
        self.edition.load(Relaxed)
    }

    /// A pooler keeps a statement by its text, even once a change of the schema has made it stale. The number is
    /// random, since other servers use that pooler too.
    pub fn renew_statements(&self) {
        self.edition.store(getrandom::u32().unwrap_or_else(|_| self.edition().wrapping_add(1)), Relaxed);
    }
}
