//! A private Postgres cluster on loopback, for the demo and the tests.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};

/// Waits for its input to close, then asks the server for a fast shutdown. The input closes
/// however this process ends, so even SIGKILL leaves no server behind.
const WATCHDOG: &str = r#"read -r _; kill -INT "$0" 2>/dev/null"#;

/// A running server. Dropping it stops the server.
pub struct Cluster {
    server: Child,
    watchdog: Child,
    port: u16,
    password: String,
}

impl Cluster {
    /// Starts the cluster in `folder`, and creates it there first if need be.
    /// Each of `settings` is `name=value`.
    pub async fn start(folder: &Path, settings: &[&str]) -> anyhow::Result<Self> {
        let home = ClusterFolder::open(folder)?;
        let password = home.initialise()?;
        let port = std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let log = File::create(folder.join("log"))?;

        let mut command = home.command("postgres");
        command.arg("-D").arg(home.path_for_postgres.join("data")).args(["-p", &port.to_string()]);
        for setting in ["listen_addresses=127.0.0.1", "unix_socket_directories="].iter().chain(settings) {
            command.args(["-c", setting]);
        }
        // Their own process groups keep Ctrl-C from stopping Postgres before requests have drained.
        let server = command.process_group(0).stdout(log.try_clone()?).stderr(log).spawn()?;
        let watchdog = Command::new("sh")
            .args(["-c", WATCHDOG, &server.id().to_string()])
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;

        let mut cluster = Self { server, watchdog, port, password };
        for _ in 0..2400 {
            if super::connect(&cluster.superuser_url("postgres")).await.is_ok() {
                return Ok(cluster);
            }
            if cluster.server.try_wait()?.is_some() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(25)).await;
        }
        bail!("Postgres did not start. Its log says:\n{}", fs::read_to_string(folder.join("log"))?)
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn url(&self, login: &str, password: &str, database: &str) -> String {
        format!("postgres://{login}:{password}@127.0.0.1:{}/{database}", self.port)
    }

    pub fn superuser_url(&self, database: &str) -> String {
        self.url("postgres", &self.password, database)
    }

    /// A password for `login` that stays the same for the life of the cluster's folder.
    pub fn password_for(&self, login: &str) -> String {
        crate::secret::digest(format!("{} {login}", self.password).as_bytes())[..24].to_owned()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let _ = self.watchdog.kill();
        let _ = self.watchdog.wait();
        if let (Ok(None), Ok(id)) = (self.server.try_wait(), self.server.id().try_into()) {
            let _ = kill(Pid::from_raw(id), Signal::SIGINT);
            let _ = self.server.wait();
        }
    }
}

/// The cluster's folder, and the account that Postgres runs as.
struct ClusterFolder {
    folder: PathBuf,
    /// The folder's path for Postgres's own programs.
    path_for_postgres: PathBuf,
    programs: PathBuf,
    account: Option<User>,
    _handle: Option<OwnedFd>,
}

impl ClusterFolder {
    fn open(folder: &Path) -> anyhow::Result<Self> {
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
        let folder = folder.canonicalize()?;
        let version = fs::read_to_string(folder.join("data/PG_VERSION")).ok();
        let programs = find_programs(version.as_deref().map(str::trim))?;
        let mut home = Self { path_for_postgres: folder.clone(), folder, programs, account: None, _handle: None };

        // Postgres refuses to run as root.
        if Uid::effective().is_root() {
            let account = ["postgres", "nobody"].into_iter().find_map(|name| User::from_name(name).ok().flatten());
            home.account =
                Some(account.context("Postgres cannot run as root, and there is no user postgres or nobody")?);
            home.hand_over(&home.folder)?;
            // That account may be barred from the folder's parents, such as /root. A descriptor
            // that it inherits leads straight to the folder.
            if cfg!(target_os = "linux") {
                let handle = nix::unistd::dup(File::open(&home.folder)?)?;
                home.path_for_postgres = format!("/proc/self/fd/{}", handle.as_raw_fd()).into();
                home._handle = Some(handle);
            }
        }
        Ok(home)
    }

    /// Creates the cluster unless it exists, and gives the superuser's password.
    fn initialise(&self) -> anyhow::Result<String> {
        let password_file = self.folder.join("password");
        if !self.folder.join("data").exists() {
            let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&password_file)?;
            file.write_all(crate::secret::random().as_bytes())?;
            self.hand_over(&password_file)?;

            // Built in a temporary folder and renamed, so an interrupted start leaves no half-made cluster.
            let _ = fs::remove_dir_all(self.folder.join("unfinished"));
            let output = self
                .command("initdb")
                .args(["--username=postgres", "--auth=scram-sha-256", "--encoding=UTF8", "--no-sync"])
                .arg(if cfg!(target_os = "linux") { "--locale=C.UTF-8" } else { "--locale=en_US.UTF-8" })
                .arg("--pwfile")
                .arg(self.path_for_postgres.join("password"))
                .arg(self.path_for_postgres.join("unfinished"))
                .output()?;
            ensure!(output.status.success(), "initdb failed: {}", String::from_utf8_lossy(&output.stderr));
            fs::rename(self.folder.join("unfinished"), self.folder.join("data"))?;
        }
        fs::read_to_string(&password_file).with_context(|| format!("cannot read {}", password_file.display()))
    }

    fn hand_over(&self, path: &Path) -> std::io::Result<()> {
        self.account.as_ref().map_or(Ok(()), |user| chown(path, Some(user.uid.as_raw()), Some(user.gid.as_raw())))
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.current_dir("/").stdin(Stdio::null());
        if let Some(user) = &self.account {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command
    }
}

/// The folder of Postgres's programs: of `major` if a cluster exists, and otherwise the newest.
pub fn find_programs(major: Option<&str>) -> anyhow::Result<PathBuf> {
    let mut folders: Vec<PathBuf> = Vec::new();
    if let Some(chosen) = std::env::var_os("ROWFENCE_PG_BIN") {
        folders.push(chosen.into());
    } else {
        for parent in ["/usr/lib/postgresql", "/usr", "/opt/homebrew/opt", "/usr/local/opt"] {
            folders.extend(fs::read_dir(parent).into_iter().flatten().flatten().map(|entry| entry.path().join("bin")));
        }
        folders.extend(std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()));
    }
    let versions = folders
        .into_iter()
        .filter_map(|folder| Some(folder.join("initdb").canonicalize().ok()?.parent()?.to_owned()))
        .filter_map(|folder| {
            let output = Command::new(folder.join("postgres")).arg("--version").output().ok()?;
            let text = String::from_utf8(output.stdout).ok()?;
            let version: u32 =
                text.split(|letter: char| !letter.is_ascii_digit()).find_map(|part| part.parse().ok())?;
            Some((version, folder))
        });
    let found =
        versions.filter(|(version, _)| *version >= 15 && major.is_none_or(|major| major == version.to_string()));
    found.max_by_key(|(version, _)| *version).map(|(_, folder)| folder).with_context(|| {
        format!(
            "no Postgres {} server was found. Install one (`apt install postgresql`, `dnf install postgresql-server` \
             or `brew install postgresql@18`), or set ROWFENCE_PG_BIN to the folder that holds its initdb",
            major.unwrap_or("15 or later")
        )
    })
}
