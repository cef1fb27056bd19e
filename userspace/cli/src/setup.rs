//! `holdline init`, `doctor`, `completions` and `manual`.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write, stdout};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use holdline_node::{NodeConfig, table};
use holdline_observe::alarming;
use holdline_observe::doctor::{Findings, Verdict, quoted};
use serde_json::json;

use crate::roles::roles;
use crate::{Invocation, Outcome, wiring};

const TEMPLATE: &str = include_str!("template.toml");

/// Writes a file unless it exists, and says which.
fn create(path: &Path, mode: u32, content: &str) -> Outcome {
    let write = || {
        path.parent().map(fs::create_dir_all).transpose()?;
        let mut file = File::options().write(true).create_new(true).mode(mode).open(path)?;
        file.write_all(content.as_bytes())
            .and_then(|()| file.sync_all())
            .inspect_err(|_| drop(fs::remove_file(path)))
    };
    let verb = match write() {
        Ok(()) => "wrote",
        Err(error) if error.kind() == ErrorKind::AlreadyExists && path.is_file() => "kept",
        Err(error) => {
            return Err(format!(
                "cannot write {}: {error}\n  fix: run it as root, or name another file with -c",
                path.display()
            )
            .into());
        }
    };
    Ok(writeln!(stdout(), "{verb} {}", path.display())?)
}

pub fn init(invocation: &Invocation) -> Outcome {
    create(&invocation.config, 0o644, TEMPLATE)?;
    let secret: String = rand::random::<[u8; 32]>().map(|byte| format!("{byte:02x}")).concat();
    create(&NodeConfig::load(&invocation.file()?)?.secret_file, 0o600, &(secret + "\n"))?;
    Ok(writeln!(
        stdout(),
        "Next: uncomment this host's roles, give every host the same secret, and run `holdline doctor`."
    )?)
}

pub async fn doctor(invocation: &Invocation, json: bool) -> Outcome {
    let (mut findings, path) = (Findings::default(), invocation.config.display());
    let file = invocation.file().and_then(|file| wiring::check(&file, &roles()).map(|_| file.clone()));
    let command = |verb: &str| format!("holdline -c {} {verb}", quoted(&path.to_string()));
    match &file {
        _ if !invocation.config.exists() => {
            findings.add("config", false, Verdict::Warning, format!("there is no {path}"), command("init"))
        }
        Ok(_) => findings.add("config", true, Verdict::Ok, format!("{path} is valid"), ""),
        Err(error) => findings.add(
            "config",
            false,
            Verdict::Failure,
            error.to_string().lines().next().unwrap_or_default(),
            command("check"),
        ),
    };
    findings.examine(file.as_ref().ok()).await;
    let (Findings(findings), mut out) = (findings, stdout());
    if json {
        writeln!(out, "{:#}", json!(findings))?;
    } else {
        let rows = findings.iter().map(|each| {
            [each.check.clone(), json!(each.verdict).as_str().unwrap_or_default().into(), each.found.clone()]
        });
        write!(out, "{}", table::render(&["CHECK", "RESULT", "FOUND"], rows))?;
        for (check, fix) in findings.iter().filter_map(|each| Some((&each.check, each.fix.as_ref()?))) {
            writeln!(out, "\n{}\n  {fix}", alarming(&format!("To fix {check}:")))?;
        }
    }
    match findings.iter().filter(|each| each.verdict == Verdict::Failure).count() {
        0 => Ok(()),
        failures => Err(format!("checks that failed: {failures}").into()),
    }
}

pub fn completions(shell: clap_complete::Shell) -> Outcome {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut crate::command(), "holdline", &mut script);
    Ok(stdout().write_all(&script)?)
}

pub fn manual(directory: &Path) -> Outcome {
    let written: io::Result<()> =
        fs::create_dir_all(directory).and_then(|()| clap_mangen::generate_to(crate::command(), directory));
    Ok(written.map_err(|error| format!("cannot write to {}: {error}", directory.display()))?)
}
