use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use clap::Args;
use nix::fcntl::{Flock, FlockArg};

use crate::config::Settings;
use crate::db::cluster::Cluster;
use crate::demo::{self, Manifest};
use crate::module::Modules;
use crate::schema::migrate;
use crate::server::{Rowfence, Server};

#[derive(Args)]
pub struct Demo {
    /// Where the cluster and demo.json live. The data is kept between starts.
    #[arg(long, default_value = ".demo", value_name = "DIR")]
    data_dir: PathBuf,

    /// The folder of a module of your own. Repeat it for each.
    #[arg(long = "module", value_name = "DIR")]
    folders: Vec<PathBuf>,

    #[command(flatten)]
    settings: Settings,
}

impl Demo {
    pub async fn run(mut self, modules: Modules) -> anyhow::Result<()> {
        self.settings.mail.mail_dir.get_or_insert(self.data_dir.join("mail"));
        let mut stop = Box::pin(super::stop_signal()?);
        let folder = &self.data_dir;
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
        let lock =
            File::create(folder.join("lock")).with_context(|| format!("cannot write in {}", folder.display()))?;
        let _lock = Flock::lock(lock, FlockArg::LockExclusiveNonblock).map_err(|_| {
            anyhow!("another demo is running in {}. Stop it, or pass another --data-dir", folder.display())
        })?;
        // This file exists only once the demo is ready.
        let manifest_path = folder.join("demo.json");
        let _ = fs::remove_file(&manifest_path);

        let (_cluster, server, manifest) = tokio::select! {
            started = self.start(modules) => started?,
            () = &mut stop => return Ok(()),
        };
        let installed = migrate::installed(&manifest.database.migrate_url).await?;
        write_privately(&manifest_path, &manifest)?;
        print_welcome(&manifest, &manifest_path, &installed);
        server.run(stop).await
    }

    async fn start(&self, modules: Modules) -> anyhow::Result<(Cluster, Server, Manifest)> {
        super::serve::allow_more_files();
        let built_in = modules.built_in()?;
        let sql = built_in.with_folders(&self.folders)?;
        let cluster = Cluster::start(&self.data_dir.join("postgres"), &[]).await?;
        let mut manifest = demo::install_with(&cluster, "rowfence", &sql, &built_in).await?;
        // The key comes from a file beside the cluster's data, so it lasts between starts and is in no dump.
        let key = crate::secret::digest(cluster.password_for("secret key").as_bytes());
        let builder = Rowfence::builder(manifest.database.logins(), self.settings.clone());
        let server = builder.modules(modules).secret_key(key).bind().await?;
        let mut address = server.address();
        if address.ip().is_unspecified() {
            address.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
        }
        manifest.base_url = format!("http://{address}");
        Ok((cluster, server, manifest))
    }
}

/// A temporary file has mode 0600, and the rename means that no reader sees half of it.
fn write_privately(path: &Path, manifest: &Manifest) -> anyhow::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(path.parent().context("demo.json has a folder")?)?;
    writeln!(file, "{}", serde_json::to_string_pretty(manifest)?)?;
    file.persist(path)?;
    Ok(())
}

fn print_welcome(manifest: &Manifest, path: &Path, installed: &[String]) {
    let base = &manifest.base_url;
    let file = format!("'{}'", path.display().to_string().replace('\'', r"'\''"));
    let program = std::env::args().next().unwrap_or_else(|| "rowfence".to_owned());
    let accounts: String =
        manifest.accounts.iter().map(|(name, account)| format!("  {name:<15} {}\n", account.email)).collect();
    println!("Rowfence is ready at {base}, with its API reference at {base}/docs\n");
    println!("Accounts (passwords and tokens are in {file}):\n{accounts}");
    let has = |name: &str| installed.iter().any(|module| module == name);
    if has("freight") {
        println!("Take a shipment from quote to paid invoice. Sign in at {base}/sign-in?next=/org/acme as each:");
        for (part, name) in [("customer", "customer_a"), ("dispatcher", "dispatcher"), ("carrier", "carrier_x")] {
            let Some(account) = manifest.accounts.get(name) else { continue };
            println!("  The {part:<10}  {:<28} password {}", account.email, account.password);
        }
        println!();
        println!(
            r#"In another terminal, a customer sees only their own orders:
  TOKEN=$(jq -r .accounts.customer_a.token {file})
  curl -H "Authorization: Bearer $TOKEN" {base}/api/v1/customer-portal/orders
  curl -H "Authorization: Bearer $TOKEN" --json '{{"origin": "NYC"}}' {base}/api/v1/customer-portal/orders

Raw SQL as the API's login does no better, and without the token it sees nothing:
  DB=$(jq -r .database.apiUrl {file})
  PROOF=$(printf %s "$TOKEN" | sha256sum | cut -c1-64)
  psql "$DB" -c "set role rowfence_customer; set fence.proof = '$PROOF'; select origin, customer_id from freight.orders"
  psql "$DB" -c "set role rowfence_staff; select count(*) from freight.orders"
"#
        );
    }
    if has("lending") {
        println!(
            r#"An analyst's own login sees what its member sees:
  psql "$(jq -r .accounts.officer_a.reportingUrl {file})" -c "table lending.pipeline"
"#
        );
    }
    println!(
        "A DBA can have the fence attacked:
  ROWFENCE_MIGRATE_URL=$(jq -r .database.migrateUrl {file}) {program} verify

Mail goes to the folder mail, beside demo.json. Ctrl-C stops the demo."
    );
}
