//! A download that outlives its servers.

use std::io::Write;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::servers::{BIG_FILE, BIG_FILE_BYTES, big_file};
use super::{CLIENT, FRONT, GATEWAYS, Tcp, VIP};
use crate::{Error, Host, Lab, Outcome, PATIENCE, Process, Result, wait_up_to};

/// Slow enough to watch, and to leave most of the file unsent when a replica is killed.
const CLIENT_LINK_MBIT: u32 = 100;
/// The progress bar has this many steps, and a line is printed for each.
const STEPS: usize = 10;
/// The steps after which the lead is killed.
const KILL_AFTER: [usize; 2] = [2, 5];

pub(super) fn run(tcp: &Tcp, lab: &Lab, out: &mut dyn Write) -> Outcome {
    if tcp.replicas < 2 {
        return Err("the demo kills a replica, so it needs --replicas 2 or more".into());
    }
    let mut alive: Vec<_> = lab.hosts().into_iter().filter(|host| host.role == "replica").collect();
    let url = format!("http://{VIP}/{BIG_FILE}");
    writeln!(out, "nginx runs on {}, behind the gateway {}.", tcp.replica_names().join(", "), GATEWAYS[0])?;
    writeln!(out, "curl downloads {url} ({} MiB) at {CLIENT_LINK_MBIT} Mbit/s.\n", BIG_FILE_BYTES >> 20)?;

    lab.shape(CLIENT, FRONT, &format!("{CLIENT_LINK_MBIT}mbit"))?;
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

struct Download {
    curl: Process,
    path: PathBuf,
    started: Instant,
}

impl Download {
    fn start(lab: &Lab, url: &str) -> Result<Self> {
        let quiet = ["curl", "--disable", "--silent", "--show-error", "--fail"];
        let argv = quiet.into_iter().chain(["--write-out", "%{num_connects}", "--output", BIG_FILE, url]);
        Ok(Self {
            curl: lab.spawn(CLIENT, argv)?,
            path: lab.host_dir(CLIENT).join(BIG_FILE),
            started: Instant::now(),
        })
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
        let listing = lab.holdline_json(GATEWAYS[0], &["flow", "list"])?;
        let flow = &listing["flows"][0];
        if flow.is_null() {
            return Err(Error::Invalid(format!("{} does not list the download as a flow", GATEWAYS[0])));
        }
        let lead = flow["lead"].as_str().and_then(|lead| lead.parse::<IpAddr>().ok());
        Ok(alive.iter().position(|host| lead.is_some_and(|lead| host.addresses.contains(&lead))))
    })
}

fn sha256(lab: &Lab, path: &Path) -> Result<String> {
    let line = lab.run(CLIENT, [Path::new("sha256sum"), path])?;
    Ok(line.split_whitespace().next().unwrap_or_default().to_owned())
}
