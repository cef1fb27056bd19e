//! Benchmarks of the built `holdline` binary, in the store's lab.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;
use std::time::{Duration, Instant};

use clap::Args;
use holdline_lab::{Lab, Outcome, Ready, Recipe, Service, wait_up_to};
use holdline_sandstone::lab::{Client, RESP, StoreLab};
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const PROFILE_BYTES: usize = 128 << 10;
const WRITES_IN_FLIGHT: usize = 16;
/// Every key is at home in the west, so each of its two peers holds them all.
const VICTIM: &str = "west-b";
const HOME_RULE: &str = "home = [{ prefix = 'profile:', region = 'west' }]";
const ENTRY: &str = "east-b";
const REDIS_PORT: u16 = 6380;

#[derive(Args)]
pub struct Rebuild {
    /// How many profiles of 128 KiB the peer holds; the lab needs three times their size on disk
    #[arg(long, default_value_t = 10_000)]
    profiles: u64,
}

/// Labs live under `/run` by default, where a sync often costs nothing.
fn lab_on_disk() -> Result<Lab> {
    let lab = Lab::new()?;
    let kind = Command::new("stat").args(["--file-system", "--format=%T"]).arg(lab.dir()).output()?.stdout;
    if kind.trim_ascii() == b"tmpfs" {
        return Err("the lab is in memory; set HOLDLINE_LAB_DIR to a directory on a disk".into());
    }
    Ok(lab)
}

fn key(number: usize) -> String {
    format!("profile:{number}")
}

/// Random bytes, so that compression cannot help.
fn profile(number: usize) -> Vec<u8> {
    let mut bytes = vec![0; PROFILE_BYTES];
    SmallRng::seed_from_u64(number as u64).fill_bytes(&mut bytes);
    bytes
}

fn keys_held(lab: &Lab) -> Result<u64> {
    Ok(lab.status(VICTIM)?["sandstone"]["keys"].as_u64().ok_or("the status has no count of keys")?)
}

fn peak_memory_mib(lab: &Lab) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{}/status", lab.status(VICTIM)?["node"]["pid"]))?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
    Ok(peak.ok_or("no VmHWM in /proc")?.parse::<u64>()? >> 10)
}

impl Rebuild {
    pub fn run(&self) -> Outcome {
        let (lab, recipe) = (lab_on_disk()?, StoreLab { store_config: vec![HOME_RULE.into()] });
        recipe.up(&lab)?;
        let (started, written) = (Instant::now(), self.load(&lab)?);
        StoreLab::settle(&lab, &StoreLab::hosts(None))?;
        let held = keys_held(&lab)?;
        println!(
            "wrote {written} profiles in {:.1} s; {VICTIM} holds {held}",
            started.elapsed().as_secs_f32()
        );

        lab.kill(VICTIM)?;
        fs::remove_dir_all(lab.host_dir(VICTIM).join("data"))?;
        let started = Instant::now();
        lab.start_holdline(VICTIM, &recipe.table(&lab, 4)?)?;
        let mut peaks = Vec::new();
        while peaks.len() < 4 {
            let quarter = held * (peaks.len() as u64 + 1) / 4;
            let reached = || Ok(keys_held(&lab).is_ok_and(|keys| keys >= quarter).then_some(()));
            wait_up_to(Duration::from_secs(160), "the rebuild", reached)?;
            peaks.push(peak_memory_mib(&lab)?);
        }
        StoreLab::settle(&lab, &StoreLab::hosts(None))?;
        let seconds = started.elapsed().as_secs_f64();
        let mib = (held * PROFILE_BYTES as u64) >> 20;
        println!("rebuilt {held} profiles ({mib} MiB) in {seconds:.1} s; the paper takes 161 s");
        println!("peak memory after each quarter: {peaks:?} MiB");

        let mut client = Client::connect(&lab, VICTIM)?;
        for number in 0..written {
            if client.call(&[b"GET", key(number).as_bytes()])? != Ok(Some(profile(number))) {
                return Err(format!("{} is wrong after the rebuild", key(number)).into());
            }
        }
        println!("every profile reads back right through {VICTIM}");
        println!(
            "baseline: writing and syncing {mib} MiB as one file takes {:.1} s",
            plain_write(&lab, held)?
        );
        Ok(())
    }

    /// Writes profiles until the victim holds enough, and gives how many that took.
    fn load(&self, lab: &Lab) -> Result<usize> {
        let (mut client, mut written) = (Client::connect(lab, ENTRY)?, 0);
        while let missing @ 1.. = self.profiles.saturating_sub(keys_held(lab)?) {
            let numbers: Vec<_> = (written..written + missing as usize).collect();
            for group in numbers.chunks(WRITES_IN_FLIGHT) {
                for &number in group {
                    client.send(&[b"SET", key(number).as_bytes(), &profile(number)])?;
                }
                for _ in group {
                    client.receive()??;
                }
            }
            written += numbers.len();
        }
        Ok(written)
    }
}

fn plain_write(lab: &Lab, profiles: u64) -> Result<f64> {
    let (mut file, bytes, started) = (File::create(lab.dir().join("baseline"))?, profile(0), Instant::now());
    (0..profiles).try_for_each(|_| file.write_all(&bytes))?;
    file.sync_all()?;
    Ok(started.elapsed().as_secs_f64())
}

#[derive(Args)]
pub struct BesideRedis {
    /// How many times to run both; the medians are printed
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
}

impl BesideRedis {
    pub fn run(&self) -> Outcome {
        let lab = lab_on_disk()?;
        StoreLab::default().up(&lab)?;
        let redis = format!(
            "redis-server --bind 127.0.0.1 --port {REDIS_PORT} --appendonly yes --appendfsync always"
        );
        lab.add_service(ENTRY, Service::new("redis", redis.split(' '), Ready::Listening(REDIS_PORT)))?;
        for test in ["set", "get"] {
            let rounds =
                (0..self.rounds).map(|_| Ok([rate(&lab, RESP.1, test)?, rate(&lab, REDIS_PORT, test)?]));
            let rounds: Vec<[f64; 2]> = rounds.collect::<Result<_>>()?;
            let [ours, theirs] = [0, 1].map(|side| {
                let mut rates: Vec<_> = rounds.iter().map(|round| round[side]).collect();
                rates.sort_by(f64::total_cmp);
                rates[rates.len() / 2]
            });
            println!("{test}: {ours:.0}/s on five peers, {theirs:.0}/s on one Redis: {:.2}x", ours / theirs);
        }
        Ok(())
    }
}

fn rate(lab: &Lab, port: u16, test: &str) -> Result<f64> {
    let command = format!("redis-benchmark -p {port} -t {test} -n 20000 -r 10000 -d 128 --csv");
    let table = lab.run(ENTRY, command.split(' '))?;
    let field = table.lines().last().and_then(|row| row.split(',').nth(1));
    Ok(field.ok_or("redis-benchmark printed no rate")?.trim_matches('"').parse()?)
}
