//! Real Redis clients, and a real Redis to compare replies with.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use holdline_lab::{PATIENCE, Ready, Service};

use super::*;

/// All that the server sends in answer to `request`.
fn exchange(lab: &Lab, port: u16, request: &[u8]) -> String {
    let mut stream = lab.enter(SOLO, || TcpStream::connect(("127.0.0.1", port))).unwrap().unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(request).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    let mut replies = String::new();
    stream.read_to_string(&mut replies).unwrap();
    replies
}

#[test]
fn replies_are_byte_for_byte_those_of_redis() {
    let lab = solo(RESP_TABLE);
    let redis = ["redis-server", "--bind", "127.0.0.1", "--port", "6380", "--save", ""];
    lab.add_service(SOLO, Service::new("redis", redis, Ready::Listening(6380))).unwrap();
    let script = "PING\nping hi\nECHO 'a b'\nGET a\nSET a 1\nGET a\nSET a 2 NX\nset a 3 xx\nSET b 4 XX\nSET b 5 NX\n\
        SET b 6 NX XX\nSETNX b 7\nSETNX c ''\nMGET a nope b c\nEXISTS a a nope\nEXISTS a\nTYPE a\nTYPE nope\nDEL a a nope\n\
        DEL a\nGET a\nGET\nSET a\nSELECT 0\nSET \"\" \"\\x00\\r\\n\"\nGET \"\"\nHELLO 4\nSCAN x\nSET h[e]llo 1\nQUIT\n";
    assert_eq!(exchange(&lab, 6379, script.as_bytes()), exchange(&lab, 6380, script.as_bytes()));

    let keys = "SET hello 1\nSET hallo 1\nSET hllo 1\nSET heeello 1\nSET h*llo 1\n";
    for port in [6379, 6380] {
        exchange(&lab, port, keys.as_bytes());
    }
    for pattern in [
        "*",
        "h?llo",
        "h*llo",
        "h[ae]llo",
        "h[^e]llo",
        "h[a-f]*o",
        "h\\*llo",
        "h\\[e\\]llo",
        "*e*l*",
        "hello",
        "x*",
    ] {
        let [ours, theirs] = ["6379", "6380"].map(|port| {
            let listed = lab.run(SOLO, ["redis-cli", "-p", port, "--scan", "--pattern", pattern]).unwrap();
            listed.lines().map(String::from).collect::<std::collections::BTreeSet<_>>()
        });
        assert_eq!(ours, theirs, "{pattern}");
    }
}

#[test]
fn redis_py_and_redis_benchmark_work_with_a_password() {
    let lab = empty_lab();
    lab.add_host(SOLO, "store", &[]).unwrap();
    let file = lab.write("password", "\u{feff}sesame\r\n").unwrap();
    fs::set_permissions(&file, Permissions::from_mode(0o600)).unwrap();
    lab.start_holdline(SOLO, &format!("[sandstone]\nresp = '0.0.0.0:6379'\nresp_password_file = {file:?}"))
        .unwrap();

    let refused =
        exchange(&lab, 6379, b"SET a 1\nSCAN 0\nINFO\nHELLO 3\nAUTH wrong\nAUTH root sesame\nGET a\n");
    let codes: Vec<_> = refused.lines().filter_map(|line| line.split(' ').next()).collect();
    assert_eq!(codes, ["-NOAUTH", "-NOAUTH", "-NOAUTH", "-NOAUTH", "-WRONGPASS", "-WRONGPASS", "-NOAUTH"]);
    lab.feed(SOLO, ["python3", "-"], include_str!("client.py")).unwrap();
    let benchmark = "redis-benchmark -a sesame -t ping,set,get -n 500 -P 8 -q";
    assert_eq!(lab.run(SOLO, benchmark.split(' ')).unwrap().matches("requests per second").count(), 4);

    fs::write(&file, "changed").unwrap();
    lab.holdline(SOLO, &["reload"]).unwrap();
    assert!(exchange(&lab, 6379, b"AUTH sesame\nAUTH changed\n").ends_with("disabled.\r\n+OK\r\n"));
}

#[test]
fn bad_input_gets_an_error_and_changes_nothing() {
    let lab = solo(RESP_TABLE);
    for (request, error) in [
        ("*2\r\n$3\r\nGET\r\n$-5\r\n", "-ERR Protocol error: invalid bulk length"),
        ("*1\r\n:1\r\nSET a 1\r\n", "-ERR Protocol error: expected '$'"),
        ("*3\r\n$3\r\nSET\r\n$1\r\na\r\n$1048577\r\n", "-ERR the value has 1048577 bytes"),
        ("SET a 1 EX 10\r\n", "-ERR SET takes only NX or XX"),
        ("MULTI\r\nSET a 1\r\nEXEC\r\n", "-ERR transactions are not supported"),
        ("*1\r\n$7\r\nA\r\n+OK\r\r\n", "-ERR unknown command 'A\\r\\n+OK\\r'"),
    ] {
        let replies = exchange(&lab, 6379, request.as_bytes());
        assert!(replies.starts_with(error), "{request:?}: {replies:?}");
    }
    exchange(&lab, 6379, b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET a 1\r\n");
    let mut client = Client::connect(&lab, SOLO).unwrap();
    assert!(client.call(&[b"SET", b"a", &vec![0; 3 << 20]]).unwrap().unwrap_err().contains("1 MiB"));
    assert_eq!(client.call(&[b"GET", b"a"]).unwrap(), Ok(None));
}
