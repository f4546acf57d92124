use clap::Args;

use crate::config::{Logins, Settings};
use crate::module::Modules;
use crate::server::Rowfence;

#[derive(Args)]
pub struct Serve {
    #[command(flatten)]
    logins: Logins,
    #[command(flatten)]
    settings: Settings,

    /// Encrypts second factors. It has 32 characters or more, and is the same on every server.
    #[arg(long, env = "ROWFENCE_SECRET_KEY", hide_env_values = true, value_name = "KEY")]
    secret_key: Option<String>,
}

impl Serve {
    pub async fn run(self, modules: Modules) -> anyhow::Result<()> {
        let builder = Rowfence::builder(self.logins, self.settings).modules(modules);
        let server = builder.secret_key(self.secret_key.unwrap_or_default()).bind().await?;
        let stop = super::stop_signal()?;
        println!("Rowfence is serving on http://{}", server.address());
        server.run(stop).await
    }
}
