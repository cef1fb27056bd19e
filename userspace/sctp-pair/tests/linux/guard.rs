//! What a member's host says to peers while the member is dead, and what the process sees of its member.

use holdline_bench_sctp::site::{HOSTS, SERVICE_V4, SERVICE_V6, Site};
use holdline_lab::{Lab, wait_for};
use holdline_sctp::{Association, CloseReason, Config, Error, Event, Message, Packet, RawSocket};
use holdline_sctp_pair::{Application, Context, Pair, PairConfig, Role};
use serde::{Deserialize, Serialize};

use crate::ECHO;
use crate::sockets::on_host;

/// The counts of dropped ICMP errors and of dropped ABORTs.
fn guard_counts(site: &Site) -> Vec<u64> {
    let rules = site.lab.run("a", ["nft", "list", "ruleset"]).unwrap();
    rules.split("packets ").skip(1).map(|rest| rest.split(' ').next().unwrap().parse().unwrap()).collect()
}

/// Sends one empty chunk from the service's port to the service's address.
fn send_chunk(site: &Site, host: &str, kind: u8) {
    let local = if host == "a" { site.service.ip() } else { site.gateway_address() };
    let port = site.service.port().to_be_bytes();
    let bytes = [&port[..], &port, &[0; 8], &[kind, 0, 0, 4]].concat();
    let socket = site.lab.enter(host, || RawSocket::bind((local, 0).into())).unwrap().unwrap();
    socket.send(&Packet { from: local, to: site.service.ip(), bytes });
}

#[test]
fn a_dead_members_host_rejects_nobody() {
    for service in [SERVICE_V4, SERVICE_V6] {
        let mut site = Site::routed(Lab::new().unwrap(), &[ECHO], service).unwrap();
        site.start(0).unwrap();
        site.wait_for_role(0, "alone").unwrap();
        site.kill(0);
        send_chunk(&site, "gateway", 0);
        // An ABORT without the member's mark, such as a kernel with SCTP would send.
        send_chunk(&site, "a", 6);
        wait_for("the guard to drop both", || guard_counts(&site) == [1, 1]).unwrap();
    }
}

/// Sums its inputs and the lengths of messages, and aborts an association at its first message.
#[derive(Default, Serialize, Deserialize)]
struct Sum(usize);

impl Application for Sum {
    const VERSION: u32 = 1;
    type Input = usize;
    type Output = usize;

    fn on_event(&mut self, context: &mut Context<'_, usize>, event: Event) {
        if let Event::Message(id, message) = event {
            self.on_input(context, message.payload.len());
            context.abort(id);
        }
    }

    fn on_input(&mut self, context: &mut Context<'_, usize>, input: usize) {
        self.0 += input;
        context.emit(self.0);
    }
}

#[test]
fn an_application_keeps_its_state_through_a_takeover() {
    let site = Site::routed(Lab::new().unwrap(), &[ECHO], SERVICE_V4).unwrap();
    let start = |index: usize| {
        let config = PairConfig::new(site.service, site.address(index, 7500), site.address(1 - index, 7500));
        let config = PairConfig { strict: true, ..config };
        site.lab.enter(HOSTS[index], || Pair::start(config, [1; 32], Sum::default)).unwrap().unwrap()
    };
    on_host(&site.lab, "gateway", async {
        let (first, mut first_outputs) = start(0);
        first.role().wait_for(|role| role.is_serving()).await.unwrap();
        let (second, mut second_outputs) = start(1);
        second.role().wait_for(|&role| role == Role::Standby).await.unwrap();
        let client = Association::connect(site.service, Config::default()).await.unwrap();
        second.input(5).await.unwrap();
        assert_eq!(first_outputs.recv().await, Some(5));

        let role = first.role();
        drop(first);
        assert_eq!(*role.borrow(), Role::Joining);
        site.route_to(1).unwrap();
        client.send(Message { stream: 0, ppid: 18, payload: vec![0; 2] }).await.unwrap();
        assert!(
            matches!(client.recv().await, Err(Error::Closed(CloseReason::PeerAborted))),
            "our ABORTs pass"
        );
        while second_outputs.recv().await.unwrap() != 7 {}
        assert_eq!(second.inspect(|sum| sum.0).await.unwrap(), Some(7));
        assert_eq!(second.status().await.unwrap().pair.takeovers, 1);
    });
}
