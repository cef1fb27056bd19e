//! A download that outlives its servers, and one that is reset since the server that is left differs.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use serde_json::Value;

use super::servers::{BIG_FILE, BIG_FILE_BYTES, big_file, deploy_local_file, local_file, local_url};
use super::{CLIENT, FRONT, GATEWAYS, Tcp, VIP};
use crate::{Error, Host, Lab, Outcome, PATIENCE, Process, Result, pause, wait_up_to};

/// Slow enough to watch, and to leave most of the file unsent when a replica is killed.
const CLIENT_LINK_MBIT: u32 = 100;
/// The progress bar has this many steps, and a line is printed for each.
const STEPS: usize = 10;
/// The steps after which the lead is killed.
const KILL_AFTER: [usize; 2] = [2, 5];
/// Where the file that one replica has been given begins to differ.
const CHANGED_FROM: usize = 8 << 20;
/// curl's exit status when it cannot receive, as after a reset.
const CURL_RECV_ERROR: i32 = 56;

pub(super) fn run(tcp: &Tcp, lab: &Lab, out: &mut dyn Write) -> Outcome {
    if tcp.replicas < 2 {
        return Err("the demo kills a replica, so it needs --replicas 2 or more".into());
    }
    let replicas: Vec<_> = lab.hosts().into_iter().filter(|host| host.role == "replica").collect();
    lab.shape(CLIENT, FRONT, &format!("{CLIENT_LINK_MBIT}mbit"))?;
    survive_kills(tcp, lab, replicas.clone(), out)?;
    lab.start_together(&replicas.iter().map(|host| host.name.as_str()).collect::<Vec<_>>())?;
    refuse_to_splice(lab, &replicas, out)
}

fn survive_kills(tcp: &Tcp, lab: &Lab, mut alive: Vec<Host>, out: &mut dyn Write) -> Outcome {
    let url = format!("http://{VIP}/{BIG_FILE}");
    writeln!(out, "nginx runs on {}, behind the gateway {}.", tcp.replica_names().join(", "), GATEWAYS[0])?;
    writeln!(out, "curl downloads {url} ({} MiB) at {CLIENT_LINK_MBIT} Mbit/s.\n", BIG_FILE_BYTES >> 20)?;

    let download = Download::start(lab, &url)?;
    for step in 1..=STEPS {
        download.reach(BIG_FILE_BYTES * step / STEPS)?;
        let bar = "#".repeat(2 * step) + &".".repeat(2 * (STEPS - step));
        writeln!(
            out,
            "  {:4.1} s  [{bar}] {:3}%",
            download.started.elapsed().as_secs_f32(),
            100 * step / STEPS
        )?;
        if KILL_AFTER.contains(&step) && alive.len() > 1 {
            let victim = alive.remove(lead_among(lab, &alive)?);
            lab.kill(&victim.name)?;
            if download.received() == BIG_FILE_BYTES {
                return Err("the download ended before the replica was killed, which shows nothing".into());
            }
            writeln!(out, "          killed {}, the lead, with SIGKILL; {} left", victim.name, alive.len())?;
        }
    }
    let connections = download.curl.wait()?.success()?;

    let (served, received) = (sha256(lab, &big_file(lab))?, sha256(lab, &download.path)?);
    writeln!(out, "\nSHA-256 served    {served}\nSHA-256 received  {received}")?;
    if served != received {
        return Err("the client received other bytes than were served".into());
    }
    let killed = usize::from(tcp.replicas) - alive.len();
    writeln!(
        out,
        "Identical, over {connections} TCP connection, with {killed} of {} replicas killed.",
        tcp.replicas
    )?;
    Ok(())
}

