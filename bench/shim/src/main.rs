//! redis-benchmark against three replicas with the shim, three without it, and one plain server, in turns.
//! It needs root and a built `holdline`.

use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use holdline_lab::tcp::{BACK, CLIENT, Tcp, VIP};
use holdline_lab::{Lab, wait_for};

const ROUNDS: usize = 5;
const REQUESTS: &str = "30000";
const WITH_SHIM: u16 = 6001;
const WITHOUT: u16 = 6002;

fn redis(port: u16) -> Vec<String> {
    ["redis-server", "--port", &port.to_string(), "--protected-mode", "no", "--save", ""]
        .map(String::from)
        .into()
}

fn rate(lab: &Lab, (address, port): (Ipv4Addr, u16), clients: &str) -> Result<f64> {
    let requests = if clients == "1" { "5000" } else { REQUESTS };
    let printed = lab.run(
        CLIENT,
        format!("redis-benchmark -h {address} -p {port} -t set -c {clients} -n {requests} --csv").split(' '),
    )?;
    Ok(printed
        .lines()
        .last()
        .and_then(|line| line.split('"').nth(3))
        .context("redis-benchmark printed no rate")?
        .parse()?)
}

fn main() -> Result<()> {
    let (lab, tcp) = (Lab::new()?, Tcp::default());
    tcp.wire(&lab)?;
    tcp.deploy(&lab, &[("shim", (VIP, WITH_SHIM).into()), ("bare", (VIP, WITHOUT).into())])?;
    for host in tcp.replica_names() {
        lab.spawn(&host, [lab.holdline_argv(&host, &["exec", "--"])?, redis(WITH_SHIM)].concat())?;
        lab.spawn(&host, redis(WITHOUT))?;
    }
    let shim = |host: &str| lab.status(host).map(|status| status["replica"]["shims"][0].clone());
    wait_for("the group", || {
        tcp.replica_names().iter().all(|host| shim(host).is_ok_and(|shim| shim["state"] == "serving"))
    })?;

    let servers = [(VIP, WITH_SHIM), (VIP, WITHOUT), (lab.network(BACK)?.v4(10), WITHOUT)];
    println!("SET a second, median (least to most) of {ROUNDS}");
    println!(
        "{:<9}{:<26}{:<26}{:<26}of without",
        "clients", "with the shim", "without it", "one plain server"
    );
    for clients in ["1", "16", "50"] {
        let mut rates = servers.map(|_| Vec::new());
        for _ in 0..ROUNDS {
            for (server, rates) in servers.iter().zip(&mut rates) {
                rates.push(rate(&lab, *server, clients)?);
            }
        }
        rates.iter_mut().for_each(|rates| rates.sort_by(f64::total_cmp));
        let cells = rates.each_ref().map(|rates| {
            format!(
                "{:<26}",
                format!("{:.0} ({:.0} to {:.0})", rates[ROUNDS / 2], rates[0], rates[ROUNDS - 1])
            )
        });
        println!("{clients:<9}{}{:.0}%", cells.concat(), 100.0 * rates[0][ROUNDS / 2] / rates[1][ROUNDS / 2]);
    }
    anyhow::ensure!(
        shim("r0")?["members"].as_array().map(Vec::len) == Some(3),
        "a replica has left the group"
    );
    Ok(())
}
