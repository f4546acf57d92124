//! One cluster for the whole run, with the demo's database as the template of every test's.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use rowfence::db::{self, cluster::Cluster};
use rowfence::demo::{self, Database, Manifest};
use rowfence::migrate::{self, Module};
use tokio::runtime::Runtime;
use tokio::sync::OnceCell;

pub struct Shared {
    pub cluster: Cluster,
    pub manifest: Manifest,
    pub folder: PathBuf,
    runtime: Runtime,
}

pub fn shared() -> &'static Shared {
    static SHARED: LazyLock<Shared> = LazyLock::new(|| std::thread::spawn(start).join().unwrap());
    &SHARED
}

fn start() -> Shared {
    let parent = Path::new(env!("CARGO_TARGET_TMPDIR")).join("clusters");
    // A cluster stops when its run ends, and the next run clears its folder away.
    for earlier in std::fs::read_dir(&parent).into_iter().flatten().flatten() {
        let process = earlier.file_name().to_string_lossy().parse().map(nix::unistd::Pid::from_raw);
        if process.is_ok_and(|process| nix::sys::signal::kill(process, None).is_err()) {
            let _ = std::fs::remove_dir_all(earlier.path());
        }
    }
    let (runtime, folder) = (Runtime::new().unwrap(), parent.join(std::process::id().to_string()));
    let (cluster, manifest) = runtime.block_on(async {
        let settings = ["fsync=off", "full_page_writes=off", "max_connections=500", "max_locks_per_transaction=256"];
        let cluster = Cluster::start(&folder, &settings).await.unwrap();
        let manifest = demo::install(&cluster, "seeded", &Module::all_built_in().unwrap()).await.unwrap();
        (cluster, manifest)
    });
    Shared { cluster, manifest, folder, runtime }
}

/// A database that is dropped with this value.
pub struct Scratch {
    pub name: String,
    pub urls: Database,
}

impl Scratch {
    pub async fn empty() -> Self {
        Self::from_template("template0").await
    }

    pub async fn seeded() -> Self {
        Self::copy_of("seeded").await
    }

    /// The demo's database, with the workshop module installed.
    pub async fn with_workshop() -> Self {
        static TEMPLATE: OnceCell<Scratch> = OnceCell::const_new();
        let template = TEMPLATE.get_or_init(async || {
            let template = Self::seeded().await;
            let modules = [Module::built_in("core").unwrap(), super::workshop()];
            migrate::migrate(&template.urls.migrate_url, &modules).await.unwrap();
            // A database cannot be copied while a connection to it is closing.
            let name = &template.name;
            administer(&format!("select pg_terminate_backend(pid) from pg_stat_activity where datname = '{name}'"))
                .await;
            template
        });
        Self::copy_of(&template.await.name).await
    }

    async fn copy_of(template: &str) -> Self {
        let scratch = Self::from_template(template).await;
        // A database's own grants are not copied from its template.
        let name = &scratch.name;
        administer(&format!("revoke temporary on database {name} from public")).await;
        scratch
    }

    async fn from_template(template: &str) -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("test_{}", NEXT.fetch_add(1, Ordering::Relaxed));
        administer(&format!("create database {name} template {template} owner portal_migrate")).await;
        Self { urls: Database::in_cluster(&shared().cluster, &name), name }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let statement = format!("drop database {} with (force)", self.name);
        shared().runtime.spawn(async move { administer(&statement).await });
    }
}

async fn administer(statement: &str) {
    let client = db::connect(&shared().cluster.superuser_url("postgres")).await.unwrap();
    client.batch_execute(statement).await.unwrap();
}
