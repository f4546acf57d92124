use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use rowfence::demo::Manifest;

use super::{assert_fails_saying, printed, rowfence, signal};
use crate::support::*;

#[tokio::test]
async fn the_demo_keeps_its_data_and_stops_its_cluster() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("demo.json");
    let demo = || rowfence(&["demo", "--listen", "127.0.0.1:0", "--data-dir", folder.path().to_str().unwrap()]);

    for (earlier_starts, stop) in [Signal::SIGTERM, Signal::SIGKILL, Signal::SIGINT].into_iter().enumerate() {
        let _ = std::fs::remove_file(&file);
        let child = demo().spawn().unwrap();
        let manifest: Manifest =
            eventually("the demo is ready", async || serde_json::from_slice(&std::fs::read(&file).ok()?).ok()).await;
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        assert_fails_saying(demo().output().await, "another demo is running");

        let (guest, account) = (Client::new(&manifest.base_url), &manifest.accounts["customer_a"]);
        guest.post("/auth/sign-in", json!({"email": account.email, "password": account.password})).await.is(200);
        let caller = guest.header("authorization", &format!("Bearer {}", account.token));
        assert_eq!(caller.list("/customer-portal/orders?origin=Kept").await.len(), earlier_starts);
        caller.create("/customer-portal/orders", json!({"origin": "Kept"})).await;

        signal(&child, stop);
        let output = child.wait_with_output().await;
        let lock = folder.path().join("postgres/data/postmaster.pid");
        if stop == Signal::SIGKILL {
            eventually("Postgres has stopped", async || (!lock.exists()).then_some(())).await;
        } else {
            assert!(printed(output).contains(&manifest.base_url));
            assert!(!lock.exists());
        }
    }
}
