//! Sockets on loopback, with no gateway between them.

use std::time::Duration;

use holdline_steered::{MAX_MESSAGE_BYTES, Outgoing, Receiver, Role, SendError, Sender};
use tokio::time::timeout;

use crate::{body, secret};

const PATIENCE: Duration = Duration::from_secs(60);

async fn bind(address: &str) -> (Sender, Receiver) {
    holdline_steered::bind(address.parse().unwrap(), "test", &secret()).await.unwrap()
}

#[tokio::test]
async fn a_batch_arrives_in_both_families_although_some_of_it_cannot_be_sent() {
    for address in ["127.0.0.1:0", "[::1]:0"] {
        let (far, mut receiver) = bind(address).await;
        let (near, _) = bind(address).await;
        let (to, bytes) = (far.local().unwrap(), body(MAX_MESSAGE_BYTES + 1));
        let length = |key: u64| if key == 50 { MAX_MESSAGE_BYTES } else { key as usize };
        let message = |key| Outgoing { to, key, role: Role::Backup, body: &bytes[..length(key)] };
        let mut batch: Vec<_> = (0..100).map(message).collect();
        batch.insert(20, Outgoing { body: &bytes, ..message(0) });
        batch.insert(80, Outgoing { to: (to.ip(), 0).into(), ..message(0) });
        assert!(matches!(near.send_all(&batch).await, Err(SendError::TooLong(_))));

        let mut messages = Vec::new();
        while messages.len() < 100 {
            timeout(PATIENCE, receiver.recv_many(&mut messages)).await.unwrap().unwrap();
        }
        messages.sort_by_key(|message| message.key);
        for (key, message) in (0..).zip(messages) {
            assert_eq!((message.from, message.key, message.role), (near.local().unwrap(), key, Role::Backup));
            assert!(message.body == body(length(key)));
        }
    }
}

#[tokio::test]
async fn what_a_full_buffer_drops_is_counted() {
    let (sender, mut receiver) = bind("127.0.0.1:0").await;
    let to = sender.local().unwrap();
    for _ in 0..200 {
        sender.send(to, 0, &body(MAX_MESSAGE_BYTES)).await.unwrap();
    }
    // The kernel reports its count with the next datagram that it keeps.
    while receiver.counters().overflowed == 0 {
        timeout(PATIENCE, receiver.recv()).await.unwrap().unwrap();
        sender.send(to, 0, b"more").await.unwrap();
    }
    assert!(receiver.counters().messages < 400);
}

#[tokio::test]
async fn python_reads_and_writes_the_documented_format() {
    let (sender, mut receiver) = bind("127.0.0.1:0").await;
    let channel_key = blake3::keyed_hash(&secret().derive("steered datagrams"), b"test");
    let mut python = tokio::process::Command::new("python3");
    python.args([
        "-c",
        include_str!("peer.py"),
        &channel_key.to_hex(),
        &sender.local().unwrap().port().to_string(),
    ]);
    let mut python = python.kill_on_drop(true).spawn().expect("python3, with scripts/packages/steered.pip");
    let echo = async {
        let message = receiver.recv().await.unwrap();
        assert_eq!(
            (message.key, message.role, &message.body),
            (0x0102_0304_0506_0708, Role::Backup, &body(3000))
        );
        sender.send(message.from, message.key, &message.body).await.unwrap();
    };
    let check = async { assert!(python.wait().await.unwrap().success()) };
    timeout(PATIENCE, async { tokio::join!(echo, check) }).await.unwrap();
    assert_eq!((receiver.counters().malformed, receiver.counters().replayed), (1, 1));
}
