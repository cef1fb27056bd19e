//! The same Cell Selector with its counts in Redis: a server for each member and, in a group, a replica of each.
//!
//! Each message takes one command. As in the paper, a member waits for it before it looks at the next message.
//! The pipelined form sends the commands of all the messages that have arrived in one go.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use holdline_lab::{Lab, Ready, Service, wait_for};
use holdline_rft::Role;
use holdline_rmr::Frame;
use holdline_xapps::cell_selector::{DECISION_KIND, Event, Report};

use crate::HOST;
use crate::load::{Inbox, SITES, Target, site_name};

const FIRST_PORT: u16 = 6400;
const FIRST_REPLICA_PORT: u16 = 6500;
/// How long answers gather before they are written, as in an RFT member.
const SLICE: Duration = Duration::from_millis(1);

pub fn start_servers(lab: &Lab, members: u16) -> Result<()> {
    let start = |port: u16, more: String| {
        let words = format!(
            "redis-server --bind 127.0.0.1 --port {port} --dbfilename {port}.rdb --repl-diskless-sync-delay 0 {more} --save "
        );
        lab.add_service(HOST, Service::new(&format!("redis{port}"), words.split(' '), Ready::Listening(port)))
    };
    for (port, replica) in (FIRST_PORT..).zip(FIRST_REPLICA_PORT..).take(members.into()) {
        start(port, "--appendonly no".into())?;
        if members > 1 {
            start(replica, format!("--replicaof 127.0.0.1 {port}"))?;
            let info = || lab.run(HOST, ["redis-cli", "-p", &port.to_string(), "info", "replication"]);
            wait_for("a Redis replica", || info().is_ok_and(|info| info.contains("state=online")))?;
        }
    }
    Ok(())
}

/// Each serves one connection, and ends with it.
pub fn start_selectors(members: u16, is_pipelined: bool) -> Result<Vec<Target>> {
    let start = |index: u16| {
        let (listener, redis) = (
            TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?,
            TcpStream::connect((Ipv4Addr::LOCALHOST, FIRST_PORT + index))?,
        );
        let sites = (usize::from(index) * SITES..).take(SITES).map(site_name).collect();
        let target = Target { address: listener.local_addr()?, sites };
        std::thread::spawn(move || {
            serve(&listener, redis, is_pipelined)
                .inspect_err(|error| eprintln!("the selector on Redis: {error}"))
        });
        Ok(target)
    };
    (0..members).map(start).collect()
}

fn write_number(out: &mut Vec<u8>, number: i64) -> std::io::Result<()> {
    let digits = number.unsigned_abs().checked_ilog10().unwrap_or(0) + 1;
    write!(out, "${}\r\n{number}\r\n", digits + u32::from(number < 0))
}

/// As an array, which is what client libraries send. Redis is slower to parse the inline form.
fn command(site: &str, report: &Report, out: &mut Vec<u8>) -> Result<()> {
    match (&report.event, report.change()) {
        (Event::Handover(measured), _) => {
            write!(out, "*{}\r\n$5\r\nHMGET\r\n${}\r\n{site}\r\n", 2 + measured.len(), site.len())?;
            measured.iter().try_for_each(|&(cell, _)| write_number(out, cell.into()))?;
        }
        (_, change) => {
            write!(out, "*4\r\n$7\r\nHINCRBY\r\n${}\r\n{site}\r\n", site.len())?;
            write_number(out, report.cell.into())?;
            write_number(out, change.unwrap_or(0).into())?;
        }
    }
    Ok(())
}

/// Reads one reply, and appends the numbers in it. A missing field is 0.
fn read_numbers(redis: &mut impl BufRead, line: &mut String, numbers: &mut Vec<i64>) -> Result<()> {
    line.clear();
    redis.read_line(line)?;
    match line.trim_end().split_at_checked(1).context("Redis closed its connection")? {
        ("*", count) => (0..count.parse::<u32>()?).try_for_each(|_| read_numbers(redis, line, numbers))?,
        ("$", "-1") => numbers.push(0),
        ("$", _) => {
            line.clear();
            redis.read_line(line)?;
            numbers.push(line.trim_end().parse()?);
        }
        (":", number) => numbers.push(number.parse()?),
        _ => bail!("Redis answered {line:?}"),
    }
    Ok(())
}

fn serve(listener: &TcpListener, redis: TcpStream, is_pipelined: bool) -> Result<()> {
    let (mut stream, _) = listener.accept()?;
    stream.set_nodelay(true)?;
    redis.set_nodelay(true)?;
    let (mut redis, mut inbox, mut reports) = (BufReader::new(redis), Inbox::default(), Vec::new());
    let (mut commands, mut answers, mut line, mut numbers) =
        (Vec::new(), Vec::new(), String::new(), Vec::new());
    while inbox.read(&stream, |frame| {
        reports.push((
            str::from_utf8(frame.meid)?.to_owned(),
            Report::decode(frame.payload).context("no report")?,
        ));
        Ok(())
    })? {
        let mut written = Instant::now();
        for batch in reports.chunks(if is_pipelined { usize::MAX } else { 1 }) {
            batch.iter().try_for_each(|(site, report)| command(site, report, &mut commands))?;
            redis.get_mut().write_all(&commands)?;
            commands.clear();
            for (site, report) in batch {
                numbers.clear();
                read_numbers(&mut redis, &mut line, &mut numbers)?;
                let measured =
                    if let Event::Handover(measured) = &report.event { &measured[..] } else { &[] };
                let phones = |cell| {
                    measured
                        .iter()
                        .zip(&numbers)
                        .find(|((each, _), _)| *each == cell)
                        .map_or(0, |(_, &count)| count)
                };
                let decision = report.decide(Role::Primary, phones).encode();
                Frame { meid: site.as_bytes(), ..Frame::new(DECISION_KIND, &decision) }
                    .encode(&mut answers)?;
            }
            if written.elapsed() >= SLICE {
                stream.write_all(&answers)?;
                answers.clear();
                written = Instant::now();
            }
        }
        stream.write_all(&answers)?;
        answers.clear();
        reports.clear();
    }
    Ok(())
}
