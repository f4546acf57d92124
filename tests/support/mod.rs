mod accounts;
mod client;
mod cluster;
mod own_cluster;
mod page;
mod relay;
mod sql;
mod world;

pub use accounts::Factor;
pub use client::{Client, Reply};
pub use cluster::{Scratch, shared};
pub use own_cluster::{OwnCluster, on_port};
pub use relay::Relay;
pub use serde_json::{Value, json};
pub use sql::Sql;
pub use world::{World, start_server, workshop};

/// A well-formed id that no row has.
pub const MISSING: &str = "01890000-0000-7000-8000-000000000000";

/// Roles are cluster-wide. A test that makes a faulty one holds this to write, and one that lints them, to read.
pub static CLUSTER_ROLES: tokio::sync::RwLock<()> = tokio::sync::RwLock::const_new(());

pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string")).to_owned()
}

/// Waits for something that happens in the background.
pub async fn eventually<T>(what: &str, mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    for _ in 0..2400 {
        if let Some(found) = attempt().await {
            return found;
        }
        tokio::time::sleep(std::time::Duration::from_millis(25)).await;
    }
    panic!("gave up waiting until {what}");
}

/// Compares a generated file with the committed one. `UPDATE_GENERATED=1` rewrites it instead.
pub fn assert_committed(path: &str, generated: &str) {
    let file = format!("{}/{path}", env!("CARGO_MANIFEST_DIR"));
    if std::env::var_os("UPDATE_GENERATED").is_some() {
        std::fs::write(&file, generated).unwrap();
    }
    let committed = std::fs::read_to_string(&file).unwrap_or_default();
    assert!(committed == generated, "{path} has drifted. Run `UPDATE_GENERATED=1 scripts/test` and review the diff");
}

/// The same run each time, unless `ROWFENCE_TEST_SEED` picks another.
pub fn seeded_random() -> fastrand::Rng {
    fastrand::Rng::with_seed(std::env::var("ROWFENCE_TEST_SEED").map_or(7, |seed| seed.parse().unwrap()))
}

/// The input with a few cuts, changed bytes and these pieces put in.
pub fn damage(random: &mut fastrand::Rng, input: &[u8], pieces: &[&str]) -> Vec<u8> {
    let mut bytes = input.to_vec();
    for _ in 0..random.u8(1..4) {
        let start = random.usize(..=bytes.len());
        let end = bytes.len().min(start + random.usize(..4));
        let piece = if random.u8(..5) == 0 { vec![random.u8(..)] } else { pieces[random.usize(..pieces.len())].into() };
        bytes.splice(start..end, piece);
    }
    bytes
}
