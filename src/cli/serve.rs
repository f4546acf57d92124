use clap::Args;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::config::{Logins, Settings};
use crate::module::Modules;
use crate::server::Rowfence;

#[derive(Args)]
pub struct Serve {
    #[command(flatten)]
    logins: Logins,
    #[command(flatten)]
    settings: Settings,

    /// Encrypts second factors and webhooks' secrets. It has 32 characters or more, and is the same on every server.
    #[arg(long, env = "ROWFENCE_SECRET_KEY", hide_env_values = true, value_name = "KEY")]
    secret_key: Option<String>,
}

impl Serve {
    pub async fn run(self, modules: Modules) -> anyhow::Result<()> {
        allow_more_files();
        let builder = Rowfence::builder(self.logins, self.settings).modules(modules);
        let server = builder.secret_key(self.secret_key.unwrap_or_default()).bind().await?;
        let stop = super::stop_signal()?;
        println!("Rowfence is serving on http://{}", server.address());
        server.run(stop).await
    }
}

/// Each stream is an open socket, and the usual soft limit is 1,024.
pub(super) fn allow_more_files() {
    let raised =
        getrlimit(Resource::RLIMIT_NOFILE).and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
    if let Err(error) = raised {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}
