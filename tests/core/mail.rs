use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use crate::support::*;

/// Speaks SMTP for one connection, answering RCPT with `verdict`. Gives the recipients and the mail.
async fn receive(listener: &TcpListener, verdict: &str) -> (Vec<String>, String) {
    let (commands, mail) = converse(listener, "RCPT", verdict).await;
    (commands.iter().filter_map(|line| line.strip_prefix("RCPT TO:")).map(str::to_owned).collect(), mail)
}

/// Gives `reply` at one stage: `greeting`, a command, or `.` after the mail. Gives the commands and the mail.
async fn converse(listener: &TcpListener, stage: &str, reply: &str) -> (Vec<String>, String) {
    let (reader, mut writer) = listener.accept().await.unwrap().0.into_split();
    let (mut lines, mut commands, mut mail) = (BufReader::new(reader).lines(), Vec::new(), String::new());
    let answer = |line: &str, usual: &str| format!("{}\r\n", if line.starts_with(stage) { reply } else { usual });
    writer.write_all(answer("greeting", "220 ready").as_bytes()).await.unwrap();
    while let Ok(Some(mut line)) = lines.next_line().await {
        commands.push(line.clone());
        if line == "DATA" {
            writer.write_all(b"354 go on\r\n").await.unwrap();
            while let Some(line) = lines.next_line().await.unwrap().filter(|line| line != ".") {
                mail += &format!("{line}\r\n");
            }
            line = ".".to_owned();
        }
        let usual = match line.get(..4) {
            Some("EHLO") => "250-fine\r\n250 AUTH PLAIN",
            Some("AUTH") => "235 welcome",
            _ => "250 fine",
        };
        let _ = writer.write_all(answer(&line, usual).as_bytes()).await;
    }
    (commands, mail)
}

async fn world_with_smtp() -> (World, TcpListener) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("smtp://me:p%40ss@{}", listener.local_addr().unwrap());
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

#[tokio::test]
async fn only_a_fault_of_the_recipient_is_final() {
    let (world, listener) = world_with_smtp().await;
    world.http("admin").create("/invites", json!({"email": "new@mail.example"})).await;
    for (stage, reply) in [
        ("greeting", "554 no service"),
        ("EHLO", "550 5.7.1 bad name"),
        ("AUTH", "535 5.7.8 wrong password"),
        ("MAIL", "550 5.1.1 no such user"),
        ("RCPT", "550 5.4.5 Daily user sending limit exceeded"),
        ("RCPT", "553 5.7.1 <rowfence@localhost>: Sender address rejected"),
        ("RCPT", "550 relay not permitted"),
        ("RCPT", "552 5.2.2 mailbox full"),
        (".", "550 5.4.5 Daily sending quota exceeded"),
    ] {
        converse(&listener, stage, reply).await;
        eventually(&format!("`{reply}` is retried"), async || {
            let hasten = "update core.outbox set attempts = 0, next_attempt_at = now() where next_attempt_at < now() + '1 minute'";
            (world.root.run(hasten).await == 1).then_some(())
        })
        .await;
    }
    let (commands, mail) = converse(&listener, "none", "").await;
    assert_eq!(commands[..2], ["EHLO portal.example", "AUTH PLAIN AG1lAHBAc3M="]);
    assert!(mail.lines().any(|line| line.starts_with("Message-ID: <") && line.ends_with("@portal.example>")), "{mail}");

    world.http("admin").create("/invites", json!({"email": "sender@mail.example"})).await;
    converse(&listener, "RCPT", "550-5.1.1 <sender@mail.example>: the account\r\n550 5.1.1 does not exist").await;
    until_the_outbox_is_empty(&world).await;
}
