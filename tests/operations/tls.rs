use rowfence::db::connect;

use crate::commands::printed;
use crate::support::*;

const CERTIFICATES: &str = r#"set -e; cd "$0"; umask 077
new="openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
$new -subj /CN=ours -keyout ours.key -out ours.crt
$new -subj /CN=theirs -keyout theirs.key -out theirs.crt
$new -subj /CN=db -CA ours.crt -CAkey ours.key -keyout primary/data/server.key -out primary/data/server.crt \
  -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1
chown "$1" primary/data/server.*"#;

#[tokio::test]
async fn verify_full_takes_the_right_certificate_and_refuses_any_other() {
    let own = OwnCluster::start(&[]).await;
    let (folder, url) = (own.folder.path().display().to_string(), &own.manifest.database.superuser_url);
    let owner = std::os::unix::fs::MetadataExt::uid(&own.folder.path().join("primary").metadata().unwrap()).to_string();
    printed(tokio::process::Command::new("sh").args(["-c", CERTIFICATES, &folder, &owner]).output().await);
    let with = |url: &str, mode: &str, root: &str| format!("{url}?sslmode={mode}&sslrootcert={folder}/{root}.crt");
    let refusal = async |url: &str| format!("{:#}", connect(url).await.unwrap_err());
    assert!(refusal(&with(url, "verify-full", "ours")).await.contains("does not support TLS"));

    let root = Sql::connect(url).await;
    root.run("alter system set ssl = on").await;
    root.run("select pg_reload_conf()").await;
    let sql = Sql(eventually("TLS is on", async || connect(&with(url, "verify-full", "ours")).await.ok()).await);
    assert_eq!(sql.value("select ssl from pg_stat_ssl where pid = pg_backend_pid()").await, "t");

    for mode in ["verify-full", "verify-ca", "require"] {
        assert!(refusal(&with(url, mode, "theirs")).await.contains("UnknownIssuer"), "{mode}");
    }
    assert!(refusal(&format!("{url}?sslmode=verify-full")).await.contains("certificate"));
    assert!(refusal(&with(url, "verify-full", "missing")).await.contains("missing.crt"));
    assert!(refusal(&format!("{url}?sslmode=verify")).await.contains("sslmode is one of"));
    let misnamed = url.replace("@127.0.0.1", "@localhost");
    assert!(refusal(&with(&misnamed, "verify-full", "ours")).await.contains("not valid for name"));
    connect(&with(&misnamed, "verify-ca", "ours")).await.unwrap();
    connect(&format!("{url}?sslmode=require")).await.unwrap();

    let mut logins = own.manifest.database.logins();
    for url in [&mut logins.api_url, &mut logins.auth_url] {
        *url = with(url, "verify-full", "ours") + "&pgbouncer=true";
    }
    Client::new(&start_server(&logins, &[]).await).at_root().get("/readyz").await.is(200);
}
