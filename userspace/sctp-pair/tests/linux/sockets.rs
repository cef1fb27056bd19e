//! The async listener and client.

use std::net::SocketAddr;
use std::time::Duration;

use holdline_bench_sctp::guest::{GUEST_V4, GUEST_V6, Guest};
use holdline_bench_sctp::site::{SERVICE_V4, Site};
use holdline_lab::{Lab, PATIENCE};
use holdline_sctp::{Association, BindError, CloseReason, Config, Error, Listener, Message};

use crate::ECHO;

pub fn on_host<T: Send>(lab: &Lab, host: &str, work: impl Future<Output = T> + Send) -> T {
    let run = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async { tokio::time::timeout(PATIENCE, work).await }).expect("timed out")
    };
    lab.enter(host, run).unwrap()
}

async fn echo(association: Association) -> CloseReason {
    while let Ok(message) = association.recv().await {
        association.send(message).await.unwrap();
    }
    association.closed().await.unwrap()
}

/// The sender runs ahead of the reader, until the buffers between them are full.
pub async fn exchange(association: Association, count: usize) {
    let message =
        |number: usize| Message { stream: 3, ppid: 70, payload: vec![number as u8; 1 + number * 997 % 9000] };
    let send = async {
        for number in 0..count {
            if let Err(error) = association.send(message(number)).await {
                panic!("message {number}: {error}: {:?}", association.closed().await);
            }
        }
    };
    let receive = async {
        tokio::time::sleep(Duration::from_millis(100)).await;
        for number in 0..count {
            assert!(association.recv().await.unwrap() == message(number), "message {number} differs");
        }
    };
    tokio::join!(send, receive);
    association.shutdown().await.unwrap();
}

#[test]
fn linux_talks_to_the_listener_and_the_client() {
    let site = Site::routed(Lab::new().unwrap(), &[ECHO], SERVICE_V4).unwrap();
    let bind = || Listener::bind("0.0.0.0:36412".parse().unwrap(), Config::default());
    let mut listener = site.lab.enter("a", bind).unwrap().unwrap();
    let script = format!(
        "peer serve {GUEST_V4} 9 & peer serve {GUEST_V6} 10 &
         until [ $(grep -c progress log) = 2 ]; do sleep 0.1; done
         touch stop; peer send 192.0.2.10 36412 18; wait"
    );
    let guest = Guest::boot(&site.lab, &script).unwrap();
    guest.wait_until_ready().unwrap();
    on_host(&site.lab, "a", async {
        assert_eq!(echo(listener.accept().await.unwrap()).await, CloseReason::Shutdown);
        for (address, port) in [(GUEST_V4, 9), (GUEST_V6, 10)] {
            let remote = SocketAddr::new(address.parse().unwrap(), port);
            exchange(Association::connect(remote, Config::default()).await.unwrap(), 300).await;
        }
    });
    guest.finish().unwrap();
}

#[test]
fn a_kernel_with_sctp_leaves_our_associations_alone() {
    let site = Site::routed(Lab::new().unwrap(), &[ECHO], SERVICE_V4).unwrap();
    let script = format!(
        "'{ECHO}' --listen 0.0.0.0:36412 >v4 & '{ECHO}' --listen [::]:36412 >v6 &
         until grep -qs alone v4 && grep -qs alone v6; do sleep 0.1; done
         touch stop; peer send 127.0.0.1 36412 18; peer send ::1 36412 18"
    );
    let guest = Guest::boot(&site.lab, &script).unwrap();
    guest.wait_until_ready().unwrap();
    on_host(&site.lab, "a", async {
        for address in [GUEST_V4, GUEST_V6] {
            let remote = SocketAddr::new(address.parse().unwrap(), 36412);
            exchange(Association::connect(remote, Config::default()).await.unwrap(), 50).await;
        }
        let closed_port = SocketAddr::new(GUEST_V4.parse().unwrap(), 9);
        let refusal = Association::connect(closed_port, Config::default()).await;
        assert!(matches!(refusal, Err(Error::Closed(CloseReason::Refused))), "the guest's SCTP is live");
    });
    guest.finish().unwrap();
}

#[test]
fn one_port_serves_many_associations() {
    let lab = Lab::new().unwrap();
    lab.add_host("a", "both", &[]).unwrap();
    on_host(&lab, "a", async {
        let mut listener = Listener::bind("127.0.0.1:0".parse().unwrap(), Config::default()).unwrap();
        let mut tasks = tokio::task::JoinSet::new();
        for count in [1000].into_iter().chain([10; 40]) {
            tasks.spawn(exchange(
                Association::connect(listener.local(), Config::default()).await.unwrap(),
                count,
            ));
            let accepted = listener.accept().await.unwrap();
            tasks.spawn(async { assert_eq!(echo(accepted).await, CloseReason::Shutdown) });
        }
        tasks.join_all().await;
        assert_eq!(listener.counters().await.unwrap().messages_received, 1400);

        let client = Association::connect(listener.local(), Config::default()).await.unwrap();
        listener.accept().await.unwrap().abort();
        assert!(matches!(client.recv().await, Err(Error::Closed(CloseReason::PeerAborted))));

        assert!(matches!(Listener::bind(listener.local(), Config::default()), Err(BindError::InUse(_))));
        let elsewhere = Listener::bind(SERVICE_V4, Config::default());
        assert!(matches!(elsewhere, Err(BindError::NotLocal(_))));
    });
}
