//! The process under test, and its API without `async`.

use std::collections::BTreeMap;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use mbms_api::{
    Backend, Changes, Client, ClientError, Counters, Flow, FlowStatus, Name, Outcome, Refusal,
    Status,
};
use mbms_lab::{Namespace, PATIENCE, Process, wait_until};
use tempfile::TempDir;

pub(crate) fn name(text: impl ToString) -> Name {
    text.to_string().parse().unwrap()
}

/// What [`Counters::dropped`] should be.
pub(crate) fn drops(counts: &[(&str, u64)]) -> BTreeMap<String, u64> {
    let own = |&(reason, count): &(&str, u64)| (reason.to_owned(), count);
    counts.iter().map(own).collect()
}

/// How to start a data plane. Clones share the state directory.
#[derive(Clone)]
pub(crate) struct Launch {
    namespace: Namespace,
    directory: Arc<TempDir>,
    backend: Backend,
    settings: BTreeMap<String, String>,
    wrapper: Vec<String>,
}

impl Launch {
    pub(crate) fn new(namespace: &Namespace, backend: Backend) -> Self {
        let launch = Self {
            namespace: namespace.clone(),
            directory: Arc::new(TempDir::new().unwrap()),
            backend,
            settings: BTreeMap::new(),
            wrapper: Vec::new(),
        };
        match backend {
            Backend::AfXdp => launch.set("xdp.interfaces", ["mb2u0", "sgimb0"]),
            Backend::IoUring => launch.set("io_uring", "require"),
            _ => launch.set("io_uring", "off"),
        }
    }

    /// Sets a dotted key of `[dataplane]`.
    pub(crate) fn set(mut self, key: &str, value: impl serde::Serialize) -> Self {
        let value = toml::Value::try_from(value).unwrap();
        self.settings.insert(key.into(), value.to_string());
        self
    }

    /// Starts it by way of another command, which must `exec` it.
    pub(crate) fn under(mut self, wrapper: &str) -> Self {
        self.wrapper = wrapper.split(' ').map(String::from).collect();
        self
    }

    pub(crate) fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// Starts one of the long-running commands on the state directory.
    pub(crate) fn spawn(&self, service: &str, config: &Path) -> Process {
        let wrapper = self.wrapper.iter().map(String::as_str);
        let mut words = wrapper.chain([env!("CARGO_BIN_EXE_mbms"), service]);
        let mut command = Command::new(words.next().unwrap());
        command.args(words).env_remove("MBMS_LOG");
        command.arg("--config").arg(config);
        command.arg("--state-dir").arg(self.directory());
        self.namespace.spawn(service, command).unwrap()
    }

    fn spawn_dataplane(&self) -> Process {
        let line = |(key, value)| format!("dataplane.{key} = {value}\n");
        let config = self.directory().join("dataplane.toml");
        std::fs::write(&config, self.settings.iter().map(line).collect::<String>()).unwrap();
        self.spawn("dataplane", &config)
    }

    /// Starts it, and checks that it says which back end is in effect.
    pub(crate) fn start(&self) -> Plane {
        self.start_on(self.backend)
    }

    pub(crate) fn start_on(&self, backend: Backend) -> Plane {
        let mut process = self.spawn_dataplane();
        let ready = process.wait_for_line("ready: ").unwrap();
        assert!(ready.contains(&format!("back end {backend}")), "{ready}");
        Plane {
            process,
            client: Client::new(self.directory().join(mbms_api::SOCKET_NAME)),
            _directory: Arc::clone(&self.directory),
        }
    }

    /// Checks that it fails to start, with all of `words` in its last message.
    #[track_caller]
    pub(crate) fn is_refused_with(&self, words: &[&str]) {
        let mut process = self.spawn_dataplane();
        assert_eq!(process.wait().unwrap().code(), Some(1));
        let log = process.stderr();
        let message = log.lines().find(|line| line.starts_with("error: "));
        let message = message.unwrap_or_default();
        assert!(words.iter().all(|word| message.contains(word)), "{log}");
    }
}

/// A running data plane. Flows are in one table, and named by numbers.
pub(crate) struct Plane {
    pub(crate) process: Process,
    client: Client,
    _directory: Arc<TempDir>,
}

