use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use holdline_node::control::{Client, ControlError, Lock, MAX_REQUEST_BYTES, SOCKET_NAME, Server};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;

fn serve(run_dir: &Path) {
    let lock = Lock::acquire(run_dir).unwrap();
    let server = Server::bind(&lock).unwrap();
    let answer = |verb: String, args| async move {
        match verb.as_str() {
            "echo" => Ok(args),
            "hang" => std::future::pending().await,
            _ => Err(format!("cannot {verb}").into()),
        }
    };
    tokio::spawn(async move {
        let _lock = lock;
        server.serve(answer).await
    });
}

async fn send_raw(run_dir: &Path, request: &[u8]) -> Value {
    let mut stream = UnixStream::connect(run_dir.join(SOCKET_NAME)).await.unwrap();
    stream.write_all(request).await.unwrap();
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line).await.unwrap();
    serde_json::from_str(&line).unwrap()
}

#[tokio::test]
async fn answers_and_errors_cross_a_socket_with_a_long_path() {
    let dir = tempfile::tempdir().unwrap();
    let run_dir = dir.path().join("long".repeat(50));
    serve(&run_dir);
    let client = Client::new(&run_dir);
    for args in [json!(null), json!({"text": "two\nlines", "big": u64::MAX})] {
        assert_eq!(client.call("echo", args.clone()).await.unwrap(), args);
    }
    assert_eq!(client.call("fly", Value::Null).await.unwrap_err().to_string(), "cannot fly");
    assert_eq!(run_dir.join(SOCKET_NAME).metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[tokio::test]
async fn the_wire_format_is_versioned_and_bounded() {
    let dir = tempfile::tempdir().unwrap();
    serve(dir.path());
    let answer = send_raw(dir.path(), b"{\"version\":1,\"verb\":\"echo\",\"args\":7}\n").await;
    assert_eq!(answer, json!({"version": 1, "ok": 7}));
    for (request, complaint) in [
        (b"{\"version\":2}\n".to_vec(), "version 2"),
        (b"status\n".to_vec(), "malformed"),
        (vec![b' '; MAX_REQUEST_BYTES], "longer than"),
    ] {
        let answer = send_raw(dir.path(), &request).await;
        assert!(answer["error"].as_str().unwrap().contains(complaint), "{answer}");
    }
    let too_long = Client::new(dir.path()).call("echo", "x".repeat(MAX_REQUEST_BYTES).into()).await;
    assert!(matches!(too_long, Err(ControlError::Protocol(_))));
}

#[tokio::test]
async fn a_stuck_call_times_out_and_holds_up_no_other() {
    let dir = tempfile::tempdir().unwrap();
    serve(dir.path());
    let client = Client::new(dir.path());
    let _silent = UnixStream::connect(dir.path().join(SOCKET_NAME)).await.unwrap();
    let stuck = client.with_timeout(Duration::from_millis(50)).call("hang", Value::Null).await;
    assert!(matches!(stuck, Err(ControlError::Timeout(_))));
    assert_eq!(client.call_as::<u8>("echo", json!(1)).await.unwrap(), 1);
}

#[tokio::test]
async fn a_stale_socket_is_replaced_and_a_live_one_is_not() {
    let dir = tempfile::tempdir().unwrap();
    let client = Client::new(dir.path());
    drop(std::os::unix::net::UnixListener::bind(dir.path().join(SOCKET_NAME)).unwrap());
    assert!(matches!(client.call("echo", Value::Null).await, Err(ControlError::NoDaemon(_))));
    serve(dir.path());
    assert!(matches!(Lock::acquire(dir.path()), Err(ControlError::AlreadyRunning(_))));
    assert_eq!(client.call("echo", json!(1)).await.unwrap(), 1);
}
