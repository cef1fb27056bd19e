//! The unmodified servers that the replicas run.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

use rand::RngCore;

use super::VIP;
use crate::{Lab, Process, Ready, Result, Service};

/// The port of nginx.
pub const WEB_PORT: u16 = 80;
/// The port of iperf3.
pub const IPERF3_PORT: u16 = 5201;

pub(super) const BIG_FILE: &str = "big.bin";
pub(super) const BIG_FILE_BYTES: usize = 64 << 20;
const LOCAL_DIR: &str = "local";

/// Starts nginx on a host, on both families. It serves `www` in [`Lab::dir`], so that every
/// replica has the same bytes, `Last-Modified` and `ETag`. Only `/local/` comes from the
/// host's own directory.
pub fn start_nginx(lab: &Lab, host: &str) -> Result<Process> {
    let temp_paths: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path tmp; "))
        .concat();
    let config = format!(
        "daemon off;\nmaster_process off;\npid nginx.own-pid;\nevents {{}}\nhttp {{\n    access_log off;\n    \
         {temp_paths}\n    server {{ listen {WEB_PORT}; listen [::]:{WEB_PORT}; root ../../www; \
         location /{LOCAL_DIR}/ {{ root .; }} }}\n}}\n"
    );
    lab.write(lab.host_dir(host).join("nginx.conf"), config)?;
    let argv = ["nginx", "-p", ".", "-c", "nginx.conf", "-e", "stderr"];
    lab.add_service(host, Service::new("nginx", argv, Ready::Listening(WEB_PORT)))
}

/// Starts an iperf3 server on a host, on both families. It sends zeros, so that replicas are equal. A repeating
/// payload is not enough, since iperf3 starts its pattern again after each short write.
pub fn start_iperf3(lab: &Lab, host: &str) -> Result<Process> {
    let port = IPERF3_PORT.to_string();
    let argv = ["iperf3", "--server", "--forceflush", "--file", "/dev/zero", "--port", &port];
    lab.add_service(host, Service::new("iperf3", argv, Ready::Listening(IPERF3_PORT)))
}

pub(super) fn big_file(lab: &Lab) -> PathBuf {
    lab.dir().join("www").join(BIG_FILE)
}

pub(super) fn local_url() -> String {
    format!("http://{VIP}/{LOCAL_DIR}/{BIG_FILE}")
}

/// What a host serves at [`local_url`].
pub(super) fn local_file(lab: &Lab, host: &str) -> PathBuf {
    lab.host_dir(host).join(LOCAL_DIR).join(BIG_FILE)
}

/// Gives a host the big file as its local one, with every byte from `changed_from` on inverted if that is given.
pub(super) fn deploy_local_file(lab: &Lab, host: &str, changed_from: Option<usize>) -> io::Result<()> {
    let (shared, local) = (big_file(lab), local_file(lab, host));
    fs::create_dir_all(lab.host_dir(host).join(LOCAL_DIR))?;
    let Some(changed_from) = changed_from else { return fs::hard_link(shared, local) };
    let mut bytes = fs::read(&shared)?;
    for byte in bytes.iter_mut().skip(changed_from) {
        *byte = !*byte;
    }
    let mut file = File::create(local)?;
    file.write_all(&bytes)?;
    // With the same date the headers are equal too, so only the body gives the change away.
    file.set_modified(shared.metadata()?.modified()?)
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
