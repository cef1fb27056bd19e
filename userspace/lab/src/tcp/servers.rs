//! The unmodified servers that the replicas run.

use std::path::PathBuf;

use rand::RngCore;

use crate::{Lab, Process, Ready, Result, Service};

/// The port of nginx.
pub const WEB_PORT: u16 = 80;
/// The port of iperf3.
pub const IPERF3_PORT: u16 = 5201;

pub(super) const BIG_FILE: &str = "big.bin";
pub(super) const BIG_FILE_BYTES: usize = 64 << 20;

/// Starts nginx on a host, on both families. It serves `www` in [`Lab::dir`], so that every
/// replica has the same bytes, `Last-Modified` and `ETag`.
pub fn start_nginx(lab: &Lab, host: &str) -> Result<Process> {
    let temp_paths: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path tmp; "))
        .concat();
    let config = format!(
        "daemon off;\nmaster_process off;\npid nginx.own-pid;\nevents {{}}\nhttp {{\n    access_log off;\n    \
         {temp_paths}\n    server {{ listen {WEB_PORT}; listen [::]:{WEB_PORT}; root ../../www; }}\n}}\n"
    );
    lab.write(lab.host_dir(host).join("nginx.conf"), config)?;
    let argv = ["nginx", "-p", ".", "-c", "nginx.conf", "-e", "stderr"];
    lab.add_service(host, Service::new("nginx", argv, Ready::Listening(WEB_PORT)))
}

/// Starts an iperf3 server on a host, on both families.
pub fn start_iperf3(lab: &Lab, host: &str) -> Result<Process> {
    let argv = ["iperf3", "--server", "--forceflush", "--port", &IPERF3_PORT.to_string()];
    lab.add_service(host, Service::new("iperf3", argv, Ready::Listening(IPERF3_PORT)))
}

pub(super) fn big_file(lab: &Lab) -> PathBuf {
    lab.dir().join("www").join(BIG_FILE)
}

pub(super) fn write_site(lab: &Lab) -> Result<()> {
    let mut noise = vec![0; BIG_FILE_BYTES];
    rand::rng().fill_bytes(&mut noise);
    lab.write(big_file(lab), noise)?;
    lab.write(
        "www/index.html",
        format!("<p>Served by every replica: <a href=\"{BIG_FILE}\">{BIG_FILE}</a>\n"),
    )?;
    Ok(())
}
