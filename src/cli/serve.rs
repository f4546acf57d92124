use clap::Args;

use crate::config::{Logins, Settings};
use crate::http::Server;

#[derive(Args)]
pub struct Serve {
    #[command(flatten)]
    logins: Logins,
    #[command(flatten)]
    settings: Settings,
}

impl Serve {
    pub async fn run(self) -> anyhow::Result<()> {
        let server = Server::start(&self.logins, &self.settings).await?;
        let stop = super::stop_signal()?;
        println!("Rowfence is serving on http://{}", server.address());
        server.run(stop).await
    }
}
