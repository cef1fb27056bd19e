//! Echoes 100-byte messages on one association through a lone terminator, and through a pair.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use holdline_bench_report::{Bench, Row};
use holdline_lab::{Lab, PATIENCE};
use holdline_sctp::{Event, Message};
use holdline_sctp_pair::{Application, Context, Echo, Pair, PairConfig, Role};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

const RUN_LENGTH: Duration = Duration::from_millis(400);

/// Keeps a fixed number of messages in flight.
#[derive(Clone, Serialize, Deserialize)]
struct Load {
    service: SocketAddr,
    local: SocketAddr,
    in_flight: u16,
    echoes: u64,
}

impl Application for Load {
    const VERSION: u32 = 1;
    type Input = ();
    type Output = ();

    fn on_active(&mut self, context: &mut Context<'_, ()>) {
        context.connect(self.local.ip(), self.service).expect("the only association");
    }

    fn on_event(&mut self, context: &mut Context<'_, ()>, event: Event) {
        match event {
            Event::Connected(id, _) => (0..self.in_flight).for_each(|number| {
                let message = Message { stream: number % 4, ppid: 18, payload: vec![0; 100] };
                context.send(id, message).expect("room in the send buffer");
            }),
            Event::Message(id, message) => {
                self.echoes += 1;
                context.send(id, message).expect("room in the send buffer");
            }
            Event::Writable(_) => {}
            Event::Closed(_, reason) => panic!("the association ended: {reason}"),
        }
    }

    fn on_input(&mut self, _context: &mut Context<'_, ()>, (): ()) {}
}

/// Echoes a second, with packets delivered to member `entry` of `members`.
async fn measure(lab: &Lab, members: u8, entry: u8, in_flight: u16) -> Result<f64> {
    let lan = lab.add_network("lan")?;
    let service: SocketAddr = "192.0.2.10:36412".parse()?;
    let mut configs = Vec::new();
    for index in 0..members {
        let host = format!("member{index}");
        lab.add_host(&host, "terminator", &[("lan", 10 + index)])?;
        lab.ip(&host, &format!("address add {} dev lo", service.ip()))?;
        let link = |index: u8| SocketAddr::from((lan.v4(10 + index), 7500));
        let config = match members {
            1 => PairConfig::lone(service),
            // Strict, so that a busy machine cannot swap the roles.
            _ => PairConfig { strict: true, ..PairConfig::new(service, link(index), link(1 - index)) },
        };
        configs.push((host, config));
    }
    let mut pairs = Vec::new();
    for ((host, config), role) in configs.into_iter().zip([Role::Alone, Role::Standby]) {
        let (pair, _) = lab.enter(&host, || Pair::start(config, [0; 32], Echo::default))??;
        timeout(PATIENCE, pair.role().wait_for(|&now| now == role))
            .await
            .context("the pair did not form")??;
        pairs.push(pair);
    }
    lab.add_host("client", "client", &[("lan", 1)])?;
    lab.route_via("client", "lan", 10 + entry)?;
    let load = Load { service, local: (lan.v4(1), 0).into(), in_flight, echoes: 0 };
    let config = PairConfig::lone(load.local);
    let (client, _) = lab.enter("client", || Pair::start(config, [0; 32], move || load.clone()))??;

    sleep(RUN_LENGTH / 4).await;
    let (before, start) = (client.inspect(|load| load.echoes).await?, Instant::now());
    sleep(RUN_LENGTH).await;
    let (before, after) = before.zip(client.inspect(|load| load.echoes).await?).context("no client")?;
    Ok((after - before) as f64 / start.elapsed().as_secs_f64())
}

pub fn run(bench: &mut Bench) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    for (name, unit, in_flight) in [("Round trip", "µs", 1), ("Echoes with 64 in flight", "/s", 64)] {
        let [lone, pairs @ ..] =
            bench.take_turns(name, 5, [(1, 0), (2, 0), (2, 1)], |&mut (members, entry)| {
                let rate = runtime.block_on(measure(&bench.lab()?, members, entry, in_flight))?;
                anyhow::Ok(if in_flight == 1 { 1e6 / rate } else { rate })
            })?;
        for (entry, values) in ["active one", "standby"].into_iter().zip(pairs) {
            bench.add(
                Row::new(format!("{name}, packets to the {entry}"), unit, values)
                    .beside("lone terminator", &lone),
            );
        }
    }
    Ok(())
}
