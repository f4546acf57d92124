//! The files in examples/proxies, as they are but for their ports.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;

use super::{free_port, in_repository, serve};
use crate::support::*;

const PASSWORD: &str = "long enough to pass";

struct Stage {
    world: World,
    folder: tempfile::TempDir,
    port: u16,
}

/// Answers with the path, and with who the proxy says is calling.
#[poem::handler]
fn front_end(request: &poem::Request) -> String {
    let headers = request.headers().iter().filter(|(name, _)| name.as_str().replace('_', "-") == "x-rowfence-user");
    format!(
        "front end: {} for [{}]",
        request.uri(),
        headers.map(|(_, user)| user.to_str().unwrap()).collect::<String>()
    )
}

impl Stage {
    async fn new() -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
        let guard = folder.path().join("guard");
        std::fs::write(&guard, "/admin/** platform\n/app/** personal\n/** public").unwrap();
        let public_url = format!("--public-url=http://127.0.0.1:{port}");
        let flags = ["--guard-file", guard.to_str().unwrap(), "--trusted-proxies=127.0.0.1", &public_url];
        let world = World::with_flags(&flags).await;

        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let front = listener.local_addr().unwrap().to_string();
        let acceptor = poem::listener::TcpAcceptor::from_tokio(listener).unwrap();
        tokio::spawn(poem::Server::new_with_acceptor(acceptor).run(front_end));
        for file in std::fs::read_dir(in_repository("examples/proxies")).unwrap().flatten() {
            let text = (std::fs::read_to_string(file.path()).unwrap())
                .replace("listen 8000", &format!("listen 127.0.0.1:{port}"))
                .replace("\":8000", &format!("\"127.0.0.1:{port}"))
                .replace("\n:8000", &format!("\n:{port}"))
                .replace("127.0.0.1:3000", &front)
                .replace("127.0.0.1:8080", &world.base_url["http://".len()..]);
            std::fs::write(folder.path().join(file.file_name()), text).unwrap();
        }
        Self { world, folder, port }
    }

    fn write(&self, name: &str, text: &str) -> String {
        let path = self.folder.path().join(name);
        std::fs::write(&path, text).unwrap();
        path.to_str().unwrap().to_owned()
    }

    /// By hand, since an HTTP client would tidy the path. It comes from another address than the proxy's.
    async fn raw(&self, name: &str, path: &str) -> String {
        let token = shared().manifest.accounts.get(name).map_or("", |account| &account.token);
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.2:0".parse().unwrap()).unwrap();
        let mut socket = socket.connect(([127, 0, 0, 1], self.port).into()).await.unwrap();
        let forged = "x-forwarded-uri: /open\r\nx-original-uri: /open\r\nx-rowfence-user: forged\r\nx_rowfence_user: forged\r\nx-forwarded-for: 192.0.2.9";
        let request =
            format!("GET {path} HTTP/1.0\r\nhost: portal\r\ncookie: rowfence_session={token}\r\n{forged}\r\n\r\n");
        socket.write_all(request.as_bytes()).await.unwrap();
        let mut answer = String::new();
        socket.read_to_string(&mut answer).await.unwrap();
        answer
    }

    async fn go_through(&self, proxy: &mut Command) {
        let _proxy = serve(proxy.current_dir(self.folder.path()), self.port).await;
        let guest = Client::new(&format!("http://127.0.0.1:{}", self.port));
        eventually("the proxy has its routes", async || (guest.get("/readyz").await.status == 200).then_some(())).await;
        self.sign_up_and_invite(&guest).await;
        self.use_the_api(&guest).await;
        self.meet_the_guard().await;
    }

    async fn sign_up_and_invite(&self, guest: &Client) {
        let (visitor, base) = (guest.at_root(), format!("http://127.0.0.1:{}", self.port));
        let open_mail = async |email: &str, subject: &str| {
            let link = self.world.mailed_link(email, subject).await;
            let page = visitor.get(link.strip_prefix(&base).unwrap()).await;
            assert!(page.status == 200 && page.text().contains("<form"), "{link} gave {page:?}");
            link.rsplit(['/', '=']).next().unwrap().to_owned()
        };
        let account = [("action", "sign-up"), ("email", "fran@mail.example"), ("password", PASSWORD)];
        visitor.submit("/sign-up", &account).await.is(303);
        let token = open_mail("fran@mail.example", "Confirm").await;
        guest.post("/auth/verify-email", json!({"token": token})).await.is(204);

        let session = guest.post("/auth/sign-in", json!({"email": "fran@mail.example", "password": PASSWORD})).await;
        let fran = guest.header("authorization", &format!("Bearer {}", text(&session.is(200)["token"])));
        fran.create("/orgs", json!({"name": "Fran", "slug": "fran"})).await;
        fran.create("/invites", json!({"email": "gil@mail.example"})).await;
        let token = open_mail("gil@mail.example", "Join").await;
        guest.post("/invites/accept", json!({"token": token, "password": PASSWORD})).await.is(200);
        assert_eq!(fran.list("/members").await.len(), 2);

        guest.post("/auth/forgot-password", json!({"email": "gil@mail.example"})).await.is(202);
        open_mail("gil@mail.example", "Reset").await;
        for page in ["/sites/acme", "/docs", "/assets/portal.css", "/waitlist", "/forgot-password", "/openapi.json"] {
            let reply = visitor.get(page).await;
            assert!(reply.status == 200 && !reply.text().starts_with("front end"), "{page}");
        }
    }

    async fn use_the_api(&self, guest: &Client) {
        let admin = guest.header("authorization", &format!("Bearer {}", self.world.account("admin").token));
        let bytes: Vec<u8> = (0..3 << 20).map(|n: u32| (n % 251) as u8).collect();
        let file = admin.upload("/freight/documents", "", &bytes).await;
        file.is(201);
        assert!(admin.get(&format!("{}/download", file.header("location"))).await.bytes == bytes);

        let mut ids = admin.column("/freight/orders?limit=2", "id").await;
        ids.resize(870, MISSING.to_owned());
        let first = admin.get(&format!("/freight/orders?limit=1&id[in]={}", ids.join(","))).await;
        first.is(200);
        let next = first.header("link")[1..].split('>').next().unwrap();
        assert_eq!(admin.column(next, "id").await, ids[1..2]);

        // This is large enough for a proxy to compress, and too small for Rowfence to.
        let note = admin.post("/freight/notes", json!({"orderId": ids[0], "body": "word ".repeat(380)})).await;
        let (path, packed) = (note.header("location"), admin.header("accept-encoding", "gzip"));
        let writer = packed.header("if-match", packed.get(path).await.header("etag"));
        writer.patch(path, json!({"body": "First"})).await.is(200);
        writer.patch(path, json!({"body": "Second"})).await.is(412);
    }

    async fn meet_the_guard(&self) {
        let user = |name| self.world.account(name).user_id;
        for (name, path, expected) in [
            ("", "/open", "[]".to_owned()),
            ("", "/open?path=/admin/page", "[]".to_owned()),
            ("", "/assets/app.js", "[]".to_owned()),
            ("", "/organic", "[]".to_owned()),
            ("admin", "/app/files?path=/admin", format!("[{}]", user("admin"))),
            ("super_admin", "/admin/page", format!("[{}]", user("super_admin"))),
        ] {
            let answer = self.raw(name, path).await;
            assert!(answer.ends_with(&format!("front end: {path} for {expected}")), "{answer}");
        }
        let answer = self.raw("", "/admin/page").await.to_lowercase();
        assert!(answer[9..].starts_with("302") && answer.contains("location: /sign-in"), "{answer}");
        for path in [
            "/admin/page",
            "//admin/page",
            "/x/../admin/page",
            "/x/%2e%2e/admin/page",
            "/%61dmin/page",
            "/admin%2fpage",
            "/api/../admin/page",
        ] {
            let answer = self.raw("admin", path).await;
            assert!(
                matches!(&answer[9..12], "400" | "403" | "404") && !answer.contains("front end"),
                "{path}: {answer}"
            );
        }
        self.raw("admin", &format!("/api/v1/freight/orders/{MISSING}")).await;
        let addresses = "select distinct host(address::inet) from core.audit_log where action = 'access_denied' and created_at > now() - interval '5 min' and address is not null";
        assert_eq!(self.world.root.column(addresses).await, ["127.0.0.2"]);
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn the_example_for_nginx_works() {
    let stage = Stage::new().await;
    let at = stage.folder.path().display();
    let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {at}/{kind};"))
        .concat();
    let main = format!(
        "daemon off; master_process off; user root; pid {at}/pid; events {{}} http {{ access_log off; {paths} include {at}/nginx.conf; }}"
    );
    stage
        .go_through(Command::new("nginx").args(["-e", &stage.write("log", ""), "-c", &stage.write("main.conf", &main)]))
        .await;
}

#[tokio::test]
#[ignore = "needs Caddy"]
async fn the_example_for_caddy_works() {
    let stage = Stage::new().await;
    let main =
        stage.write("main", "{\nadmin off\ndefault_bind 127.0.0.1\nlog {\nlevel error\n}\n}\nimport Caddyfile\n");
    let homes = ["XDG_CONFIG_HOME", "XDG_DATA_HOME"].map(|name| (name, stage.folder.path()));
    stage
        .go_through(
            Command::new("caddy")
                .args(["run", "--adapter=caddyfile", "--config", &main])
                .envs(homes)
                .stderr(std::process::Stdio::null()),
        )
        .await;
}

#[tokio::test]
#[ignore = "needs Traefik"]
async fn the_example_for_traefik_works() {
    Stage::new().await.go_through(Command::new("traefik").arg("--configFile=traefik.yml")).await;
}
