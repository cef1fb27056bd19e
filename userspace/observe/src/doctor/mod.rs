//! `holdline doctor`: whether this host can do what its config asks. It changes nothing, and sends no packet.

mod links;
pub(crate) mod xdp;

use std::process::Command;

use holdline_node::ConfigFile;
use serde::Serialize;
use serde_json::Value;

const OLDEST_KERNEL: (u32, u32) = (6, 9);
const CAPABILITIES: [(u32, &str); 3] = [(12, "CAP_NET_ADMIN"), (13, "CAP_NET_RAW"), (21, "CAP_SYS_ADMIN")];
const NEW_KERNEL: &str = "apt-get install linux-image-6.12-$(dpkg --print-architecture)  # and reboot";

/// How a check came out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// Nothing to do.
    Ok,
    /// It may work, or it could not be checked.
    Warning,
    /// It will not work.
    Failure,
}

/// One check.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    /// What was checked.
    pub check: String,
    /// How it came out.
    pub verdict: Verdict,
    /// What was found.
    pub found: String,
    /// The command that fixes it, unless it is ok.
    pub fix: Option<String>,
}

/// The checks so far.
#[derive(Default)]
pub struct Findings(pub Vec<Finding>);

impl Findings {
    /// Adds a check that is ok if `holds`, and `otherwise` if not. Gives `holds`.
    pub fn add(
        &mut self,
        check: &str,
        holds: bool,
        otherwise: Verdict,
        found: impl ToString,
        fix: impl ToString,
    ) -> bool {
        let (verdict, fix) = if holds { (Verdict::Ok, None) } else { (otherwise, Some(fix.to_string())) };
        self.0.push(Finding { check: check.into(), verdict, found: found.to_string(), fix });
        holds
    }

    /// Checks the host for the roles in a valid config, or with none for those that need the most.
    pub async fn examine(&mut self, file: Option<&ConfigFile>) {
        let table = |name| {
            file.and_then(|file| file.table(name)?.parse(|_: &Value| Vec::new()).ok()).unwrap_or_default()
        };
        let [gateway, replica, echo, e2term] = ["gateway", "replica", "echo", "e2term"].map(table);
        let has_programs =
            file.is_none() || [&gateway, &replica, &echo["user_plane"]].iter().any(|table| table.is_object());
        let has_sctp = echo["agent"].is_object() || e2term.is_object();
        if has_programs {
            self.privileges(&CAPABILITIES).then(|| self.kernel());
        } else if has_sctp {
            self.privileges(&CAPABILITIES[..2]);
        }
        let config = file.map(|file| quoted(&file.path().to_string_lossy())).unwrap_or_default();
        self.links(&config, &gateway, &replica, &echo["user_plane"]).await;
        if echo["user_plane"].is_object() {
            let forwarding = sysctl("ipv4/ip_forward");
            self.add(
                "forwarding",
                forwarding != 0,
                Verdict::Failure,
                format!("ip_forward is {forwarding}"),
                "sysctl -w net.ipv4.ip_forward=1",
            );
        }
        if has_sctp || echo["user_plane"]["nat"] == true {
            let version = output("nft", &["--version"]);
            self.add(
                "nftables",
                version.is_some(),
                Verdict::Warning,
                version.as_deref().unwrap_or("nft is missing").trim(),
                "apt-get install nftables",
            );
        }
    }

    fn privileges(&mut self, wanted: &[(u32, &str)]) -> bool {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let held = status
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok())
            .unwrap_or(0);
        let missing: Vec<_> =
            wanted.iter().filter(|(bit, _)| held >> bit & 1 == 0).map(|&(_, name)| name).collect();
        let found = if missing.is_empty() {
            "all that the roles need".into()
        } else {
            format!("lacks {}", missing.join(", "))
        };
        self.add("privileges", missing.is_empty(), Verdict::Failure, found, "sudo holdline doctor")
    }

    fn kernel(&mut self) {
        let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let mut numbers =
            release.split(|each: char| !each.is_ascii_digit()).map_while(|number| number.parse().ok());
        let is_new = numbers.next().zip(numbers.next()) >= Some(OLDEST_KERNEL);
        self.add(
            "kernel",
            is_new,
            Verdict::Failure,
            format!("Linux {}; 6.9 or later is needed", release.trim()),
            NEW_KERNEL,
        );
        let has_types = std::fs::exists("/sys/kernel/btf/vmlinux").unwrap_or(false);
        self.add(
            "BTF",
            has_types,
            Verdict::Warning,
            if has_types { "present" } else { "missing" },
            NEW_KERNEL,
        );
        let loaded = holdline_datapath::gateway::open(None, 1)
            .and_then(|mut object| object.verified_instructions("tcx_front"));
        let found = loaded.as_ref().map_or_else(
            |error| error.to_string().lines().next().unwrap_or_default().into(),
            |_| "the verifier accepts a program".to_owned(),
        );
        self.add("eBPF", loaded.is_ok(), Verdict::Failure, found, NEW_KERNEL);
    }
}

fn sysctl(key: &str) -> u32 {
    std::fs::read_to_string(format!("/proc/sys/net/{key}"))
        .ok()
        .and_then(|text| text.trim().parse().ok())
        .unwrap_or(0)
}

fn output(program: &str, arguments: &[&str]) -> Option<String> {
    let output =
        Command::new(program).args(arguments).output().ok().filter(|output| output.status.success())?;
    String::from_utf8(output.stdout).ok()
}

/// A word as a shell must be given it.
pub fn quoted(word: &str) -> String {
    let is_plain = word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-/=:".contains(&byte));
    if is_plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
