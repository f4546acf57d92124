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
}

impl Serve {
    pub async fn run(self, modules: Modules) -> anyhow::Result<()> {
        let server = Rowfence::builder(self.logins, self.settings).modules(modules).bind().await?;
        let stop = super::stop_signal()?;
        println!("Rowfence is serving on http://{}", server.address());
        server.run(stop).await
    }
}
