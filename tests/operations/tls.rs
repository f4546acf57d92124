use rowfence::db::connect;

use crate::commands::{doctor, printed};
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

    // Among other things, doctor cancels a statement, which takes a TLS connection of its own.
    let mut urls = own.manifest.database.clone();
    for url in [&mut urls.migrate_url, &mut urls.api_url, &mut urls.auth_url] {
        *url = with(url, "verify-full", "ours");
    }
    assert_eq!(doctor(&urls).await, [""; 0]);
}

/// Certificates as `openssl` makes them when it is given only a common name.
const OLD_FASHIONED: &str = r#"set -e; cd "$0"; umask 077
key="-newkey rsa:2048 -nodes -subj /CN=localhost"
openssl req -x509 $key -days 2 -keyout self.key -out self.crt
openssl req -x509 $key -days 2 -keyout twin.key -out twin.crt
openssl req -x509 $key -days 2 -keyout renamed.key -out renamed.crt -addext subjectAltName=DNS:elsewhere.example
openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=root -days 2 -keyout root.key -out root.crt
openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=narrow -days 2 -keyout narrow.key -out narrow.crt \
  -addext 'nameConstraints=permitted;DNS:dev.example'
for authority in root narrow; do
  openssl req -x509 $key -days 2 -CA $authority.crt -CAkey $authority.key -keyout by_$authority.key -out by_$authority.crt \
    -addext basicConstraints=CA:FALSE
done
openssl req -new $key -keyout signed.key -out signed.csr
openssl x509 -req -in signed.csr -days 2 -CA root.crt -CAkey root.key -out signed.crt
cp signed.key expired.key
openssl x509 -req -in signed.csr -days -1 -key expired.key -out expired.crt || rm expired.key
chown "$1" *.key *.crt"#;

#[tokio::test]
async fn a_self_signed_or_old_fashioned_certificate_is_taken_only_where_it_is_trusted() {
    let own = OwnCluster::start(&[]).await;
    let by_address = &own.manifest.database.superuser_url;
    let (url, data) = (by_address.replace("@127.0.0.1", "@localhost"), own.folder.path().join("primary/data"));
    let owner = std::os::unix::fs::MetadataExt::uid(&data.metadata().unwrap()).to_string();
    printed(tokio::process::Command::new("sh").args(["-c", OLD_FASHIONED]).arg(&data).arg(owner).output().await);
    let root = Sql::connect(by_address).await;
    let serve = async |name: &str| {
        for setting in
            [format!("ssl_cert_file = '{name}.crt'"), format!("ssl_key_file = '{name}.key'"), "ssl = on".to_owned()]
        {
            root.run(&format!("alter system set {setting}")).await;
        }
        root.run("select pg_reload_conf()").await;
        let is_served = async || {
            let sql = Sql(connect(&format!("{url}?sslmode=require")).await.ok()?);
            (sql.value("select current_setting('ssl_cert_file')").await == format!("{name}.crt")).then_some(())
        };
        eventually(name, is_served).await;
    };
    let outcome = async |url: &str, trusted: &str| {
        let url = format!("{url}?sslmode=verify-full&sslrootcert={}/{trusted}.crt", data.display());
        connect(&url).await.map_or_else(|error| format!("{error:#}"), |_| "taken".to_owned())
    };

    serve("self").await;
    assert_eq!(outcome(&url, "self").await, "taken");
    assert!(outcome(by_address, "self").await.contains("not valid for"));
    assert!(outcome(&url, "twin").await.contains("invalid peer certificate"));
    serve("renamed").await;
    assert!(outcome(&url, "renamed").await.contains("not valid for"));
    serve("by_root").await;
    assert_eq!(outcome(&url, "root").await, "taken");
    assert!(outcome(by_address, "root").await.contains("not valid for"));
    serve("by_narrow").await;
    assert!(outcome(&url, "narrow").await.contains("not valid for"));
    // Whether this is X.509 v1, and whether one can be made already expired, depends on OpenSSL's version.
    serve("signed").await;
    let signed = outcome(&url, "root").await;
    assert!(signed == "taken" || signed.contains("Issue it again with a subjectAltName"), "{signed}");
    assert!(outcome(&url, "twin").await.contains("invalid peer certificate"));
    if data.join("expired.key").exists() {
        serve("expired").await;
        assert!(outcome(&url, "expired").await.contains("Expired"));
    }
}

#[test]
fn an_analysts_address_keeps_the_hosts_and_the_mode() {
    let url = "postgres://api:secret@db1,[::1]:6432/portal?sslmode=verify-full&sslrootcert=/ca.pem&pgbouncer=true";
    for (url, chosen, address) in [
        ("postgres://api@db/portal", None, "db:5432/portal"),
        ("postgres://api@db/portal?sslmode=require", None, "db:5432/portal?sslmode=require"),
        (
            "postgres://api@db/portal?sslmode=verify-full&ssl=true&sslmode=disable",
            None,
            "db:5432/portal?sslmode=verify-full",
        ),
        (url, None, "db1:5432,[::1]:6432/portal?sslmode=verify-full"),
        (url, Some("bi.example"), "bi.example/portal?sslmode=verify-full"),
        (url, Some("bi.example:1?sslmode=require"), "bi.example:1/portal?sslmode=require"),
    ] {
        assert_eq!(rowfence::db::public_address(url, chosen).unwrap(), address);
    }
}
