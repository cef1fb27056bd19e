//! Starts the server with the library loaded, and watches for what would bypass the library.
//!
//! A seccomp filter shows two system calls to the supervisor: a `listen` that the library did not make, and
//! `io_uring_setup`. So a static program is caught even when a script starts it.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::sync::{Arc, OnceLock, mpsc};

use holdline_node::RoleError;
use holdline_shim_channel::{LISTEN_MARK, VARIABLE};
use libc::{seccomp_notif, seccomp_notif_resp, sock_filter};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socketpair};

use crate::Options;

static LIBRARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/preload.so"));

/// Shells use the low numbers for themselves.
const FIRST_INHERITED_FD: i32 = 200;
#[cfg(target_arch = "x86_64")]
const ARCHITECTURE: u32 = 0xc000_003e;
#[cfg(target_arch = "aarch64")]
const ARCHITECTURE: u32 = 0xc000_00b7;

pub struct Launched {
    pub child: Child,
    /// Each of the server's programs sends its channel here.
    pub door: OwnedFd,
    /// Why the server must not run, once that is known.
    pub violation: Arc<OnceLock<String>>,
}

fn inheritable(fd: &OwnedFd) -> io::Result<OwnedFd> {
    // SAFETY: the call has just made this descriptor.
    Ok(unsafe { OwnedFd::from_raw_fd(fcntl(fd, FcntlArg::F_DUPFD(FIRST_INHERITED_FD))?) })
}

pub fn launch(options: &Options, ports: &[u16]) -> Result<Launched, RoleError> {
    let mut library = File::from(memfd_create(c"holdline-preload", MFdFlags::MFD_CLOEXEC)?);
    library.write_all(LIBRARY)?;
    let (door, far) = socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC)?;
    let inherited = [inheritable(&library.into())?, inheritable(&far)?];

    let (program, arguments) = options.command.split_first().ok_or("name a server after --")?;
    let (mut command, name) = (Command::new(program), program.display().to_string());
    let ports: Vec<_> = ports.iter().map(u16::to_string).collect();
    let mut preload = std::ffi::OsString::from(format!("/proc/self/fd/{} ", inherited[0].as_raw_fd()));
    preload.push(std::env::var_os("LD_PRELOAD").unwrap_or_default());
    command
        .args(arguments)
        .env("LD_PRELOAD", preload)
        .env(VARIABLE, format!("{}:{}", inherited[1].as_raw_fd(), ports.join(",")));
    // SAFETY: both calls are plain system calls.
    unsafe {
        command
            .pre_exec(|| Ok(SigSet::empty().thread_set_mask().and(prctl::set_pdeathsig(Signal::SIGKILL))?))
    };

    let (violation, (started, start)) = (Arc::new(OnceLock::new()), mpsc::channel());
    let found = violation.clone();
    // A filter covers only the thread that sets it, and that thread's children.
    std::thread::spawn(move || {
        let filter = install_filter()
            .map_err(|error| format!("cannot watch the server's system calls with seccomp: {error}"));
        let spawn =
            |filter| Ok((filter, command.spawn().map_err(|error| format!("cannot run {name}: {error}"))?));
        let (filter, child) = match filter.and_then(spawn) {
            Ok(both) => both,
            Err(error) => return drop(started.send(Err(error))),
        };
        drop((inherited, started.send(Ok(child))));
        watch(&filter, &found);
    });
    Ok(Launched { child: start.recv()??, door, violation })
}

fn install_filter() -> Result<OwnedFd, Errno> {
    let statement = |code: u32, k| sock_filter { code: code as u16, jt: 0, jf: 0, k };
    let load = |offset: usize| statement(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset as u32);
    let jump =
        |k, jt, jf| sock_filter { jt, jf, ..statement(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, k) };
    let mut program = [
        load(std::mem::offset_of!(libc::seccomp_data, arch)),
        jump(ARCHITECTURE, 0, 6),
        load(std::mem::offset_of!(libc::seccomp_data, nr)),
        jump(libc::SYS_io_uring_setup as u32, 4, 0),
        jump(libc::SYS_listen as u32, 0, 2),
        load(std::mem::offset_of!(libc::seccomp_data, args) + 2 * size_of::<u64>()),
        jump(LISTEN_MARK, 0, 1),
        statement(libc::BPF_RET, libc::SECCOMP_RET_ALLOW),
        statement(libc::BPF_RET, libc::SECCOMP_RET_USER_NOTIF),
    ];
    let program = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    // This also keeps a set-user-ID program from running without the library.
    prctl::set_no_new_privs()?;
    let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
    // SAFETY: the program is valid during the call, which gives a new descriptor.
    unsafe {
        let fd = Errno::result(libc::syscall(
            libc::SYS_seccomp,
            libc::SECCOMP_SET_MODE_FILTER,
            flags,
            &raw const program,
        ))?;
        Ok(OwnedFd::from_raw_fd(fd as i32))
    }
}

fn watch(filter: &OwnedFd, violation: &OnceLock<String>) -> ! {
    let mut has_warned = false;
    loop {
        // SAFETY: the kernel wants it zeroed, which is a valid value, and then fills it in.
        let (received, call) = unsafe {
            let mut call: seccomp_notif = std::mem::zeroed();
            (libc::ioctl(filter.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV, &raw mut call), call)
        };
        if received != 0 {
            continue;
        }
        let program =
            std::fs::read_link(format!("/proc/{}/exe", call.pid)).unwrap_or_else(|_| "the server".into());
        let program = program.display();
        if call.data.arch != ARCHITECTURE {
            violation.get_or_init(|| format!("{program} is built for another architecture than the library"));
        } else if i64::from(call.data.nr) == libc::SYS_listen {
            violation.get_or_init(|| {
                format!("{program} listens without the library: it is statically linked, makes its own system calls, or has lost LD_PRELOAD")
            });
        } else if !std::mem::replace(&mut has_warned, true) {
            tracing::warn!(
                "{program} asks for io_uring, which would bypass the library; it is told that the kernel has none"
            );
        }
        let mut answer = seccomp_notif_resp { id: call.id, val: 0, error: -libc::ENOSYS, flags: 0 };
        // SAFETY: the answer is valid. It fails only if the caller has gone.
        unsafe { libc::ioctl(filter.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND, &raw mut answer) };
    }
}
