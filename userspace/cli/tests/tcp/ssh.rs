//! sshd, whose replicas never agree, since each picks its own keys.

use std::fs;

use holdline_lab::tcp::{CLIENT, Tcp, VIP};
use holdline_lab::{Ready, Service, wait_for};

use crate::rig::{Rig, replica_address};
use crate::web::{assert_exact, text};

const SSH_PORT: u16 = 22;

/// Starts sshd on each replica, and leaves the client a key and a file `ssh_config`.
fn start() -> Rig {
    let mut rig = Rig::wired(Tcp::default());
    rig.services = vec![("ssh", (VIP, SSH_PORT).into())];
    let home = rig.lab.host_dir(CLIENT);
    for key in ["host", "user"] {
        rig.lab.run(CLIENT, ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key]).unwrap();
    }
    let host_key = fs::read_to_string(home.join("host.pub")).unwrap();
    fs::write(home.join("known_hosts"), format!("{VIP} {host_key}")).unwrap();
    let client = format!(
        "Host lab\nHostName {VIP}\nUser root\nBatchMode yes\nIdentityFile user\nIdentitiesOnly yes\n\
         IdentityAgent none\nUserKnownHostsFile known_hosts\n"
    );
    fs::write(home.join("ssh_config"), client).unwrap();

    // With no PAM, sshd would refuse a root whose password is locked.
    let server = format!(
        "HostKey {home}/host\nAuthorizedKeysFile {home}/user.pub\nAuthenticationMethods publickey\n\
         StrictModes no\nUsePAM yes\nPermitUserRC no\nPidFile none\nSubsystem sftp internal-sftp\n",
        home = home.display()
    );
    let config = rig.lab.write("sshd_config", server).unwrap().display().to_string();
    // sshd insists on this empty directory, which only its system service would make.
    fs::create_dir_all("/run/sshd").unwrap();
    for host in rig.tcp.replica_names() {
        let argv = ["/usr/sbin/sshd", "-D", "-e", "-f", &config];
        rig.lab.add_service(&host, Service::new("sshd", argv, Ready::Listening(SSH_PORT))).unwrap();
    }
    rig.started()
}

#[test]
fn ssh_works_with_no_fault_and_is_reset_when_the_lead_is_lost() {
    let rig = start();
    let ssh = |command| ["ssh", "-F", "ssh_config", "lab", command];
    for _ in 0..3 {
        assert_eq!(rig.lab.feed(CLIENT, ssh("tr a-z A-Z"), "hello").unwrap(), "HELLO");
    }
    let (home, content) = (rig.lab.host_dir(CLIENT), text(0, 16 << 20));
    fs::write(home.join("sent"), &content).unwrap();
    let remote = format!("lab:{}/copy", rig.lab.dir().display());
    for (from, to) in [("sent", &*remote), (&remote, "returned")] {
        rig.lab.run(CLIENT, ["scp", "-F", "ssh_config", from, to]).unwrap();
    }
    assert_exact(&fs::read(home.join("returned")).unwrap(), &content);
    wait_for("the table to empty", || rig.flows().is_empty()).unwrap();

    let before = rig.events();
    let session = rig.lab.spawn(CLIENT, ssh("echo ready; exec sleep 600")).unwrap();
    wait_for("the session", || session.output() == "ready\n").unwrap();
    rig.expect_events(&before, &[("evicted_differed", 2)]);
    let lead = rig.flows()[0]["lead"].clone();
    let lead = (0..3).find(|&index| lead == replica_address(index)).unwrap();
    rig.lab.cut(&format!("r{lead}")).unwrap();
    let ended = session.wait().unwrap();
    assert_eq!(ended.status.code(), Some(255), "{}", ended.stderr);
    rig.expect_events(&before, &[("evicted_differed", 2), ("reset_silent", 1)]);
}
