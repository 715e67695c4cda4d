//! Loads the XDP classifier, attaches it, and keeps its maps.

#![allow(unsafe_code)]

use std::error::Error;
use std::io;
use std::os::fd::AsFd;

use anyhow::{Context, bail};
use aya::maps::{HashMap, MapData, PerCpuArray, XskMap};
use aya::programs::links::FdLink;
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader, Pod};
use aya_log::EbpfLogger;
use mbms_api::{AttachMode, Input};
use mbms_wire::xdp::{ClassifierDrop, FlowEntry, FlowKey, InterfaceEntry};

use super::nic::Nic;
use super::xsk::Xsk;
use crate::config::Want;
use crate::pipeline::{allowed_senders, flow_key};
use crate::retry::while_busy;
use crate::tally::{DropReason, Tally};

static OBJECT: &[u8] = aya::include_bytes_aligned!("classifier.bpf.o");

const _: () = assert!(mbms_api::MAX_SENDERS <= mbms_wire::xdp::MAX_SENDERS);

/// Makes one of the shared types storable in a map.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Stored<T>(T);

// SAFETY: `repr(C)` integers without padding.
unsafe impl Pod for Stored<FlowKey> {}
// SAFETY: likewise.
unsafe impl Pod for Stored<FlowEntry> {}
// SAFETY: likewise.
unsafe impl Pod for Stored<InterfaceEntry> {}

pub(crate) struct Classifier {
    ebpf: Ebpf,
    flows: HashMap<MapData, Stored<FlowKey>, Stored<FlowEntry>>,
    sockets: XskMap<MapData>,
    drops: PerCpuArray<MapData, u64>,
    interfaces: Vec<InterfaceEntry>,
    /// The program is detached when these close, however the process ends.
    links: Vec<FdLink>,
}

/// Passes what the classifier logs on to `tracing`, each time it is called.
pub(crate) type LogPump = Box<dyn FnMut() + Send>;

fn take_map<M: TryFrom<aya::maps::Map, Error = aya::maps::MapError>>(
    ebpf: &mut Ebpf,
    name: &str,
) -> anyhow::Result<M> {
    Ok(ebpf
        .take_map(name)
        .with_context(|| format!("the XDP object lacks {name}"))?
        .try_into()?)
}

