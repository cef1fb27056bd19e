//! Throughput, round trips and new connections.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use holdline_bench_report::{Bench, Goal, Row, Sample};
use holdline_lab::tcp::{BACK, CLIENT, GATEWAYS, IPERF3_PORT, WEB_PORT, start_iperf3, start_nginx};
use holdline_lab::{Lab, PATIENCE, Ready, Service, pause, wait_up_to};
use serde_json::Value;

use crate::client;
use crate::contest::Path::{Proxied, Replicated, Routed, Spliced, Uncompared};
use crate::contest::{Contest, Measured, Path, ensure_none_differed, events};
use crate::peer::{ECHO, Peer};

const NOT_COMPARED: &str = "compare = \"none\"";
const SOCKPERF_PORT: u16 = 11111;
/// The IP and TCP headers of a request and its reply.
const ROUND_TRIP_BYTES: f64 = 80.0;
/// The least that a connection to nginx moves, headers included.
const CONNECTION_BYTES: f64 = 600.0;

/// Gbit/s at the receiver.
fn iperf3(lab: &Lab, address: Ipv4Addr, is_download: bool, seconds: u32) -> Result<Measured> {
    let direction = if is_download { " --reverse" } else { "" };
    let command = format!("iperf3 --json --time {seconds} --client {address}{direction}");
    let report: Value = serde_json::from_str(&lab.run(CLIENT, command.split(' '))?)?;
    let received = |key| {
        report["end"]["sum_received"][key].as_f64().with_context(|| format!("iperf3: {}", report["error"]))
    };
    // A server turns the next client away until it has finished with this one.
    for host in lab.hosts().iter().filter(|host| host.role == "replica") {
        wait_up_to(PATIENCE, "iperf3 to finish", || {
            let open = lab.run(&host.name, ["ss", "-Htn", "state", "established", "state", "close-wait"])?;
            Ok(open.is_empty().then_some(()))
        })?;
    }
    pause(Duration::from_millis(50))?;
    Ok((received("bits_per_second")? / 1e9, received("bytes")?))
}

fn iperf3_contest(bench: &mut Bench, paths: &[Path]) -> Result<Contest> {
    Contest::new(bench, paths, &[IPERF3_PORT], |lab, host| Ok(start_iperf3(lab, host).map(drop)?))
}

pub fn throughput(bench: &mut Bench) -> Result<()> {
    let paths = [Replicated(1), Routed, Replicated(3), Uncompared(3), Proxied, Spliced];
    let contest = iperf3_contest(bench, &paths)?;
    for (direction, is_download) in [("Download", true), ("Upload", false)] {
        let [one, routed, three, uncompared, proxied, spliced] =
            bench.take_turns(direction, 7, paths, |&mut path| {
                contest.measure(path, |lab, address| iperf3(lab, address, is_download, 1))
            })?;
        let row = |path, rates| Row::new(format!("{direction}, {path}"), "Gbit/s", rates);
        bench.add(row(paths[0], &one).beside(Routed.to_string(), routed).goal(Goal::TimesAtLeast(0.95)));
        for (path, rates) in [(Proxied, proxied), (Spliced, spliced)] {
            bench.add(row(paths[2], &three).beside(path.to_string(), rates).goal(Goal::TimesAtLeast(2.0)));
        }
        bench.add(row(paths[2], &three).beside(NOT_COMPARED, uncompared));
    }
    Ok(())
}

pub fn link(bench: &mut Bench) -> Result<()> {
    let paths = [Replicated(2), Replicated(3), Replicated(5), Uncompared(3), Routed];
    let contest = iperf3_contest(bench, &paths)?;
    contest.labs().try_for_each(|lab| lab.shape(GATEWAYS[0], BACK, "1gbit"))?;
    let [rates @ .., uncompared, plain] = bench.take_turns("download", 5, paths, |&mut path| {
        contest
            .measure(path, |lab, address| iperf3(lab, address, true, bench.size(2, 1)))
            .map(|rate| 1e3 * rate)
    })?;
    for ((path, rates), paper) in paths.into_iter().zip(&rates).zip(["0.498×", "0.326×", ""]) {
        let row = Row::new(format!("Download, {path}"), "Mbit/s", rates).beside("one plain server", &plain);
        bench.add(row.goal(Goal::TimesAtLeast(0.95)).paper(paper));
    }
    bench.add(
        Row::new(format!("Download, {}", paths[1]), "Mbit/s", &rates[1]).beside(NOT_COMPARED, uncompared),
    );
    Ok(())
}

