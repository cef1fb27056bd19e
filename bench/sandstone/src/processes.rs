//! Benchmarks of the built `holdline` binary, in the store's lab.

use std::fs::{self, File};
use std::io::Write;
use std::time::{Duration, Instant};

use holdline_bench_report::tools::{peak_memory_mib, redis_rate, seconds};
use holdline_bench_report::{Bench, Goal, Result, Row};
use holdline_lab::{Lab, Outcome, Ready, Recipe, Service, pause, wait_up_to};
use holdline_sandstone::lab::{Client, RESP, StoreLab};
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};

const PROFILE_BYTES: usize = 128 << 10;
const WRITES_IN_FLIGHT: usize = 16;
/// Every key is at home in the west, so each of its two peers holds them all.
const VICTIM: &str = "west-b";
const HOME_RULE: &str = "home = [{ prefix = 'profile:', region = 'west' }]";
const ENTRY: &str = "east-b";
const REDIS_PORT: u16 = 6380;

fn lab_on_disk(bench: &Bench, recipe: &StoreLab) -> Result<Lab> {
    bench.step("building a lab")?;
    let lab = bench.lab_on_disk()?;
    recipe.up(&lab).map(|()| lab)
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

fn western_lab() -> StoreLab {
    StoreLab { store_config: vec![HOME_RULE.into()] }
}

/// Erases the victim and waits until it is whole again. Gives the seconds, and its peak memory after each quarter.
fn erase_and_rebuild(lab: &Lab) -> Result<(f64, Vec<f64>)> {
    StoreLab::settle(lab, &StoreLab::hosts(None))?;
    let held = keys_held(lab)?;
    lab.kill(VICTIM)?;
    fs::remove_dir_all(lab.host_dir(VICTIM).join("data"))?;
    let (started, mut peaks) = (Instant::now(), Vec::new());
    lab.start_holdline(VICTIM, &western_lab().table(lab, 4)?)?;
    for quarter in 1..=4 {
        let reached = || Ok(keys_held(lab).is_ok_and(|keys| keys >= held * quarter / 4).then_some(()));
        wait_up_to(Duration::from_secs(160), "the rebuild", reached)?;
        peaks.push(peak_memory_mib(lab, VICTIM)?);
    }
    StoreLab::settle(lab, &StoreLab::hosts(None))?;
    Ok((started.elapsed().as_secs_f64(), peaks))
}

pub fn rebuild(bench: &mut Bench) -> Outcome {
    let (lab, profiles) = (lab_on_disk(bench, &western_lab())?, bench.size(10_000, 50));
    bench.step("writing profiles")?;
    let written = load(&lab, profiles)?;
    bench.step("rebuilding")?;
    let (taken, peaks) = erase_and_rebuild(&lab)?;
    let mut client = Client::connect(&lab, VICTIM)?;
    for number in 0..written {
        if client.call(&[b"GET", key(number).as_bytes()])? != Ok(Some(profile(number))) {
            return Err(format!("{} is wrong after the rebuild", key(number)).into());
        }
    }
    let row = Row::new(format!("Rebuilding a peer with {profiles} profiles of 128 KiB"), "s", taken);
    bench.add(
        row.beside("one plain file", plain_write(&lab, profiles)?).goal(Goal::AtMost(40.0)).paper("161 s"),
    );
    bench.add(Row::new("Its peak memory at the end", "MiB", peaks[3]).beside("after a quarter", peaks[0]));
    Ok(())
}

/// Writes profiles until the victim holds enough, and gives how many that took.
fn load(lab: &Lab, count: u64) -> Result<usize> {
    let (mut client, mut written) = (Client::connect(lab, ENTRY)?, 0);
    while let missing @ 1.. = count.saturating_sub(keys_held(lab)?) {
        let numbers: Vec<_> = (written..written + missing as usize).collect();
        for group in numbers.chunks(WRITES_IN_FLIGHT) {
            pause(Duration::ZERO)?;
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

fn plain_write(lab: &Lab, profiles: u64) -> Result<f64> {
    let (mut file, bytes) = (File::create(lab.dir().join("baseline"))?, profile(0));
    Ok(seconds(|| (0..profiles).try_for_each(|_| file.write_all(&bytes)).and_then(|()| file.sync_all()))?)
}

pub fn beside_redis(bench: &mut Bench) -> Outcome {
    let lab = lab_on_disk(bench, &StoreLab::default())?;
    let redis =
        format!("redis-server --bind 127.0.0.1 --port {REDIS_PORT} --appendonly yes --appendfsync always");
    lab.add_service(ENTRY, Service::new("redis", redis.split(' '), Ready::Listening(REDIS_PORT)))?;
    for (test, goal) in [("SET", 0.25), ("GET", 0.5)] {
        let load = format!("-t {test} -n {} -r 10000 -d 128", bench.size(20_000, 200));
        let [ours, theirs] = bench.take_turns(test, 7, [RESP.1, REDIS_PORT], |port| -> Result<_> {
            Ok(redis_rate(&lab, ENTRY, &format!("-p {port} {load}"))?)
        })?;
        bench.add(Row::new(test, "/s", ours).beside("Redis", theirs).goal(Goal::TimesAtLeast(goal)));
    }
    Ok(())
}

/// Measures five peers with few small keys and with many.
pub fn scale(bench: &mut Bench) -> Outcome {
    let sizes = bench.size([100_000, 1_000_000], [512, 1024]);
    let results = bench.gather("keys", 1, sizes, |&mut keys| -> Result<_> {
        let lab = lab_on_disk(bench, &western_lab())?;
        let load =
            format!("-c 16 -P 32 -r 2000000000 -n {keys} set profile:__rand_int__ {}", "x".repeat(128));
        let writing = f64::from(keys) / redis_rate(&lab, ENTRY, &load)?;
        let memory = peak_memory_mib(&lab, VICTIM)?;
        lab.kill(VICTIM)?;
        let restart = seconds(|| lab.start(VICTIM))?;
        Ok([1e6 * writing, 1e6 * restart, 1e6 * erase_and_rebuild(&lab)?.0, 1024.0 * memory]
            .map(|all| all / f64::from(keys)))
    })?;
    let measures = [
        ("Writing each of {} keys", "µs"),
        ("Restarting a peer, for each of {} keys", "µs"),
        ("Rebuilding a peer, for each of {} keys", "µs"),
        ("A peer's memory for each of {} keys", "KiB"),
    ];
    bench.add_scaled(measures, sizes, &results);
    Ok(())
}
