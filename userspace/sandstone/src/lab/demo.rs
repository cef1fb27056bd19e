//! `holdline demo sandstone`.

use std::io::Write;
use std::time::Instant;

use holdline_lab::{Lab, Outcome};

use super::{Client, StoreLab};

const KEYS: usize = 2000;

fn key(number: usize) -> String {
    format!("imsi:00101{number:010}")
}

/// Sets every key to `edition` and its number, or else checks that every key has that value.
fn sweep(lab: &Lab, host: &str, edition: &str, write: bool) -> Outcome {
    let mut client = Client::connect(lab, host)?;
    let value = |number| format!("{edition}-{number}");
    for number in 0..KEYS {
        let (key, value) = (key(number), value(number));
        let words = [if write { &b"SET"[..] } else { b"GET" }, key.as_bytes(), value.as_bytes()];
        client.send(&words[..2 + usize::from(write)])?;
    }
    for number in 0..KEYS {
        let expected = if write { "OK".into() } else { value(number) };
        let reply = client.receive()?.map(|value| value.map(|bytes| bytes.escape_ascii().to_string()));
        if reply.as_ref().ok().and_then(Option::as_ref) != Some(&expected) {
            return Err(format!("{host} answered {reply:?} for {}, not {expected:?}", key(number)).into());
        }
    }
    Ok(())
}

fn write_all(lab: &Lab, host: &str, edition: &str) -> Outcome {
    sweep(lab, host, edition, true)
}

fn check_all(lab: &Lab, host: &str, edition: &str) -> Outcome {
    sweep(lab, host, edition, false)
}

pub(super) fn run(lab: &Lab, out: &mut dyn Write) -> Outcome {
    let [all, east, west] = [None, Some("east"), Some("west")].map(StoreLab::hosts);
    writeln!(out, "Five peers in two regions:\n{}", lab.holdline("east-a", &["store", "peers"])?)?;
    write_all(lab, "east-b", "first")?;
    writeln!(out, "Wrote {KEYS} keys through east-b. Each has three copies; {} is at", key(0))?;
    writeln!(out, "{}", lab.holdline("west-b", &["store", "locate", &key(0)])?)?;

    writeln!(out, "Power cut: killing all five peers, and starting them again.")?;
    all.iter().try_for_each(|host| lab.kill(host))?;
    lab.start_together(&all)?;
    StoreLab::settle(lab, &all)?;
    check_all(lab, "west-b", "first")?;
    writeln!(out, "  all {KEYS} values are back")?;

    writeln!(out, "Cutting off the east: three of the five peers, with their super peer.")?;
    let cut = Instant::now();
    east.iter().try_for_each(|host| lab.cut(host))?;
    StoreLab::settle(lab, &west)?;
    writeln!(out, "  the west noticed after {:.1} s", cut.elapsed().as_secs_f32())?;
    check_all(lab, "west-b", "first")?;
    write_all(lab, "west-b", "second")?;
    writeln!(out, "  it read and changed all {KEYS} values by itself")?;
    match Client::connect(lab, "west-b")?.call(&[b"DEL", key(0).as_bytes()])? {
        Err(refusal) => writeln!(out, "  a delete is refused: {refusal}")?,
        Ok(_) => return Err("a delete was accepted with fewer than three copies".into()),
    }
    east.iter().try_for_each(|host| lab.heal(host))?;
    StoreLab::settle(lab, &all)?;
    check_all(lab, "east-c", "second")?;
    writeln!(out, "  after healing, the east has all {KEYS} changes")?;

    writeln!(out, "Killing east-c, erasing its disk, and starting it again.")?;
    lab.kill("east-c")?;
    std::fs::remove_dir_all(lab.host_dir("east-c").join("data"))?;
    let erased = Instant::now();
    lab.start("east-c")?;
    StoreLab::settle(lab, &all)?;
    let (seconds, keys) = (erased.elapsed().as_secs_f32(), &lab.status("east-c")?["sandstone"]["keys"]);
    writeln!(out, "  it copied its {keys} keys from the others in {seconds:.1} s")?;
    check_all(lab, "east-c", "second")?;
    Ok(writeln!(out, "No acknowledged write was lost.")?)
}
