use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use holdline_lab::tcp::{self, Hook, Tcp};
use holdline_lab::{Lab, PATIENCE, SWITCH, wait_for};

use crate::pair;

/// Datagrams from one host to an address of another.
struct Path {
    sender: UdpSocket,
    receiver: UdpSocket,
}

impl Path {
    fn new(lab: &Lab, from: &str, to: &str, address: impl Into<IpAddr>) -> Self {
        let address = SocketAddr::new(address.into(), 0);
        let receiver = lab.enter(to, || UdpSocket::bind(address)).unwrap().unwrap();
        let sender = lab.enter(from, || UdpSocket::bind("[::]:0")).unwrap().unwrap();
        sender.connect(receiver.local_addr().unwrap()).unwrap();
        receiver.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        Self { sender, receiver }
    }

    fn delivered_of(&self, count: usize) -> usize {
        for _ in 0..count {
            self.sender.send(b"x").unwrap();
        }
        std::iter::from_fn(|| self.receiver.recv(&mut [0]).ok()).count()
    }

    fn await_delivery(&self) {
        wait_for("a datagram", || self.delivered_of(1) > 0).unwrap();
    }
}

#[test]
fn hosts_reach_each_other_in_both_families_and_have_no_route_out() {
    let lab = pair();
    let addresses = lab.host("b").unwrap().addresses;
    assert_eq!(addresses.iter().map(ToString::to_string).collect::<Vec<_>>(), ["10.1.0.2", "fd00:1::2"]);
    for address in addresses {
        Path::new(&lab, "a", "b", address).await_delivery();
    }
    let routes = lab.run("a", ["ip", "-4", "route"]).unwrap();
    assert!(routes.starts_with("10.1.0.0/24") && routes.lines().count() == 1, "{routes}");
}

#[test]
fn two_labs_with_the_same_addresses_stay_apart() {
    let (one, two) = (pair(), pair());
    let _listener = one.enter("b", || TcpListener::bind("10.1.0.2:80")).unwrap().unwrap();
    let connect = |lab: &Lab| lab.enter("a", || TcpStream::connect("10.1.0.2:80")).unwrap();
    connect(&one).unwrap();
    assert_eq!(connect(&two).unwrap_err().kind(), ErrorKind::ConnectionRefused);
}

#[test]
fn a_cut_is_silent_and_heals() {
    let lab = pair();
    let path = Path::new(&lab, "a", "b", [10, 1, 0, 2]);
    path.await_delivery();
    lab.cut("b").unwrap();
    assert_eq!(path.delivered_of(20), 0);
    assert!(lab.run("b", ["ip", "link", "show", "lan"]).unwrap().contains("LOWER_UP"));
    lab.heal("b").unwrap();
    path.await_delivery();
}

#[test]
fn loss_drops_its_share_and_ends() {
    let lab = pair();
    let path = Path::new(&lab, "a", "b", [10, 1, 0, 2]);
    path.await_delivery();
    lab.lose("b", "lan", 50.0).unwrap();
    let delivered = path.delivered_of(200);
    assert!((50..150).contains(&delivered), "{delivered} of 200");
    lab.lose("b", "lan", 100.0).unwrap();
    assert_eq!(path.delivered_of(50), 0);
    lab.lose("b", "lan", 0.0).unwrap();
    wait_for("no loss", || path.delivered_of(50) == 50).unwrap();
    assert!(lab.lose("b", "lan", 101.0).is_err());
}

#[test]
fn shaping_holds_a_transfer_back() {
    let lab = pair();
    lab.shape("b", "lan", "16mbit").unwrap();
    let listener = lab.enter("b", || TcpListener::bind("10.1.0.2:80")).unwrap().unwrap();
    let mut sender = lab.enter("a", || TcpStream::connect("10.1.0.2:80")).unwrap().unwrap();
    let (mut receiver, _) = listener.accept().unwrap();
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    let start = Instant::now();
    std::thread::spawn(move || sender.write_all(&vec![0; 1 << 20]));
    receiver.read_exact(&mut vec![0; 1 << 20]).unwrap();
    // What the burst does not cover takes 0.39 s; a busy machine can only add to that.
    assert!(start.elapsed() > Duration::from_millis(300));
    lab.unshape("b", "lan").unwrap();
    assert!(!lab.run(SWITCH, ["tc", "qdisc"]).unwrap().contains("tbf"));
}

#[test]
fn sysctl_changes_one_host() {
    let lab = pair();
    lab.sysctl("a", "net.ipv4.ip_default_ttl", "33").unwrap();
    let ttl = |host| lab.enter(host, || UdpSocket::bind("0.0.0.0:0")?.ttl()).unwrap().unwrap();
    assert_eq!((ttl("a"), ttl("b")), (33, 64));
    assert!(lab.sysctl("a", "vm.no_such_key", "1").unwrap_err().to_string().contains("whole machine"));
}

#[test]
fn the_tcp_topology_routes_through_whichever_gateway_has_the_floating_addresses() {
    let lab = Lab::new().unwrap();
    Tcp { replicas: 8, hook: Hook::Xdp, ..Tcp::default() }.wire(&lab).unwrap();
    let paths =
        lab.host("r7").unwrap().addresses.into_iter().map(|to| Path::new(&lab, tcp::CLIENT, "r7", to));
    let paths: Vec<_> = paths.collect();
    paths.iter().for_each(Path::await_delivery);

    lab.cut("gw0").unwrap();
    assert!(paths.iter().all(|path| path.delivered_of(5) == 0));
    lab.float_to("gw1").unwrap();
    paths.iter().for_each(Path::await_delivery);
    assert!(!lab.run("gw0", ["ip", "address"]).unwrap().contains("10.1.0.254"));
    assert!(lab.float_to("r0").unwrap_err().to_string().contains("not plugged into"));

    let offloads = lab.run(SWITCH, ["ethtool", "-k", &lab.port("gw1", tcp::BACK).unwrap()]).unwrap();
    assert!(offloads.contains("tx-checksumming: off") && offloads.contains("generic-receive-offload: on"));
}
