//! Servers that cannot be replicated, or turn out to differ.

use std::io::{BufRead, BufReader, Write};

use holdline_lab::wait_for;

use crate::{REPLICAS, Site};

const LISTENER: &str = "#include <netinet/in.h>
#include <stdio.h>
int main(void) {
    struct sockaddr_in address = { .sin_family = AF_INET, .sin_port = htons(7000) };
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    if (bind(fd, (void *)&address, sizeof address) || listen(fd, 1)) return 3;
    return fdopen(accept(fd, 0, 0), \"r\") == 0;
}";

/// Answers each line with the contents of the file `word`.
const TELLER: &str = "import socket
listener = socket.create_server(('', 7000))
connection = listener.accept()[0]
while connection.recv(100):
    connection.sendall(open('word', 'rb').read())";

#[test]
fn what_would_bypass_the_library_is_refused_by_name() {
    let site = Site::new(1);
    let refused = |server: &[&str], words: &str| {
        let ended = site.exec("r0", &[], server).wait().unwrap();
        assert!(ended.status.code() == Some(1) && ended.stderr.contains(words), "{ended:?}");
    };
    site.feed("r0", ["gcc", "-xc", "-static", "-o", "lonely", "-"], LISTENER).unwrap();
    refused(&["./lonely"], "lonely listens without the library: it is statically linked");
    refused(&["sh", "-c", "./lonely; sleep 20"], "lonely listens without the library");
    refused(&["./missing"], "cannot run ./missing");

    site.feed("r0", ["gcc", "-xc", "-o", "buffered", "-"], LISTENER).unwrap();
    let server = site.exec("r0", &[], &["./buffered"]);
    site.wait_for_group(&["r0"]);
    let _client = site.connect();
    assert!(server.wait().unwrap().stderr.contains("./buffered uses stdio on a connection"));

    let probe = "import ctypes, sys; ctypes.CDLL(None, use_errno=True).syscall(425, 8, ctypes.create_string_buffer(120)); sys.exit(ctypes.get_errno())";
    let ended = site.exec("r0", &[], &["python3", "-c", probe]).wait().unwrap();
    assert!(
        ended.status.code() == Some(libc::ENOSYS) && ended.stderr.contains("asks for io_uring"),
        "{ended:?}"
    );
}

#[test]
fn a_replica_whose_output_differs_is_reported_and_dropped_by_the_majority() {
    let site = Site::new(3);
    let set_word = |host: &str, word: &str| drop(site.write(site.host_dir(host).join("word"), word).unwrap());
    REPLICAS.iter().for_each(|host| set_word(host, "the same\n"));
    let servers = site.exec_all(&["--drop-diverged"], &["python3", "-c", TELLER]);
    let mut client = BufReader::new(site.connect());
    let mut ask = || {
        let mut reply = String::new();
        client.get_mut().write_all(b"?").and_then(|()| client.read_line(&mut reply)).unwrap();
        assert_eq!(reply, "the same\n");
    };
    ask();
    wait_for("output to be compared", || site.shim("r0")["compared"].as_u64() > Some(0)).unwrap();
    assert_eq!(site.shim("r0")["divergences"], 0);

    set_word("r2", "not that\n");
    ask();
    assert_eq!(servers[2].wait().unwrap().status.code(), Some(1));
    site.wait_for_group(&REPLICAS[..2]);
    let reports =
        REPLICAS[..2].iter().map(|host| site.shim(host)["last_divergence"].to_string()).collect::<String>();
    assert!((reports + &servers[2].wait().unwrap().stderr).contains("the output of 10.2.0.12 to 10.1.0.100"));
    ask();
}
