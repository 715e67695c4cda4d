//! Child processes that cannot outlive their owner.

use std::io::{self, BufRead, BufReader, Read};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread::{self, JoinHandle};

use anyhow::Context;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{sys, wait_until};

/// A child process whose output is collected.
///
/// It is killed when this is dropped or the parent dies. A drop during a panic prints what it
/// wrote, so a failed test shows its processes' logs.
#[derive(Debug)]
pub struct Process {
    name: String,
    child: Child,
    stdout: Collector,
    stderr: Collector,
    /// Keeps alive the thread that started the child: the kernel kills the child when it ends.
    _parent_thread: mpsc::Sender<()>,
}

impl Process {
    /// Starts `command` without standard input. `name` stands for it in messages. It gets a
    /// process group of its own, so that Ctrl-C reaches only its owner.
    pub fn spawn(name: &str, command: Command) -> anyhow::Result<Self> {
        Self::start(name, command, None)
    }

    pub(crate) fn start(
        name: &str,
        mut command: Command,
        namespace: Option<Arc<OwnedFd>>,
    ) -> anyhow::Result<Self> {
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .process_group(0);
        sys::confine_child(&mut command, namespace);
        let (started, outcome) = mpsc::channel();
        let (parent_thread, released) = mpsc::channel();
        thread::spawn(move || {
            let _ = started.send(command.spawn());
            drop(command);
            let _ = released.recv();
        });
        let mut child = (outcome.recv()?).with_context(|| format!("cannot start {name}"))?;
        Ok(Self {
            name: name.to_owned(),
            stdout: Collector::new(child.stdout.take().context("no standard output")?),
            stderr: Collector::new(child.stderr.take().context("no standard error")?),
            child,
            _parent_thread: parent_thread,
        })
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The lines of its standard output so far.
    pub fn stdout(&self) -> String {
        self.stdout.text()
    }

    /// The lines of its standard error so far.
    pub fn stderr(&self) -> String {
        self.stderr.text()
    }

    /// Waits until it has written a line with `text` in it, to either stream, and returns the
    /// first such line. Fails with its output if it ends first.
    pub fn wait_for_line(&mut self, text: &str) -> anyhow::Result<String> {
        self.wait_for_line_while(text, || Ok(()))
    }

    /// The same, but fails as soon as `go_on` does.
    pub(crate) fn wait_for_line_while(
        &mut self,
        text: &str,
        go_on: impl Fn() -> anyhow::Result<()>,
    ) -> anyhow::Result<String> {
        let found = wait_until(&format!("{} to say {text:?}", self.name), || {
            let ended = self.has_ended_and_is_read();
            let output = self.stderr() + &self.stdout();
            match output.lines().find(|line| line.contains(text)) {
                Some(line) => Some(Ok(line.to_owned())),
                None if ended => Some(Err(self.early_end())),
                None => go_on().err().map(Err),
            }
        });
        found.map_err(|error| anyhow::anyhow!("{error}; it said:\n{}", self.stderr().trim_end()))?
    }

    /// Fails, with its last words, if it has ended.
    pub fn ensure_running(&mut self) -> anyhow::Result<()> {
        match self.child.try_wait()? {
            None => Ok(()),
            Some(_) => Err(self.early_end()),
        }
    }

    /// Sends it a signal, unless it has ended: its id may then be another's.
    pub fn signal(&mut self, signal: Signal) -> anyhow::Result<()> {
        if self.child.try_wait()?.is_none() {
            kill(Pid::from_raw(self.child.id().try_into()?), signal)?;
        }
        Ok(())
    }

    /// Waits for it to end, and for the last of its output.
    pub fn wait(&mut self) -> anyhow::Result<ExitStatus> {
        wait_until(&format!("{} to end", self.name), || {
            self.has_ended_and_is_read().then_some(())
        })?;
        Ok(self.child.wait()?)
    }

    /// Sends SIGTERM and waits.
    pub fn terminate(&mut self) -> anyhow::Result<ExitStatus> {
        self.signal(Signal::SIGTERM)?;
        self.wait()
    }

    /// Sends SIGKILL and waits.
    pub fn kill(&mut self) -> anyhow::Result<ExitStatus> {
        self.child.kill()?;
        self.wait()
    }

    fn has_ended_and_is_read(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
            && self.stdout.reader.is_finished()
            && self.stderr.reader.is_finished()
    }

    fn early_end(&mut self) -> anyhow::Error {
        let how = (self.wait()).map_or_else(|error| error.to_string(), |end| end.to_string());
        let words = self.stderr();
        anyhow::anyhow!("{} ended early ({how}):\n{}", self.name, words.trim_end())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!(
                "--- {} said:\n{}{}",
                self.name,
                self.stderr(),
                self.stdout()
            );
        }
    }
}

/// Drains a pipe, so that the child never blocks on it.
#[derive(Debug)]
struct Collector {
    text: Arc<Mutex<String>>,
    reader: JoinHandle<io::Result<()>>,
}

impl Collector {
    fn new(pipe: impl Read + Send + 'static) -> Self {
        let text = Arc::new(Mutex::new(String::new()));
        let shared = text.clone();
        let reader = thread::spawn(move || {
            for line in BufReader::new(pipe).split(b'\n') {
                let line = line?;
                let mut text = shared.lock().unwrap_or_else(PoisonError::into_inner);
                text.push_str(&String::from_utf8_lossy(&line));
                text.push('\n');
            }
            Ok(())
        });
        Self { text, reader }
    }

    fn text(&self) -> String {
        let text = self.text.lock().unwrap_or_else(PoisonError::into_inner);
        text.clone()
    }
}
