mod bad_days;
mod bad_week;
mod documents;
mod fleet;
mod loads;
mod money;
mod orders;
mod whole_job;

use crate::support::*;

/// A booked order of customer_a, and a load for it that is on offer to carrier_x.
struct Job {
    order: String,
    load: String,
}

impl Job {
    async fn offered(world: &World) -> Self {
        let order = world
            .http("customer_a")
            .create("/customer-portal/orders", json!({"origin": "NYC", "destination": "Boston"}))
            .await;
        let load = world.http("dispatcher").create("/freight/loads", json!({"orderId": order})).await;
        let job = Self { order, load };
        job.offer_to(world, "carrier_x").await.is(200);
        job
    }

    async fn accepted(world: &World) -> Self {
        let job = Self::offered(world).await;
        world.http("carrier_x").act(&job.for_carrier("/accept")).await.is(200);
        job
    }

    async fn offer_to(&self, world: &World, carrier: &str) -> Reply {
        world
            .http("dispatcher")
            .post(&self.for_staff("/offer"), json!({"carrierId": world.party_id(carrier), "rate": "700.00"}))
            .await
    }

    fn for_staff(&self, rest: &str) -> String {
        format!("/freight/loads/{}{rest}", self.load)
    }

    fn for_carrier(&self, rest: &str) -> String {
        format!("/carrier-portal/loads/{}{rest}", self.load)
    }

    fn for_customer(&self, rest: &str) -> String {
        format!("/customer-portal/orders/{}{rest}", self.order)
    }
}
