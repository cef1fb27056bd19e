//! The TCP lab with nginx on each replica, each with its own configuration and files.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use holdline_lab::tcp::{CLIENT, Tcp, VIP, WEB_PORT};
use holdline_lab::{PATIENCE, Process, Ready, Service, wait_for};
use serde_json::Value;
use socket2::Domain;

use crate::rig::{Rig, replica_address};

/// The most that a client's kernel takes ahead of its reader, so a download lasts for as long as a test needs.
const BUFFER: usize = 1 << 19;

/// Text that differs with the seed, and that gzip can shrink.
pub fn text(seed: u8, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&[seed]).finalize_xof().fill(&mut bytes);
    bytes.iter().map(|byte| b'a' + byte % 16).collect()
}

#[track_caller]
pub fn assert_prefix(received: &[u8], whole: &[u8]) {
    let equal = received.iter().zip(whole).take_while(|(left, right)| left == right).count();
    assert_eq!(equal, received.len(), "the bytes are wrong from this offset");
}

#[track_caller]
pub fn assert_exact(received: &[u8], whole: &[u8]) {
    assert_prefix(received, whole);
    assert_eq!(received.len(), whole.len());
}

pub struct Web {
    pub nginx: Vec<Process>,
    pub rig: Rig,
}

impl Web {
    /// Starts nginx with `server(index)` in its server block, which must listen on `more_ports`.
    pub fn start(mut rig: Rig, more_ports: &[(&'static str, u16)], server: impl Fn(usize) -> String) -> Self {
        let ports = [("web", WEB_PORT)].into_iter().chain(more_ports.iter().copied());
        rig.services = ports.map(|(name, port)| (name, (VIP, port).into())).collect();
        rig.lab.sysctl(CLIENT, "net.ipv4.tcp_rmem", &format!("4096 131072 {BUFFER}")).unwrap();
        let temp_paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path tmp;"))
            .concat();
        let start = |(index, host): (usize, &String)| {
            let config = format!(
                "daemon off; master_process off; pid nginx.own-pid; events {{}}
                http {{ access_log off; sendfile on; {temp_paths} server {{ listen {WEB_PORT}; root www; {} }} }}",
                server(index)
            );
            rig.lab.write(rig.lab.host_dir(host).join("nginx.conf"), config).unwrap();
            let argv = ["nginx", "-p", ".", "-c", "nginx.conf", "-e", "stderr"];
            rig.lab.add_service(host, Service::new("nginx", argv, Ready::Listening(WEB_PORT))).unwrap()
        };
        let nginx = rig.tcp.replica_names().iter().enumerate().map(start).collect();
        Self { nginx, rig: rig.started() }
    }

    pub fn plain(tcp: Tcp, server: impl Fn(usize) -> String) -> Self {
        Self::start(Rig::wired(tcp), &[], server)
    }

    /// Gives replicas a file. All files have one age, so the headers show no difference but that of length.
    pub fn deploy(&self, replicas: &[usize], name: &str, content: &[u8]) {
        for index in replicas {
            let path = self.rig.lab.host_dir(&format!("r{index}")).join("www").join(name);
            let file = File::open(self.rig.lab.write(path, content).unwrap()).unwrap();
            file.set_modified(UNIX_EPOCH + Duration::from_secs(1_700_000_000)).unwrap();
        }
    }

    fn connect_to(&self, to: SocketAddr) -> Browser {
        let socket = self.rig.socket_on(CLIENT, Domain::IPV4);
        socket.connect_timeout(&to.into(), PATIENCE).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let stream = TcpStream::from(socket);
        Browser { port: stream.local_addr().unwrap().port(), stream, received: Vec::new(), error: None }
    }

    pub fn connect(&self) -> Browser {
        self.connect_to((VIP, WEB_PORT).into())
    }

    /// Makes a request that every replica answers with the same `Date`. Also gives the events before it.
    pub fn get(&self, path: &str) -> (Browser, Value) {
        let second = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
        for _ in 0..20 {
            let (before, began, mut browser) = (self.rig.events(), second(), self.connect());
            browser.ask(path);
            for host in self.rig.tcp.replica_names() {
                // A replica with no socket has answered, and been evicted for it.
                wait_for("nginx to answer", || {
                    let socket = self.rig.sockets(&host, browser.port);
                    socket.is_empty() || socket.contains("bytes_sent:") || socket.contains("notsent:")
                })
                .unwrap();
            }
            if second() == began {
                return (browser, before);
            }
            let port = browser.port;
            socket2::SockRef::from(&browser.stream).set_linger(Some(Duration::ZERO)).unwrap();
            drop(browser);
            wait_for("the attempt to end", || self.rig.flow(port).is_none()).unwrap();
        }
        panic!("the replicas never answered within one second");
    }

    /// What one replica answers with no Holdline in the way.
    pub fn reply_of(&self, index: usize, path: &str) -> Vec<u8> {
        let mut browser = self.connect_to(SocketAddr::new(replica_address(index).parse().unwrap(), WEB_PORT));
        browser.ask(path);
        browser.reply().unwrap();
        browser.take()
    }

    pub fn heal(&self, host: &str) {
        self.rig.lab.heal(host).unwrap();
        self.rig.wait_until_up(self.rig.active);
    }
}

/// A keep-alive connection, which keeps the bytes as they came.
pub struct Browser {
    pub port: u16,
    stream: TcpStream,
    received: Vec<u8>,
    /// The kernel reports a reset only once.
    error: Option<ErrorKind>,
}

impl Browser {
    pub fn ask(&mut self, path: &str) {
        let request = format!("GET {path} HTTP/1.1\r\nHost: lab\r\nAccept-Encoding: gzip\r\n\r\n");
        self.stream.write_all(request.as_bytes()).unwrap();
    }

    fn read_some(&mut self) -> io::Result<()> {
        let mut buffer = [0; 1 << 16];
        if let Some(kind) = self.error {
            return Err(kind.into());
        }
        let length = self.stream.read(&mut buffer).inspect_err(|error| self.error = Some(error.kind()))?;
        self.received.extend(&buffer[..length]);
        if length == 0 { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }

    pub fn read_to(&mut self, offset: usize) {
        while self.received.len() < offset {
            self.read_some().unwrap();
        }
    }

    /// Reads up to 2 MiB more while `fault` strikes, so that it finds bytes in flight.
    pub fn read_during(&mut self, fault: impl FnOnce() + Send) {
        let limit = self.received.len() + (2 << 20);
        thread::scope(|scope| {
            let fault = scope.spawn(fault);
            while !fault.is_finished() && self.received.len() < limit && self.read_some().is_ok() {
                thread::sleep(Duration::from_millis(1));
            }
        });
    }

    fn is_whole(&self) -> bool {
        let Some(end) = self.received.windows(4).position(|bytes| bytes == b"\r\n\r\n") else { return false };
        let head = str::from_utf8(&self.received[..end]).unwrap();
        assert!(head.starts_with("HTTP/1.1 200 "), "{head}");
        match head.lines().find_map(|line| line.strip_prefix("Content-Length: ")) {
            Some(length) => self.received.len() >= end + 4 + length.parse::<usize>().unwrap(),
            None => self.received.ends_with(b"\r\n0\r\n\r\n"),
        }
    }

    fn reply(&mut self) -> io::Result<()> {
        while !self.is_whole() {
            self.read_some()?;
        }
        Ok(())
    }

    /// What has come since the last call, with the date blotted out.
    fn take(&mut self) -> Vec<u8> {
        let date = self.received.windows(8).position(|bytes| bytes == b"\r\nDate: ").unwrap() + 8;
        self.received[date..].iter_mut().take_while(|byte| **byte != b'\r').for_each(|byte| *byte = b'-');
        std::mem::take(&mut self.received)
    }

    pub fn whole_reply(&mut self) -> Vec<u8> {
        self.reply().unwrap();
        self.take()
    }

    #[track_caller]
    pub fn expect(&mut self, reply: &[u8]) {
        assert_exact(&self.whole_reply(), reply);
    }

    #[track_caller]
    pub fn expect_reset_within(&mut self, reply: &[u8]) {
        let outcome = self.reply();
        assert_prefix(&self.take(), reply);
        assert_eq!(outcome.map_err(|error| error.kind()), Err(ErrorKind::ConnectionReset));
    }

    #[track_caller]
    pub fn expect_reset(&mut self) {
        assert_eq!(self.read_some().map_err(|error| error.kind()), Err(ErrorKind::ConnectionReset));
    }
}
