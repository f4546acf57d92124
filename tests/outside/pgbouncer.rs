use super::{free_port, serve};
use crate::support::*;

#[tokio::test]
#[ignore = "needs PgBouncer"]
async fn callers_who_share_one_pooled_connection_get_their_own_rows() {
    let world = World::new().await;
    let (folder, port, cluster) = (tempfile::tempdir().unwrap(), free_port(), &shared().cluster);
    let (users, settings) = (folder.path().join("users"), folder.path().join("pgbouncer.ini"));
    let mut logins = world.database.urls.logins();
    let mut passwords = String::new();
    for url in [&mut logins.api_url, &mut logins.auth_url] {
        let parsed = url::Url::parse(url).unwrap();
        passwords += &format!("\"{}\" \"{}\"\n", parsed.username(), parsed.password().unwrap());
        *url = on_port(url, port) + "?pgbouncer=true";
    }
    std::fs::write(&users, passwords).unwrap();
    let ini = format!(
        "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
         auth_type = scram-sha-256\nauth_file = {}\npool_mode = transaction\ndefault_pool_size = 1\n",
        cluster.port(),
        users.display()
    );
    std::fs::write(&settings, ini).unwrap();
    std::fs::set_permissions(folder.path(), std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    let mut command = tokio::process::Command::new("pgbouncer");
    command.args(nix::unistd::Uid::effective().is_root().then_some("--user=nobody")).arg("--quiet").arg(&settings);
    let _pooler = serve(&mut command, port).await;

    let guest = Client::new(&start_server(&logins, &[]).await);
    let (orders, mut callers) = ("/customer-portal/orders", tokio::task::JoinSet::new());
    for name in ["customer_a", "customer_b", "rival_customer"] {
        let client = guest.header("authorization", &format!("Bearer {}", world.account(name).token));
        let mut own = world.http(name).column(orders, "id").await;
        let stranger = guest.header("authorization", "Bearer unknown");
        callers.spawn(async move {
            for _ in 0..20 {
                own.insert(0, client.create(orders, json!({"origin": name})).await);
                assert_eq!(client.column(orders, "id").await, own);
                stranger.get(orders).await.refused(401, "invalid_token");
            }
        });
    }
    callers.join_all().await;
    let next_client = Sql::connect(&logins.api_url).await;
    assert_eq!(next_client.value("select current_setting('role') || current_setting('fence.proof')").await, "none");
}
