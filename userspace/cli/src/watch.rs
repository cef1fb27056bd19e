//! `holdline status`, `monitor` and `capture`.

use std::fmt::Write as _;
use std::fs::{File, Permissions};
use std::io::{BufWriter, IsTerminal, Write, stderr, stdout};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use holdline_node::control::Client;
use holdline_node::{NodeConfig, RoleError, table};
use holdline_observe::capture::{self, Capture};
use holdline_observe::monitor::{self, Event};
use holdline_observe::{alarming, measures, trouble};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::daemon::{LOG_VERB, NodeStatus, STATUS_KEY, STATUS_VERB};
use crate::roles::roles;
use crate::verbs::list;
use crate::{Invocation, Outcome, signals};

/// A health check must not hang on a frozen daemon.
const STATUS_TIMEOUT: Duration = Duration::from_secs(10);
const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// Short enough to see a replica between suspicion and eviction.
const MONITOR_INTERVAL: Duration = Duration::from_millis(25);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

async fn fetch(client: &Client) -> Result<Value, RoleError> {
    let mut status = client.with_timeout(STATUS_TIMEOUT).call(STATUS_VERB, Value::Null).await?;
    // An xApp's own program leaves that to us.
    trouble::annotate(&mut status);
    Ok(status)
}

pub async fn status(invocation: &Invocation, json: bool, watch: bool) -> Outcome {
    let client = invocation.client()?;
    let (mut status, mut at) = (fetch(&client).await?, Instant::now());
    if !watch {
        return Ok(write!(stdout(), "{}", if json { format!("{status:#}\n") } else { screen(&status)? })?);
    }
    let mut rates = String::new();
    loop {
        let top = if stdout().is_terminal() { CLEAR_SCREEN } else { "\n" };
        write!(
            stdout(),
            "{}",
            if json { format!("{status}\n") } else { format!("{top}{}{rates}", screen(&status)?) }
        )?;
        sleep(WATCH_INTERVAL).await;
        let before = std::mem::replace(&mut status, fetch(&client).await?);
        let seconds = std::mem::replace(&mut at, Instant::now()).elapsed().as_secs_f64();
        let rows = measures::increases(&before, &status)
            .into_iter()
            .map(|(family, labels, rise)| [family.into(), labels, format!("{:.0}", rise as f64 / seconds)]);
        rates = "\n".to_owned() + &table::render(&["COUNTER", "OF", "PER SECOND"], rows);
    }
}

fn screen(status: &Value) -> Result<String, RoleError> {
    let node = NodeStatus::deserialize(&status[STATUS_KEY])?;
    let (version, pid, uptime) = (&node.version, node.pid, clock_time(node.uptime_s));
    let mut text = format!("holdline {version}, pid {pid}, up {uptime}; roles: {}\n", list(&node.roles));
    for each in trouble::of(status) {
        writeln!(text, "{} {}", alarming(if each.is_failure { "failure:" } else { "warning:" }), each.text)?;
    }
    for wiring in roles().iter().filter(|wiring| node.roles.iter().any(|name| name == wiring.table)) {
        writeln!(text, "\n{}", (wiring.status_text)(status).trim_end())?;
    }
    Ok(text)
}

pub async fn monitor(invocation: &Invocation, json: bool) -> Outcome {
    let client = invocation.client()?;
    let warnings = async |seen: Option<u64>| {
        client.call_as::<Vec<(u64, String)>>(LOG_VERB, json!(seen)).await.unwrap_or_default()
    };
    let (mut status, mut seen) =
        (fetch(&client).await?, warnings(None).await.pop().map(|(number, _)| number));
    writeln!(stderr(), "monitoring pid {}; times are UTC, and Ctrl-C ends it", status[STATUS_KEY]["pid"])?;
    loop {
        let began = Instant::now();
        let before = std::mem::replace(&mut status, fetch(&client).await?);
        let (mut events, now) = (monitor::between(&before, &status), SystemTime::UNIX_EPOCH.elapsed()?);
        for (number, text) in warnings(seen).await {
            seen = Some(number);
            events.push(Event { kind: "log", text: text.escape_debug().to_string(), count: 1 });
        }
        for Event { kind, text, count } in events {
            if json {
                writeln!(
                    stdout(),
                    "{}",
                    json!({ "unix_ms": now.as_millis() as u64, "kind": kind, "text": text, "count": count })
                )?;
            } else {
                let times = if count > 1 { format!(" ({count} times)") } else { String::new() };
                writeln!(
                    stdout(),
                    "{:0>8}.{:03}  {kind:<10}  {text}{times}",
                    clock_time(now.as_secs() % 86_400),
                    now.subsec_millis()
                )?;
            }
        }
        // A status walks the connection table, so a large one is asked less often.
        sleep(MONITOR_INTERVAL.max(9 * began.elapsed()).min(WATCH_INTERVAL)).await;
    }
}

pub fn capture(invocation: &Invocation, path: &Path, options: capture::Options) -> Outcome {
    if path == "-" && stdout().is_terminal() {
        return Err("a capture is binary; give -w FILE, or pipe it into `tshark -r -`".into());
    }
    signals::note_interrupts()?;
    let capture = Capture::start(&NodeConfig::load(&invocation.file()?)?.run_dir, options)?;
    let out: Box<dyn Write> = if path == "-" {
        Box::new(stdout())
    } else {
        let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path);
        // A file that exists would keep its mode. A pipe or a device should.
        let file = file.and_then(|file| {
            if file.metadata()?.is_file() {
                file.set_permissions(Permissions::from_mode(0o600))?;
            }
            Ok(file)
        });
        Box::new(file.map_err(|error| format!("cannot write {}: {error}", path.display()))?)
    };
    writeln!(stderr(), "capturing; Ctrl-C ends it")?;
    let (written, lost) = capture.write_to(BufWriter::new(out), signals::is_interrupted)?;
    Ok(writeln!(stderr(), "{written} frames written, {lost} lost")?)
}

fn clock_time(seconds: u64) -> String {
    let time = format!("{}:{:02}:{:02}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    match seconds / 86_400 {
        0 => time,
        days => format!("{days} d {time}"),
    }
}
