mod agreement;
mod check;
mod explain;
mod garage;
mod mistakes;
mod review;
mod scaffold;
mod triggers;
mod verify;
mod waivers;

use rowfence::inspect::verify::{Breadth, Verdict, Verifier};

use crate::support::*;

async fn verify(world: &World, tables: &[&str]) -> Vec<Verdict> {
    let verifier = Verifier::open(&world.database.urls.migrate_url, Breadth { orgs: 3, members: 4 }).await.unwrap();
    verifier.verify(&tables.iter().map(|name| (*name).to_owned()).collect::<Vec<_>>()).await.unwrap()
}
