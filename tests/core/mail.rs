use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use crate::support::*;

/// Speaks SMTP for one connection, answering RCPT with `verdict`. Gives the recipients and the mail.
async fn receive(listener: &TcpListener, verdict: &str) -> (Vec<String>, String) {
    let (reader, mut writer) = listener.accept().await.unwrap().0.into_split();
    let (mut lines, mut recipients, mut mail) = (BufReader::new(reader).lines(), Vec::new(), String::new());
    writer.write_all(b"220 ready\r\n").await.unwrap();
    while let Ok(Some(line)) = lines.next_line().await {
        let answer = if let Some(recipient) = line.strip_prefix("RCPT TO:") {
            recipients.push(recipient.to_owned());
            verdict
        } else if line == "DATA" {
            writer.write_all(b"354 go on\r\n").await.unwrap();
            while let Some(line) = lines.next_line().await.unwrap().filter(|line| line != ".") {
                mail += &format!("{line}\r\n");
            }
            "250 queued"
        } else {
            "250 fine"
        };
        let _ = writer.write_all(format!("{answer}\r\n").as_bytes()).await;
    }
    (recipients, mail)
}

async fn world_with_smtp() -> (World, TcpListener) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("smtp://{}", listener.local_addr().unwrap());
    (World::with_flags(&["--smtp-url", &url, "--public-url", "https://portal.example/"]).await, listener)
}

async fn until_the_outbox_is_empty(world: &World) {
    eventually("the outbox is empty", async || (world.root.run("select from core.outbox").await == 0).then_some(()))
        .await;
}

#[tokio::test]
async fn mail_is_retried_and_a_name_stays_text() {
    let (world, listener) = world_with_smtp().await;
    let founder = world.http("loner");
    founder.create("/orgs", json!({"name": "Zoë <b>\r\nBcc: spy@mail.example\r\n.\r\n", "slug": "zoe"})).await;
    founder.create("/invites", json!({"email": "new@mail.example"})).await;

    assert_eq!(receive(&listener, "451 try later").await.1, "");
    let (recipients, raw) = receive(&listener, "250 fine").await;
    assert_eq!(recipients, ["<new@mail.example>"]);
    let mail = mail_parser::MessageParser::default().parse(&raw).unwrap();
    assert!(mail.bcc().is_none() && raw.contains("Content-Type: text/plain"));
    assert!(mail.subject().unwrap().starts_with("Join Zoë <b>  Bcc: spy@mail.example"));
    let body = mail.body_text(0).unwrap();
    let token = body.lines().find_map(|line| line.strip_prefix("https://portal.example/org/invites/")).unwrap();
    world.guest().post("/invites/preview", json!({"token": token})).await.is(200);
    until_the_outbox_is_empty(&world).await;
}

#[tokio::test]
async fn a_rolled_back_invite_sends_nothing_and_a_dead_address_is_dropped() {
    let (world, listener) = world_with_smtp().await;
    world.sql("admin", "staff_write").await.run("begin; select core.invite('undone@mail.example'); rollback").await;
    world.http("admin").create("/invites", json!({"email": "gone@mail.example"})).await;
    assert_eq!(receive(&listener, "550 no such user").await.0, ["<gone@mail.example>"]);
    until_the_outbox_is_empty(&world).await;
    world
        .http("admin")
        .post("/invites", json!({"email": "a@b.example\r\nBcc: c@d.example"}))
        .await
        .refused(400, "invalid_value");
}