/// The median round trip in µs.
fn one_byte(lab: &Lab, address: Ipv4Addr) -> Result<Measured> {
    let (mut stream, started, mut times) =
        (client::connect(lab, address, ECHO)?, Instant::now(), Sample::default());
    while times.0.is_empty() || started.elapsed() < Duration::from_millis(300) {
        times.0.push(client::exchange(&mut stream, &[times.0.len() as u8])?.as_secs_f64() * 1e6);
    }
    Ok((times.median(), times.0.len() as f64 * ROUND_TRIP_BYTES))
}

/// The number that follows `label` in a tool's report.
fn number_after(report: &str, label: &str) -> Result<f64> {
    let number = report.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
    number.with_context(|| format!("no `{label}` in: {report}"))
}

/// The same, with sockperf's shortest message.
fn sockperf(lab: &Lab, address: Ipv4Addr) -> Result<Measured> {
    let command = format!("sockperf ping-pong --tcp --full-rtt -m 14 -t 1 -i {address} -p {SOCKPERF_PORT}");
    let report = lab.run(CLIENT, command.split(' '))?;
    Ok((
        number_after(&report, "percentile 50.000 =")?,
        number_after(&report, "ReceivedMessages=")? * ROUND_TRIP_BYTES,
    ))
}

pub fn latency(bench: &mut Bench) -> Result<()> {
    let paths = [Replicated(1), Routed, Replicated(3), Uncompared(3), Proxied];
    let contest = Contest::new(bench, &paths, &[ECHO, SOCKPERF_PORT], |lab, host| {
        let command = format!("sockperf server --tcp -p {SOCKPERF_PORT}");
        lab.add_service(host, Service::new("sockperf", command.split(' '), Ready::Listening(SOCKPERF_PORT)))?;
        Peer::start(lab, host)
    })?;
    for (name, rounds, tool) in
        [("1 byte", 11, one_byte as fn(&_, _) -> _), ("sockperf, 14 bytes", 3, sockperf)]
    {
        let [one, routed, three, uncompared, proxied] =
            bench.take_turns(name, rounds, paths, |&mut path| contest.measure(path, tool))?;
        let row = |path, times| Row::new(format!("{name}, {path}"), "µs", times);
        bench.add(
            row(paths[0], &one).beside(Routed.to_string(), routed).goal(Goal::TimesAtMost(1.1)).paper("2×"),
        );
        bench.add(row(paths[2], &three).beside(Proxied.to_string(), proxied).goal(Goal::TimesAtMost(0.7)));
        bench.add(row(paths[2], &three).beside(NOT_COMPARED, uncompared));
    }
    contest.visit(Replicated(3), |lab, _| ensure_none_differed(lab))
}

/// Connections a second, each with one request.
fn wrk(lab: &Lab, address: Ipv4Addr) -> Result<Measured> {
    let url = format!("http://{address}/");
    let report =
        lab.run(CLIENT, ["wrk", "-t1", "-c32", "-d1s", "--timeout", "30s", "-HConnection: close", &url])?;
    ensure!(!report.contains("Socket errors") && !report.contains("Non-2xx"), "requests failed: {report}");
    let rate = number_after(&report, "Requests/sec:")?;
    Ok((rate, rate * CONNECTION_BYTES))
}

pub fn connections(bench: &mut Bench) -> Result<()> {
    let paths = [Replicated(1), Proxied, Replicated(3), Routed];
    let contest = Contest::new(bench, &paths, &[WEB_PORT], |lab, host| {
        lab.write("www/index.html", "<p>Hello\n")?;
        Ok(start_nginx(lab, host).map(drop)?)
    })?;
    let [one, proxied, three, routed] =
        bench.take_turns("wrk", 7, paths, |&mut path| contest.measure(path, wrk))?;
    let row = |path, rates| Row::new(format!("Connections, {path}"), "/s", rates);
    bench.add(row(paths[0], &one).beside(Proxied.to_string(), &proxied).goal(Goal::TimesAtLeast(1.5)));
    bench.add(row(paths[0], &one).beside(Routed.to_string(), routed));
    bench.add(row(paths[2], &three).beside(Proxied.to_string(), proxied));
    // nginx's `Date` header differs where replicas answer in different seconds. Each has done its work by then.
    let (differed, opened) = contest
        .visit(Replicated(3), |lab, _| Ok((events(lab, "evicted_differed")?, events(lab, "opened")?)))?;
    bench.note("Followers that differed", format!("{differed} in {opened} connections"));
    Ok(())
}
