use sha2::Digest;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

const DOCUMENTS: &str = "/customer-portal/documents";

fn form(file_name: &str, bytes: &[u8]) -> Vec<u8> {
    let file = format!(
        "--cut\r\ncontent-disposition: form-data; name=\"file\"; filename=\"{file_name}\"\r\ncontent-type: text/html\r\n\r\n"
    );
    let kind = "\r\n--cut\r\ncontent-disposition: form-data; name=\"kind\"\r\n\r\ninsurance\r\n--cut--\r\n";
    [file.as_bytes(), bytes, kind.as_bytes()].concat()
}

async fn raw_request(world: &World, line: &str, headers: &str) -> TcpStream {
    let mut socket = TcpStream::connect(world.base_url.trim_start_matches("http://")).await.unwrap();
    let token = &world.account("customer_a").token;
    socket
        .write_all(
            format!("{line} HTTP/1.1\r\nhost: test\r\nauthorization: Bearer {token}\r\n{headers}\r\n").as_bytes(),
        )
        .await
        .unwrap();
    socket
}

#[tokio::test]
async fn a_large_file_comes_back_whole_and_stalled_downloads_hold_no_connection() {
    let world = World::with_flags(&["--pool-size", "1"]).await;
    let caller = world.http("customer_a");
    let bytes: Vec<u8> = (0..=250).collect::<Vec<u8>>().repeat(110_000);
    let reply = caller.upload(DOCUMENTS, "", &bytes).await;
    let document = reply.is(201);
    assert_eq!(
        (&document["sizeBytes"], &document["sha256"]),
        (&json!(bytes.len()), &json!(hex::encode(sha2::Sha256::digest(&bytes))))
    );
    let download = format!("{}/download", reply.header("location"));

    let mut stalled = Vec::new();
    for _ in 0..10 {
        let mut socket = raw_request(&world, &format!("GET {download}"), "connection: close\r\n").await;
        socket.read_exact(&mut [0; 1000]).await.unwrap();
        stalled.push(socket);
    }
    assert!(caller.get(&download).await.bytes == bytes);

    // The server has not read ahead: a download that loses its access stops short.
    caller.act("/auth/sign-out").await.is(204);
    let mut rest = Vec::new();
    let _ = stalled[0].read_to_end(&mut rest).await;
    assert!(rest.len() < bytes.len() / 2, "{} bytes were read ahead", rest.len());
}

#[tokio::test]
async fn a_name_stays_a_name_and_a_download_is_an_attachment() {
    let world = World::new().await;
    let caller = world.http("customer_a");
    let forms = caller.header("content-type", "multipart/form-data; boundary=cut");
    let reply = forms.send("POST", DOCUMENTS, form("Reçu %22é%22%0D%0AX-Evil: ../1.html", b"<script>")).await;
    let document = reply.is(201);
    assert_eq!(
        (&document["fileName"], &document["kind"]),
        (&json!("Reçu \"é\"\r\nX-Evil: ../1.html"), &json!("insurance"))
    );

    let download = caller.get(&format!("{}/download", reply.header("location"))).await;
    assert_eq!((download.text().as_str(), download.header("content-type")), ("<script>", "text/html"));
    assert_eq!(download.header("x-content-type-options"), "nosniff");
    assert_eq!(
        download.header("content-disposition"),
        "attachment; filename=\"Re_u _____X-Evil_ .._1.html\"; filename*=UTF-8''Re%C3%A7u%20%22%C3%A9%22%0D%0AX-Evil%3A%20.._1.html"
    );
    let empty = forms.send("POST", DOCUMENTS, form("empty", b"")).await;
    assert_eq!(caller.get(&format!("{}/download", empty.header("location"))).await.bytes, b"");
}

#[tokio::test]
async fn an_upload_that_fails_leaves_nothing() {
    let world = World::new().await;
    let caller = world.http("customer_a");
    let everything = "select from freight.documents union all select from freight.document_chunks";
    let before = world.root.run(everything).await;

    for (framing, start) in [("content-length: 900000\r\n", ""), ("transfer-encoding: chunked\r\n", "927c0\r\n")] {
        let mut socket = raw_request(&world, &format!("POST /api/v1{DOCUMENTS}?fileName=cut"), framing).await;
        socket.write_all(&[start.as_bytes(), &vec![b'x'; 600_000]].concat()).await.unwrap();
        socket.shutdown().await.unwrap();
        let mut answer = Vec::new();
        let _ = socket.read_to_end(&mut answer).await;
        assert!(!answer.starts_with(b"HTTP/1.1 201"));
    }
    let forms = caller.header("content-type", "multipart/form-data; boundary=cut");
    forms.send("POST", DOCUMENTS, form("cut", &[7; 500])[..300].to_vec()).await.refused(400, "invalid_form");
    caller.upload(DOCUMENTS, "", &vec![0; (50 << 20) + 1]).await.refused_naming(413, "body_too_large", "50 MiB");
    caller.upload(DOCUMENTS, "kind=poem", b"x").await.refused(400, "invalid_value");
    caller.post(DOCUMENTS, json!({"fileName": "a"})).await.refused_naming(400, "required", "multipart");

    let sql = world.sql("customer_a", "customer_write").await;
    sql.refuses(
        "insert into freight.documents (file_name, content_type, size_bytes, sha256) values ('a', 'a/b', 5, '')",
        "incomplete_file",
    )
    .await;
    sql.denies(
        "insert into freight.document_chunks (record_id, position, bytes) select id, 1, 'more' from freight.documents",
    )
    .await;
    sql.denies("delete from freight.document_chunks").await;
    assert_eq!(world.root.run(everything).await, before);

    let once = caller.header("idempotency-key", "k");
    assert_eq!(once.upload(DOCUMENTS, "", b"x").await.is(201), once.upload(DOCUMENTS, "", b"x").await.is(201));
    once.upload(DOCUMENTS, "", b"y").await.refused(409, "idempotency_key_reused");
}
