use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{free_port, in_repository, serve};
use crate::support::*;

#[tokio::test]
#[ignore = "needs nginx"]
async fn the_manuals_nginx_settings_guard_a_front_end() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
    let at = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    std::fs::write(at("guard"), "/admin/** platform\n/** public").unwrap();
    std::fs::create_dir(at("admin")).unwrap();
    std::fs::write(at("admin/page"), "secret").unwrap();
    std::fs::write(at("open"), "plain").unwrap();
    let world = World::with_flags(&["--guard-file", &at("guard")]).await;

    let manual = std::fs::read_to_string(in_repository("docs/portals.md")).unwrap();
    let locations = manual.split("```nginx").nth(1).unwrap().split("```").next().unwrap();
    let locations = locations.replace("http://127.0.0.1:8080", &world.base_url).replace("/srv/front-end", &at(""));
    let paths: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {};", at(kind)))
        .concat();
    let settings = format!(
        "daemon off; master_process off; user root; pid {}; events {{}} http {{ access_log off; {paths} server {{ listen 127.0.0.1:{port}; {locations} }} }}",
        at("pid")
    );
    std::fs::write(at("nginx.conf"), settings).unwrap();
    let _nginx =
        serve(tokio::process::Command::new("nginx").args(["-e", &at("log"), "-c", &at("nginx.conf")]), port).await;

    // By hand, since an HTTP client would tidy the path itself.
    let get = async |name: &str, path: &str| {
        let token = shared().manifest.accounts.get(name).map_or("", |account| &account.token);
        let (mut socket, mut answer) =
            (tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap(), String::new());
        let request =
            format!("GET {path} HTTP/1.0\r\ncookie: rowfence_session={token}\r\nx-forwarded-uri: /open\r\n\r\n");
        socket.write_all(request.as_bytes()).await.unwrap();
        socket.read_to_string(&mut answer).await.unwrap();
        answer
    };
    assert!(get("", "/open").await.ends_with("plain") && get("super_admin", "/admin/page").await.ends_with("secret"));
    assert!(get("", "/admin/page").await.starts_with("HTTP/1.1 302"));
    for path in
        ["/admin/page", "//admin/page", "/x/../admin/page", "/x/%2e%2e/admin/page", "/%61dmin/page", "/admin%2fpage"]
    {
        assert!(get("admin", path).await.starts_with("HTTP/1.1 403"), "{path}");
    }
}
