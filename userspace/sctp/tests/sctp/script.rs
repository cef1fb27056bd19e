//! A peer that builds its packets by hand from RFC 9260, so that it can build wrong ones.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use holdline_sctp::{AssociationId, Config, Endpoint, Event, Packet};

pub const DATA: u8 = 0;
pub const INIT: u8 = 1;
pub const INIT_ACK: u8 = 2;
pub const SACK: u8 = 3;
pub const HEARTBEAT: u8 = 4;
pub const ABORT: u8 = 6;
pub const SHUTDOWN: u8 = 7;
pub const SHUTDOWN_ACK: u8 = 8;
pub const ERROR: u8 = 9;
pub const COOKIE_ECHO: u8 = 10;
pub const COOKIE_ACK: u8 = 11;
pub const SHUTDOWN_COMPLETE: u8 = 14;

pub const WHOLE: u8 = 3;
pub const FIRST_TSN: u32 = u32::MAX - 2;

pub fn server_address() -> SocketAddr {
    "192.0.2.10:36412".parse().unwrap()
}

pub fn chunk(kind: u8, flags: u8, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&[kind, flags][..], &(value.len() as u16 + 4).to_be_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(bytes[at..at + 4].try_into().unwrap())
}

/// Offers 4 streams each way.
pub fn init(tag: u32, parameters: &[u8]) -> Vec<u8> {
    chunk(INIT, 0, &[&words(&[tag, 65_536, 0x0004_0004, FIRST_TSN]), parameters].concat())
}

/// `index` counts from the first TSN.
pub fn data(index: u32, flags: u8, stream: u16, ssn: u16, payload: &[u8]) -> Vec<u8> {
    let header = words(&[FIRST_TSN.wrapping_add(index), u32::from(stream) << 16 | u32::from(ssn), 18]);
    chunk(DATA, flags, &[&header, payload].concat())
}

pub struct Cookie {
    pub tag: u32,
    pub tsn: u32,
    pub bytes: Vec<u8>,
}

pub struct Script {
    pub server: Endpoint,
    pub from: SocketAddr,
    pub events: Vec<Event>,
}

impl Script {
    pub fn new(config: Config) -> Self {
        let mut server = Endpoint::new(server_address(), config, [1; 32]).unwrap();
        server.set_listening(true);
        server.set_copyable();
        Self { server, from: "192.0.2.99:5000".parse().unwrap(), events: Vec::new() }
    }

    pub fn packet(&self, tag: u32, chunks: &[u8]) -> Packet {
        let ports = u32::from(self.from.port()) << 16 | u32::from(server_address().port());
        let mut bytes = [&words(&[ports, tag, 0]), chunks].concat();
        let checksum = crc32c::crc32c(&bytes);
        bytes[8..12].copy_from_slice(&checksum.to_le_bytes());
        Packet { from: self.from.ip(), to: server_address().ip(), bytes }
    }

    pub fn replies(&mut self) -> Vec<Vec<u8>> {
        self.events.extend(std::iter::from_fn(|| self.server.poll_event()));
        std::iter::from_fn(|| self.server.poll_transmit()).map(|packet| packet.bytes).collect()
    }

    pub fn send(&mut self, tag: u32, chunks: &[u8]) -> Vec<Vec<u8>> {
        self.server.handle_packet(&self.packet(tag, chunks));
        self.replies()
    }

    /// The type of the first chunk of each reply.
    pub fn answer(&mut self, tag: u32, chunks: &[u8]) -> Vec<u8> {
        self.send(tag, chunks).iter().map(|reply| reply[12]).collect()
    }

    pub fn wait(&mut self, duration: Duration) -> Vec<Vec<u8>> {
        self.server.advance(self.server.now() + duration);
        self.replies()
    }

    pub fn get_cookie(&mut self, tag: u32, parameters: &[u8]) -> Cookie {
        let reply = self.send(0, &init(tag, parameters)).remove(0);
        assert_eq!((word(&reply, 4), reply[12], word(&reply, 32) >> 16), (tag, INIT_ACK, 7));
        let end = 32 + (word(&reply, 32) & 0xffff) as usize;
        Cookie { tag: word(&reply, 16), tsn: word(&reply, 28), bytes: reply[36..end].to_vec() }
    }

    pub fn echo(&mut self, cookie: &Cookie) -> Vec<u8> {
        self.answer(cookie.tag, &chunk(COOKIE_ECHO, 0, &cookie.bytes))
    }

    pub fn connect(&mut self, tag: u32, parameters: &[u8]) -> (AssociationId, Cookie) {
        let cookie = self.get_cookie(tag, parameters);
        assert_eq!(self.echo(&cookie), [COOKIE_ACK]);
        let Some(Event::Connected(id, _)) = self.events.pop() else { panic!("not connected") };
        (id, cookie)
    }

    pub fn move_to(&mut self, address: [u8; 4]) {
        self.from.set_ip(IpAddr::from(address));
    }

    pub fn state_bytes(&self) -> usize {
        postcard::to_stdvec(&self.server).unwrap().len()
    }
}
