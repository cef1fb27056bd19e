//! A user-mode Linux guest behind the client's host. It is multi-homed, with two addresses of each family.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use holdline_lab::{Lab, Process, wait_up_to};

/// The guest's first IPv4 address.
pub const GUEST_V4: &str = "10.9.0.2";
/// Its first IPv6 address.
pub const GUEST_V6: &str = "fd00:9::2";
/// Linux backs off for many seconds when a few retransmissions in a row are lost.
const PATIENCE: Duration = Duration::from_secs(180);

/// The running guest.
pub struct Guest {
    kernel: Process,
    dir: PathBuf,
}

impl Guest {
    /// Runs `script` in a directory that the host shares, where `peer` is a shell function for `peer.py`.
    pub fn boot(lab: &Lab, script: &str) -> Result<Self> {
        lab.forward("client")?;
        lab.ip(
            "client",
            "tuntap add tap0 mode tap\nlink set tap0 up\n\
             address add 10.9.0.1/24 dev tap0\naddress add fd00:9::1/64 dev tap0 nodad",
        )?;
        let dir = lab.dir().join("guest");
        lab.write("guest/peer.py", include_str!("peer.py"))?;
        let init = format!(
            r#"#!/bin/sh
            export PATH=/usr/sbin:/usr/bin:/sbin:/bin
            here=$(dirname "$0")
            mount -t proc proc /proc
            mount -t hostfs none "$here" -o "$here"
            cd "$here"
            peer() {{ python3 -IS peer.py "$@"; }}
            (
                set -e
                mkdir lib
                ln -s /usr/lib/uml/modules lib/modules
                modprobe -d . -a ipv6 sctp
                echo none >/proc/sys/net/sctp/cookie_hmac_alg
                ip link set lo up
                ip link set vec0 up
                ip address add {GUEST_V4}/24 dev vec0
                ip address add 10.9.0.3/24 dev vec0
                ip address add {GUEST_V6}/64 dev vec0 nodad
                ip address add fd00:9::3/64 dev vec0 nodad preferred_lft 0
                ip route add default via 10.9.0.1
                ip route add default via fd00:9::1
                {script}
            ) >log 2>&1
            echo "exit status $?" >>log
            sync
            sleep 600
            "#
        );
        let init = lab.write("guest/init", init)?;
        lab.run("client", ["chmod".as_ref(), "+x".as_ref(), init.as_os_str()])?;
        let options = "mem=256M root=/dev/root rootfstype=hostfs rootflags=/ ro con=null ssl=null uml_dir=. \
                       vec0:transport=tap,ifname=tap0";
        let init = format!("init={}", init.display());
        let argv = ["linux.uml", &init].into_iter().chain(options.split(' '));
        Ok(Self { kernel: lab.spawn("client", argv)?, dir })
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.dir.join("log")).unwrap_or_default()
    }

    fn wait_for(&self, what: &str, condition: impl Fn(&str) -> bool) -> Result<()> {
        let verdict = wait_up_to(PATIENCE, what, || {
            let log = self.log();
            let (is_met, is_over) =
                (condition(&log), !self.kernel.is_running() || log.contains("exit status"));
            Ok((is_met || is_over).then_some(is_met))
        });
        let verdict = verdict.with_context(|| self.report())?;
        verdict.then_some(()).with_context(|| format!("the guest has ended: {}", self.report()))
    }

    fn report(&self) -> String {
        self.log().lines().filter(|line| !line.starts_with("progress")).collect::<Vec<_>>().join("\n")
    }

    /// How many times the peer has reported 50 more echoes.
    pub fn progress(&self) -> usize {
        self.log().matches("progress").count()
    }

    /// The longest time between two echoes, in milliseconds, since [`Self::progress`] was `start`.
    pub fn longest_gap_since(&self, start: usize) -> Option<u32> {
        self.log()
            .split("progress ")
            .skip(start + 1)
            .filter_map(|rest| rest.split(' ').next()?.parse().ok())
            .max()
    }

    /// Returns once the peer has reported progress.
    pub fn wait_until_ready(&self) -> Result<()> {
        self.wait_for("the peer to start", |log| log.contains("progress"))
    }

    /// Returns once at least 50 more messages have been echoed.
    pub fn wait_for_progress(&self) -> Result<()> {
        let before = self.progress();
        self.wait_for("more echoes", |log| log.matches("progress").count() >= before + 2)
    }

    /// Has the peer stop sending, and checks that the script succeeds.
    pub fn finish(self) -> Result<()> {
        std::fs::write(self.dir.join("stop"), "")?;
        self.wait_for("the script to succeed", |log| log.contains("exit status 0"))
    }
}
