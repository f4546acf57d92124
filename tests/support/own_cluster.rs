use std::path::PathBuf;

use rowfence::db::cluster::{Cluster, find_programs};
use rowfence::demo::{self, Database, Manifest};
use rowfence::migrate::Module;
use tokio::sync::OnceCell;

/// The demo's database in a cluster of the test's own, for what would disturb the shared one.
pub struct OwnCluster {
    pub cluster: Cluster,
    pub manifest: Manifest,
    pub folder: tempfile::TempDir,
}

impl OwnCluster {
    pub async fn start(settings: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (template, manifest) = template().await;
        let mut copy = tokio::process::Command::new("cp");
        crate::commands::printed(copy.arg("-Rp").arg(template).arg(folder.path().join("primary")).output().await);
        let cluster =
            Cluster::start(&folder.path().join("primary"), &[&["fsync=off"], settings].concat()).await.unwrap();
        let mut manifest = Manifest { database: Database::in_cluster(&cluster, "rowfence"), ..manifest.clone() };
        for url in manifest.accounts.values_mut().filter_map(|account| account.reporting_url.as_mut()) {
            *url = on_port(url, cluster.port());
        }
        Self { cluster, manifest, folder }
    }

    pub async fn standby(&self) -> Cluster {
        let (primary, folder) = (self.folder.path().join("primary"), self.folder.path().join("standby"));
        let script = r#""$0" --write-recovery-conf --checkpoint=fast --no-sync -d "$1" -D "$3/data" && cp "$2/password" "$3" && chown -R "$4" "$3""#;
        let owner = std::os::unix::fs::MetadataExt::uid(&primary.metadata().unwrap()).to_string();
        let mut command = tokio::process::Command::new("sh");
        command
            .args(["-c", script])
            .arg(find_programs(None).unwrap().join("pg_basebackup"))
            .arg(&self.manifest.database.superuser_url);
        crate::commands::printed(command.args([&primary, &folder]).arg(owner).output().await);
        Cluster::start(&folder, &["fsync=off"]).await.unwrap()
    }
}

/// A stopped cluster to copy, which is quicker than `initdb` and `migrate`. It is cleared away with the shared one.
async fn template() -> &'static (PathBuf, Manifest) {
    static TEMPLATE: OnceCell<(PathBuf, Manifest)> = OnceCell::const_new();
    let make = async || {
        let folder = super::shared().folder.join("template");
        let cluster = Cluster::start(&folder, &["fsync=off"]).await.unwrap();
        (folder, demo::install(&cluster, "rowfence", &Module::all_built_in().unwrap()).await.unwrap())
    };
    TEMPLATE.get_or_init(make).await
}

/// The URL with another port.
pub fn on_port(url: &str, port: u16) -> String {
    let (start, rest) = url.rsplit_once(':').unwrap();
    format!("{start}:{port}{}", rest.trim_start_matches(|letter: char| letter.is_ascii_digit()))
}
