//! Running programs and closures on a host.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use holdline_node::lock;
use nix::sched::{CloneFlags, setns};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, setsid};

use crate::error::Context;
use crate::{Error, Lab, PATIENCE, Result, wait_up_to};

const TAIL_BYTES: u64 = 64 << 10;
const ERROR_LINES: usize = 12;

impl Lab {
    /// A command that will run in the host's network namespace, for callers that want their own pipes.
    ///
    /// It keeps the machine's mounts, so a bpffs that it mounts outlives it. The price is that
    /// `/sys/class/net` shows the machine's interfaces, not the host's.
    pub fn command(&self, host: &str, argv: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Command> {
        let namespace = self.namespace(host)?.open()?;
        let mut command = command_from(argv)?;
        // SAFETY: between fork and exec the closure makes one system call, and neither locks nor allocates.
        unsafe { command.pre_exec(move || Ok(setns(&namespace, CloneFlags::CLONE_NEWNET)?)) };
        Ok(command)
    }

    /// Runs a program on a host, within [`PATIENCE`], and gives its standard output if it succeeds.
    pub fn run(&self, host: &str, argv: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<String> {
        self.feed(host, argv, "")
    }

    /// Like [`Lab::run`], with `input` as the program's standard input.
    pub fn feed(
        &self,
        host: &str,
        argv: impl IntoIterator<Item: AsRef<OsStr>>,
        input: &str,
    ) -> Result<String> {
        complete(self.command_at_home(host, argv)?, host, input)?.success()
    }

    /// Like [`Lab::run`], for a program that may fail.
    pub fn try_run(&self, host: &str, argv: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Finished> {
        complete(self.command_at_home(host, argv)?, host, "")
    }

    /// Starts a program on a host. It runs until it ends, is killed, or the lab goes down.
    pub fn spawn(&self, host: &str, argv: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Process> {
        let command = self.command_at_home(host, argv)?;
        let program = Path::new(command.get_program()).file_name().unwrap_or_default().display().to_string();
        let log = |stream| self.host_dir(host).join(format!("{program}-{stream}.log"));
        let number = format!("{:06x}", rand::random::<u32>() >> 8);
        self.launch(command, host, log(format!("{number}-out")), log(format!("{number}-err")))
    }

    /// Runs a closure on a thread in the host's namespace, and waits for it.
    ///
    /// Sockets that it opens and threads that it starts stay in that namespace.
    pub fn enter<T: Send>(&self, host: &str, work: impl FnOnce() -> T + Send) -> Result<T> {
        let namespace = self.namespace(host)?.open()?;
        let inside = || setns(&namespace, CloneFlags::CLONE_NEWNET).map(|()| work());
        let outcome = std::thread::scope(|scope| scope.spawn(inside).join());
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic)).doing(format_args!("enter {host}"))
    }

    pub(crate) fn command_at_home(
        &self,
        host: &str,
        argv: impl IntoIterator<Item: AsRef<OsStr>>,
    ) -> Result<Command> {
        let mut command = self.command(host, argv)?;
        command.current_dir(self.host_dir(host));
        // A host reaches no proxy, and the user's would be sent the lab's requests.
        for variable in ["http_proxy", "https_proxy", "all_proxy"] {
            command.env_remove(variable).env_remove(variable.to_uppercase());
        }
        Ok(command)
    }

    pub(crate) fn launch(
        &self,
        command: Command,
        host: &str,
        stdout: PathBuf,
        stderr: PathBuf,
    ) -> Result<Process> {
        let process = Process::start(command, host, Stdio::null(), stdout, stderr)?;
        let mut children = lock(&self.children);
        children.retain(Process::is_running);
        children.push(process.clone());
        Ok(process)
    }
}

pub(crate) fn command_from(argv: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Command> {
    let mut argv = argv.into_iter();
    let mut command = Command::new(argv.next().ok_or_else(|| Error::Invalid("the command is empty".into()))?);
    command.args(argv);
    Ok(command)
}

/// Output goes to files, as a pipe would stay open in any background process that the program leaves.
pub(crate) fn complete(command: Command, host: &str, input: &str) -> Result<Finished> {
    let scratch = command.get_current_dir().map_or_else(tempfile::tempdir, tempfile::tempdir_in);
    let scratch = scratch.doing("make a scratch directory")?;
    let stdin = tempfile::tempfile_in(&scratch)
        .and_then(|mut file| file.write_all(input.as_bytes()).and(file.rewind()).map(|()| file))
        .doing("write a program's input")?;
    let process =
        Process::start(command, host, stdin.into(), scratch.path().join("out"), scratch.path().join("err"))?;
    process.wait().inspect_err(|_| process.kill())
}

/// A program started on a host, in a process group of its own. Dropping this leaves it running.
#[derive(Clone, Debug)]
pub struct Process {
    child: Arc<Mutex<Child>>,
    what: String,
    stdout: PathBuf,
    stderr: PathBuf,
}

impl Process {
    fn start(
        mut command: Command,
        host: &str,
        stdin: Stdio,
        stdout: PathBuf,
        stderr: PathBuf,
    ) -> Result<Self> {
        let words: Vec<_> = [command.get_program()].into_iter().chain(command.get_args()).collect();
        let what = format!("`{}` on {host}", words.join(OsStr::new(" ")).display());
        let log = |path: &Path| {
            File::options()
                .create(true)
                .append(true)
                .open(path)
                .doing(format_args!("open {}", path.display()))
        };
        command.stdin(stdin).stdout(log(&stdout)?).stderr(log(&stderr)?);
        // SAFETY: between fork and exec the closure makes one system call, and neither locks nor allocates.
        unsafe { command.pre_exec(|| Ok(setsid().map(drop)?)) };
        match command.spawn() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Err(Error::MissingProgram(command.get_program().display().to_string()))
            }
            spawned => {
                let child = Arc::new(Mutex::new(spawned.doing(format_args!("start {what}"))?));
                Ok(Self { child, what, stdout, stderr })
            }
        }
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        lock(&self.child).id()
    }

    /// Whether it has yet to end.
    pub fn is_running(&self) -> bool {
        matches!(lock(&self.child).try_wait(), Ok(None))
    }

    /// Signals it and the rest of its process group, unless it has ended.
    pub fn signal(&self, signal: Signal) {
        let mut child = lock(&self.child);
        // While the lock is held nobody reaps the child, so its id cannot pass to another process.
        if matches!(child.try_wait(), Ok(None)) {
            let _ = killpg(Pid::from_raw(child.id().cast_signed()), signal);
        }
    }

    /// Sends SIGKILL, and returns once it has ended.
    pub fn kill(&self) {
        self.signal(Signal::SIGKILL);
        let _ = lock(&self.child).wait();
    }

    /// What it has written to standard output so far. A service's standard error is there too.
    pub fn output(&self) -> String {
        read_lossy(&self.stdout)
    }

    /// Waits for it to end, for at most [`PATIENCE`].
    pub fn wait(&self) -> Result<Finished> {
        self.wait_up_to(PATIENCE)
    }

    /// Waits for it to end, for at most `limit`.
    pub fn wait_up_to(&self, limit: Duration) -> Result<Finished> {
        let what = format!("the end of {}", self.what);
        let status = wait_up_to(limit, &what, || lock(&self.child).try_wait().doing("wait for a process"))?;
        Ok(Finished {
            status,
            stdout: self.output(),
            stderr: read_lossy(&self.stderr),
            what: self.what.clone(),
        })
    }
}

/// A program that has ended.
#[derive(Clone, Debug)]
pub struct Finished {
    /// How it ended.
    pub status: ExitStatus,
    /// All of its standard output.
    pub stdout: String,
    /// All of its standard error.
    pub stderr: String,
    what: String,
}

impl Finished {
    /// Its standard output if it succeeded, else an error with its last words.
    pub fn success(self) -> Result<String> {
        if self.status.success() { Ok(self.stdout) } else { Err(self.into_error()) }
    }

    pub(crate) fn into_error(self) -> Error {
        let said = if self.stderr.trim().is_empty() { &self.stdout } else { &self.stderr };
        Error::Failed { output: tail(said, ERROR_LINES), what: self.what, status: self.status.to_string() }
    }
}

fn read_lossy(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

pub(crate) fn last_lines(path: &Path, count: usize) -> String {
    let mut bytes = Vec::new();
    // A log that cannot be read shows as empty.
    let _ = File::open(path).and_then(|mut file| {
        file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(TAIL_BYTES)))?;
        file.take(TAIL_BYTES).read_to_end(&mut bytes)
    });
    tail(&String::from_utf8_lossy(&bytes), count)
}

fn tail(text: &str, count: usize) -> String {
    let lines: Vec<_> = text.trim().lines().collect();
    lines[lines.len().saturating_sub(count)..].join("\n")
}