pub(super) fn os_error(error: &(dyn Error + 'static)) -> Option<i32> {
    std::iter::successors(Some(error), |&error| error.source())
        .find_map(|error| error.downcast_ref::<io::Error>()?.raw_os_error())
}

impl Classifier {
    /// Without flows the program passes everything, so it can be attached before the workers run.
    pub(crate) fn load(
        nics: &[Nic],
        workers: usize,
        max_flows: usize,
    ) -> anyhow::Result<(Self, LogPump)> {
        let mut socket_count = 0;
        let entry = |nic: &Nic| {
            let first_socket = socket_count;
            socket_count += nic.rx_queues * workers as u32;
            InterfaceEntry {
                first_socket,
                queues: nic.rx_queues,
            }
        };
        let interfaces: Vec<_> = nics.iter().map(entry).collect();
        let mut ebpf = EbpfLoader::new()
            // A flow whose input changes has two entries for a moment.
            .map_max_entries("FLOWS", max_flows as u32 + 1)
            .map_max_entries("INTERFACES", nics.len() as u32)
            .map_max_entries("SOCKETS", socket_count)
            .load(OBJECT)?;
        let mut logger = EbpfLogger::init(&mut ebpf)?;
        program(&mut ebpf)?.load()?;

        let mut by_index: HashMap<_, u32, Stored<InterfaceEntry>> =
            take_map(&mut ebpf, "INTERFACES")?;
        for (nic, entry) in nics.iter().zip(&interfaces) {
            by_index.insert(nic.index, Stored(*entry), 0)?;
        }
        let classifier = Self {
            flows: take_map(&mut ebpf, "FLOWS")?,
            sockets: take_map(&mut ebpf, "SOCKETS")?,
            drops: take_map(&mut ebpf, "DROPS")?,
            ebpf,
            interfaces,
            links: Vec::new(),
        };
        Ok((classifier, Box::new(move || logger.flush())))
    }

    pub(super) fn attach(&mut self, nic: &Nic, native: Want) -> anyhow::Result<AttachMode> {
        if native != Want::Off {
            let Err(error) = self.attach_in(nic, XdpMode::Driver) else {
                return Ok(AttachMode::Native);
            };
            let lack = match os_error(error.as_ref()) {
                Some(libc::EBUSY | libc::EEXIST) => bail!("{nic} already has an XDP program"),
                Some(libc::EPERM) => return Err(error),
                Some(libc::EOPNOTSUPP) => "its driver has no native XDP".into(),
                Some(libc::ERANGE) => "its MTU, or its peer's, is too large for native XDP".into(),
                _ => format!(
                    "its driver refused native XDP ({error:#}), often for its MTU or queue count"
                ),
            };
            if native == Want::Require {
                bail!("native mode is required on {nic}, but {lack}");
            }
            tracing::warn!("{nic} gets the slower generic XDP: {lack}");
        }
        self.attach_in(nic, XdpMode::Skb)
            .with_context(|| format!("cannot attach XDP to {nic}"))?;
        Ok(AttachMode::Generic)
    }

    fn attach_in(&mut self, nic: &Nic, mode: XdpMode) -> anyhow::Result<()> {
        let program = program(&mut self.ebpf)?;
        let id = while_busy(
            || program.attach_to_if_index(nic.index, mode),
            |error| os_error(error) == Some(libc::EBUSY),
        )?;
        // aya may have fallen back to netlink, which would outlive a crash. Failing here detaches it.
        let link =
            FdLink::try_from(program.take_link(id)?).context("XDP needs BPF links (Linux 5.9)")?;
        self.links.push(link);
        Ok(())
    }

    pub(super) fn set_socket(
        &mut self,
        port: usize,
        queue: u32,
        worker: usize,
        socket: &Xsk,
    ) -> anyhow::Result<()> {
        let interface = self.interfaces[port];
        let index = interface.first_socket + worker as u32 * interface.queues + queue;
        Ok(self.sockets.set(index, socket.as_fd(), 0)?)
    }

    /// Replaces an entry of the same key in one step.
    pub(crate) fn put(&mut self, input: &Input, worker: usize) -> anyhow::Result<()> {
        let mut entry = FlowEntry {
            worker: worker as u32,
            sender_count: allowed_senders(input).count() as u32,
            ..FlowEntry::default()
        };
        entry
            .senders
            .iter_mut()
            .zip(allowed_senders(input))
            .for_each(|(slot, prefix)| *slot = prefix);
        Ok(self
            .flows
            .insert(Stored(flow_key(input)), Stored(entry), 0)?)
    }

    pub(crate) fn remove(&mut self, input: &Input) {
        // The only failure is that the entry is not there.
        _ = self.flows.remove(&Stored(flow_key(input)));
    }

    pub(crate) fn add_drops_to(&self, tally: &Tally) {
        for cause in ClassifierDrop::ALL {
            let reason = match cause {
                ClassifierDrop::Sender => DropReason::SenderNotAllowed,
                ClassifierDrop::Oversized => DropReason::Oversized,
                ClassifierDrop::NoSocket => DropReason::QueueWithoutSocket,
            };
            tally.refuse(
                reason,
                self.drops
                    .get(&(cause as u32), 0)
                    .map_or(0, |per_cpu| per_cpu.iter().sum()),
            );
        }
    }

    /// The kernel's verdict on `frame`, and its mean time over `repeat` runs (`BPF_PROG_TEST_RUN`).
    /// The frame seems to arrive on queue 0 of the loopback interface.
    pub(crate) fn test_run(
        &mut self,
        frame: &[u8],
        repeat: u32,
    ) -> anyhow::Result<aya::TestRunResult> {
        use aya::TestRun;
        let options = aya::TestRunOptions {
            data_in: Some(frame),
            repeat,
            ..Default::default()
        };
        Ok(program(&mut self.ebpf)?.test_run(options)?)
    }
}

fn program(ebpf: &mut Ebpf) -> anyhow::Result<&mut Xdp> {
    Ok(ebpf
        .program_mut("classify")
        .context("the XDP object lacks its program")?
        .try_into()?)
}