fn answer<T>(request: impl Future<Output = Result<T, ClientError>>) -> Result<T, Refusal> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    match runtime.enable_all().build().unwrap().block_on(request) {
        Ok(answer) => Ok(answer),
        Err(ClientError::Refused(refusal)) => Err(refusal),
        Err(error) => panic!("{error}"),
    }
}

impl Plane {
    /// The folder under `/proc` of the thread with this name.
    pub(crate) fn thread(&self, name: &str) -> PathBuf {
        let tasks = std::fs::read_dir(format!("/proc/{}/task", self.process.id())).unwrap();
        let is_named = |task: &PathBuf| {
            std::fs::read_to_string(task.join("comm")).is_ok_and(|comm| comm.trim() == name)
        };
        let task = tasks.map(|task| task.unwrap().path()).find(is_named);
        task.expect("the thread exists")
    }

    pub(crate) fn try_put(&self, id: u16, flow: &Flow) -> Result<(), Refusal> {
        answer(self.client.put(&name("test"), &name(id), flow))
    }

    #[track_caller]
    pub(crate) fn put(&self, id: u16, flow: &Flow) {
        self.try_put(id, flow).unwrap();
    }

    pub(crate) fn delete(&self, id: u16) {
        answer(self.client.delete(&name("test"), &name(id))).unwrap();
    }

    pub(crate) fn change(&self, delete: &[u16], put: impl Iterator<Item = (u16, Flow)>) -> Outcome {
        let mut changes = Changes::default();
        changes.delete = delete.iter().map(name).collect();
        changes.put = put.map(|(id, flow)| (name(id), flow)).collect();
        answer(self.client.change(&name("test"), &changes)).unwrap()
    }

    /// Adds many flows, in requests that are small enough for the client's timeout at any load.
    pub(crate) fn put_all(&self, flows: impl Iterator<Item = (u16, Flow)>) {
        let mut flows = flows.peekable();
        while flows.peek().is_some() {
            let outcome = self.change(&[], flows.by_ref().take(2000));
            assert_eq!(outcome.refused.first_key_value(), None);
        }
    }

    pub(crate) fn replace(&self, table: &str, flows: &[(u16, Flow)]) -> Outcome {
        let flows = flows.iter().map(|(id, flow)| (name(id), flow.clone()));
        answer(self.client.replace(&name(table), &flows.collect())).unwrap()
    }

    pub(crate) fn flows_of(&self, table: &str) -> BTreeMap<Name, FlowStatus> {
        answer(self.client.flows(&name(table))).unwrap()
    }

    /// Sends a method and path with `body`, without the client. The answer can then be read.
    pub(crate) fn request(&self, line: &str, body: &str) -> UnixStream {
        let mut stream = UnixStream::connect(self.client.place()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let headers = format!("Connection: close\r\nContent-Length: {}", body.len());
        let request = format!("{line} HTTP/1.1\r\n{headers}\r\n\r\n{body}");
        stream.write_all(request.as_bytes()).unwrap();
        stream
    }

    pub(crate) fn flow(&self, id: u16) -> FlowStatus {
        self.flows_of("test")
            .remove(&name(id))
            .expect("the flow is there")
    }

    pub(crate) fn status(&self) -> Status {
        let status = answer(self.client.status()).unwrap();
        assert_eq!(status.frames_leaked, 0);
        status
    }

    /// Waits until exactly `count` datagrams have arrived, and each has been sent or dropped.
    #[track_caller]
    pub(crate) fn settled(&self, count: u64) -> Counters {
        let mut last = Counters::default();
        let outcome = wait_until("the counters to settle", || {
            last = self.status().counters;
            (last.received >= count && last.waiting == 0).then_some(())
        });
        let accounted = last.sent + last.dropped.values().sum::<u64>();
        let is_exact = (last.received, accounted) == (count, count);
        assert!(outcome.is_ok() && is_exact, "{count} expected: {last:?}");
        last
    }

    /// Waits until the flow is blocked for a reason that holds `words`, or with `None` is not.
    #[track_caller]
    pub(crate) fn wait_for_blockage(&self, id: u16, words: Option<&str>) {
        let mut last = None;
        let outcome = wait_until("the path to change", || {
            last = self.flow(id).blocked;
            match (&last, words) {
                (Some(reason), Some(words)) => reason.contains(words).then_some(()),
                (reason, words) => (reason.is_none() && words.is_none()).then_some(()),
            }
        });
        assert!(outcome.is_ok(), "{words:?} expected: {last:?}");
    }
}