fn refuse_to_splice(lab: &Lab, replicas: &[Host], out: &mut dyn Write) -> Outcome {
    let changed = replicas.last().ok_or("the lab has no replica")?;
    for host in replicas {
        deploy_local_file(lab, &host.name, (host.name == changed.name).then_some(CHANGED_FROM))?;
    }
    writeln!(out, "\nAll are back, but a deploy has reached only {}.", changed.name)?;
    writeln!(out, "Its file differs from byte {CHANGED_FROM} on. curl downloads {}.\n", local_url())?;

    let download = Download::start(lab, &local_url())?;
    download.reach(CHANGED_FROM)?;
    let members = wait_up_to(PATIENCE, "the two versions to part", || {
        let flow = flow(lab)?;
        let listed = flow["members"].as_array().map_or(&[][..], Vec::as_slice);
        let is_member = |host: &Host| listed.iter().any(|address| has_address(host, address));
        let members: Vec<_> = replicas.iter().filter(|host| is_member(host)).collect();
        Ok((members.len() == 1 || !is_member(changed)).then_some(members))
    })?;
    let (name, offset) = named_as_differing(lab, replicas)?;
    download.say(out, &format!("holdline status: {name} differs at or after byte {offset}"))?;
    for host in &members {
        lab.cut(&host.name)?;
    }
    let names: Vec<_> = members.iter().map(|host| host.name.as_str()).collect();
    download.say(out, &format!("cut off {}, which leaves no equal replica", names.join(" and ")))?;

    let ended = download.curl.wait()?;
    if ended.status.code() != Some(CURL_RECV_ERROR) {
        return Err(format!("curl should have been reset, but ended with {}", ended.status).into());
    }
    download.say(out, ended.stderr.trim())?;
    let source = names.first().ok_or("the download had no member")?;
    let received = fs::read(&download.path)?;
    if !fs::read(local_file(lab, source))?.starts_with(&received) {
        return Err(format!("the client received other bytes than {source} served").into());
    }
    writeln!(
        out,
        "\nReset, not spliced: all {} bytes received are the start of {source}'s file.",
        received.len()
    )?;
    Ok(())
}

struct Download {
    curl: Process,
    path: PathBuf,
    started: Instant,
}

impl Download {
    fn start(lab: &Lab, url: &str) -> Result<Self> {
        let quiet = ["curl", "--disable", "--silent", "--show-error", "--fail"];
        let argv = quiet.into_iter().chain(["--write-out", "%{num_connects}", "--output", BIG_FILE, url]);
        let path = lab.write(lab.host_dir(CLIENT).join(BIG_FILE), [])?;
        // Replicas that answer in different seconds differ in their `Date` header.
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        pause(Duration::from_secs(now.as_secs() + 1) - now)?;
        Ok(Self { curl: lab.spawn(CLIENT, argv)?, path, started: Instant::now() })
    }

    fn say(&self, out: &mut dyn Write, text: &str) -> Outcome {
        Ok(writeln!(out, "  {:4.1} s  {text}", self.started.elapsed().as_secs_f32())?)
    }

    fn received(&self) -> usize {
        self.path.metadata().map_or(0, |file| file.len() as usize)
    }

    fn reach(&self, bytes: usize) -> Result<()> {
        wait_up_to(PATIENCE, &format!("the download to reach {bytes} bytes"), || {
            let has_ended = !self.curl.is_running();
            match self.received() >= bytes {
                false if has_ended => Err(self.curl.wait_up_to(Duration::ZERO)?.into_error()),
                has_reached => Ok(has_reached.then_some(())),
            }
        })
    }
}

/// Which of the live replicas the gateway has as the lead of the download.
fn lead_among(lab: &Lab, alive: &[Host]) -> Result<usize> {
    wait_up_to(PATIENCE, "the gateway to name a live replica as the lead", || {
        let flow = flow(lab)?;
        Ok(alive.iter().position(|host| has_address(host, &flow["lead"])))
    })
}

/// The replica that the gateway's status says has differed, and the offset.
fn named_as_differing(lab: &Lab, replicas: &[Host]) -> Result<(String, u64)> {
    wait_up_to(PATIENCE, "the gateway to name a replica that differs", || {
        let status = lab.status(GATEWAYS[0])?;
        for replica in status["services"][0]["replicas"].as_array().into_iter().flatten() {
            if let Some(offset) = replica["last_difference"]["offset"].as_u64()
                && let Some(host) = replicas.iter().find(|host| has_address(host, &replica["address"]))
            {
                return Ok(Some((host.name.clone(), offset)));
            }
        }
        Ok(None)
    })
}

/// The download, as the gateway lists it.
fn flow(lab: &Lab) -> Result<Value> {
    let listing = lab.holdline_json(GATEWAYS[0], &["flow", "list"])?;
    let flow = listing["flows"].as_array().into_iter().flatten().find(|flow| flow["state"] != "closing");
    flow.cloned()
        .ok_or_else(|| Error::Invalid(format!("{} does not list the download as a flow", GATEWAYS[0])))
}

fn has_address(host: &Host, address: &Value) -> bool {
    host.addresses.iter().any(|own| *address == own.to_string())
}

fn sha256(lab: &Lab, path: &Path) -> Result<String> {
    let line = lab.run(CLIENT, [Path::new("sha256sum"), path])?;
    Ok(line.split_whitespace().next().unwrap_or_default().to_owned())
}
