//! Webhooks, after the Standard Webhooks specification. `sql/core/9_webhooks` keeps their state and their order.

mod api;
mod message;
mod sender;

use crate::identity::secret_key::Purpose;
pub use api::WebhooksApi;
pub use sender::Sender;

pub const SECRET: Purpose = Purpose { name: "webhook", remedy: "Rotate its secret." };
