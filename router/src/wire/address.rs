//! Link and transport addresses, in the form that maps hold them.

use core::fmt;
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// An Ethernet address, in the first six bytes in memory. Zero means unknown.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Mac(pub u64);

impl Mac {
    /// From the six bytes on the wire.
    pub fn new([a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self(u64::from_ne_bytes([a, b, c, d, e, f, 0, 0]))
    }

    /// The address at offset `at` of a frame.
    pub fn load(frame: &impl super::Frame, at: u32) -> Option<Self> {
        let mut words = [0; 2];
        frame.load(at, &mut words, 6)?;
        let [[a, b, c, d], [e, f, _, _]] = words.map(u32::to_ne_bytes);
        Some(Self::new([a, b, c, d, e, f]))
    }

    /// The six bytes on the wire.
    pub fn octets(self) -> [u8; 6] {
        let [a, b, c, d, e, f, _, _] = self.0.to_ne_bytes();
        [a, b, c, d, e, f]
    }

    /// Whether there is an address.
    pub fn is_known(self) -> bool {
        self.0 != 0
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.octets();
        write!(formatter, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl fmt::Debug for Mac {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

/// An IP address and a port. Port 0 stands for the host as a whole.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct Endpoint {
    /// The address in network order. An IPv4 address is the last word, after zeros.
    pub words: [u32; 4],
    /// In host order.
    pub port: u16,
    /// 4 or 6.
    pub family: u16,
}

impl Endpoint {
    /// Whether the address is IPv6.
    pub fn is_v6(&self) -> bool {
        self.family == 6
    }

    /// The same address with port 0.
    #[must_use]
    pub fn host(mut self) -> Self {
        self.port = 0;
        self
    }

    pub(crate) fn set_v4(&mut self, address: u32) {
        *self = Self { words: [0, 0, 0, address], port: 0, family: 4 };
    }

    pub(crate) fn set_v6(&mut self, words: [u32; 4]) {
        *self = Self { words, port: 0, family: 6 };
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        let (octets, family) = match address.ip() {
            IpAddr::V4(ip) => (u128::from(ip.to_bits()).to_be_bytes(), 4),
            IpAddr::V6(ip) => (ip.octets(), 6),
        };
        let (chunks, _) = octets.as_chunks::<4>();
        Self {
            words: core::array::from_fn(|at| u32::from_ne_bytes(chunks[at])),
            port: address.port(),
            family,
        }
    }
}

impl From<IpAddr> for Endpoint {
    fn from(address: IpAddr) -> Self {
        SocketAddr::new(address, 0).into()
    }
}

impl From<Endpoint> for SocketAddr {
    fn from(endpoint: Endpoint) -> Self {
        let bits = endpoint.words.iter().fold(0, |bits, &word| bits << 32 | u128::from(u32::from_be(word)));
        let ip = if endpoint.is_v6() {
            Ipv6Addr::from_bits(bits).into()
        } else {
            Ipv4Addr::from_bits(bits as u32).into()
        };
        Self::new(ip, endpoint.port)
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        SocketAddr::from(*self).fmt(formatter)
    }
}
