//! Members on real sockets, on a part of the loopback range that each test has to itself.

mod example;
mod rmr;
mod trouble;

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use holdline_node::Secret;
use holdline_rft::status::Status;
use holdline_rft::{Config, Context, Error, Handle, Member, Message, Reply, Role, XApp, decode, encode};
use holdline_rmr::Frame;

const PATIENCE: Duration = Duration::from_secs(60);
const COUNT: i32 = 1;
const ANSWER: i32 = 2;
const PUBLISH: i32 = 3;
const SLOW: i32 = 4;
const POISON: i32 = 5;
const LARGE: i32 = 6;

#[derive(Debug, Default)]
struct Count(u64);

impl Context for Count {
    type Update = ();

    fn apply(&mut self, (): &()) {
        self.0 += 1;
    }

    fn snapshot(&self) -> Vec<u8> {
        encode(&self.0)
    }

    fn restore(snapshot: &[u8]) -> Result<Self, Error> {
        decode(snapshot).map(Self)
    }
}

struct Counter;

impl XApp for Counter {
    type Context = Count;

    fn handle(
        &mut self,
        message: &Message,
        count: &mut Handle<Count>,
        role: Role,
    ) -> Result<Vec<Reply>, Error> {
        match message.kind {
            COUNT => count.update(()),
            PUBLISH => return Ok(vec![Reply::new(PUBLISH, &message.payload[..]).routed()]),
            SLOW => std::thread::sleep(Duration::from_millis(5)),
            POISON => panic!("poisoned"),
            LARGE => return Ok(vec![Reply::new(ANSWER, vec![0u8; 70_000]), Reply::new(ANSWER, "small")]),
            _ => return Err("unknown".into()),
        }
        Ok(vec![Reply::new(ANSWER, format!("{} {role:?}", count.0))])
    }
}

fn secret() -> Secret {
    Secret::from_bytes([0x5a; 32])
}

fn addresses(count: u16) -> Vec<SocketAddr> {
    let [a, b, c] = rand::random::<[u8; 3]>();
    (0..count).map(|index| ([127, a | 1, b, c % 200 + 1], 7600 + index).into()).collect()
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(future)
}

#[track_caller]
fn wait_for(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn status(member: &Member<Counter>) -> Status {
    block_on(member.status())
}

/// Each takes RMR on the TCP port of its own address.
fn group(count: u16, adjust: impl Fn(&mut Config)) -> (Vec<Member<Counter>>, Vec<SocketAddr>) {
    let addresses = addresses(count);
    let start = |&listen| {
        let mut config = Config {
            members: addresses.clone(),
            rmr: Some(listen),
            fail_ms: 1500,
            ..Config::new("counter", listen)
        };
        adjust(&mut config);
        Member::start(config, &secret(), Counter).unwrap()
    };
    let members: Vec<_> = addresses.iter().map(start).collect();
    wait_for("the group", || members.iter().all(|member| status(member).members.len() == members.len()));
    (members, addresses)
}

struct Peer(TcpStream);

impl Peer {
    fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(stream)
    }

    fn connect(address: SocketAddr) -> Self {
        Self::new(TcpStream::connect(address).unwrap())
    }

    fn send(&mut self, frame: Frame<'_>) {
        let mut bytes = Vec::new();
        frame.encode(&mut bytes).unwrap();
        self.0.write_all(&bytes).unwrap();
    }

    fn receive(&mut self) -> Vec<u8> {
        let mut bytes = vec![0; 4];
        self.0.read_exact(&mut bytes).unwrap();
        bytes.resize(Frame::length(&bytes).unwrap().unwrap(), 0);
        self.0.read_exact(&mut bytes[4..]).unwrap();
        bytes
    }

    fn ask(&mut self, kind: i32, node: &str) -> String {
        self.send(Frame { meid: node.as_bytes(), ..Frame::new(kind, b"") });
        String::from_utf8(Frame::decode(&self.receive()).unwrap().payload.to_vec()).unwrap()
    }
}
