//! Every metric, with its labels and its meaning.

use super::Sample;

/// A metric's type.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// It only rises, until the process restarts.
    Counter,
    /// It rises and falls.
    Gauge,
}

/// A family of series.
#[derive(Debug)]
pub struct Metric {
    /// Its name.
    pub name: &'static str,
    /// Its type.
    pub kind: Kind,
    /// The names of its labels.
    pub labels: &'static [&'static str],
    /// Its meaning.
    pub help: &'static str,
}

impl Metric {
    /// A sample, with a value for each label in turn.
    pub(super) fn of(&self, labels: &[&str], value: f64) -> Sample {
        debug_assert_eq!(labels.len(), self.labels.len(), "{}", self.name);
        let pairs = self.labels.iter().zip(labels);
        Sample {
            name: self.name.into(),
            labels: (pairs.map(|(&name, &value)| (name.into(), value.into()))).collect(),
            value,
        }
    }
}

macro_rules! metrics {
    ($($id:ident: $kind:ident $name:literal [$($label:ident),*] $help:literal,)*) => {
        $(pub(super) const $id: Metric = Metric {
            name: $name,
            kind: Kind::$kind,
            labels: &[$(stringify!($label)),*],
            help: $help,
        };)*

        /// All metrics, in the order in which they are printed.
        pub const ALL: &[Metric] = &[$($id),*];
    };
}

metrics! {
    BUILD: Gauge "mbms_build_info" [process, version] "Always 1",
    STARTED: Gauge "mbms_start_time_seconds" [process] "When the process started, since 1970",
    READY: Gauge "mbms_ready" [process] "1 if /readyz succeeds",
    SUPPRESSED: Counter "mbms_log_lines_suppressed_total" [process] "Log lines held back by the rate limit",

    BACKEND: Gauge "mbms_backend_info" [io] "The back end in effect; always 1",
    INTERFACE: Gauge "mbms_interface_info" [interface, attach_mode, copy_mode] "The XDP modes in effect; always 1",
    STANDING_BY: Gauge "mbms_standing_by" [] "1 while the partner of this data plane does the sending",
    RECEIVED: Counter "mbms_packets_received_total" [] "Datagrams that arrived",
    SENT: Counter "mbms_packets_sent_total" [] "Datagrams passed on",
    DROPPED: Counter "mbms_packets_dropped_total" [reason] "Datagrams dropped",
    WAITING: Gauge "mbms_packets_waiting" [] "Datagrams that wait for their next hop or the NIC",
    OCTETS_IN: Counter "mbms_payload_in_bytes_total" [] "Payload of the datagrams passed on, as it arrived",
    OCTETS_OUT: Counter "mbms_payload_out_bytes_total" [] "The same after compression",
    CLOSING_SENT: Counter "mbms_sync_closing_sent_total" [] "SYNC closing PDUs sent",
    CLOSING_LOST: Counter "mbms_sync_closing_lost_total" [] "SYNC closing PDUs that could not be sent",
    CLOCK_STEPS: Counter "mbms_clock_steps_total" [] "Steps of the system clock",
    FRAMES_LEAKED: Counter "mbms_frames_leaked_total" [] "Packet buffers lost track of; anything but 0 is a bug",
    WORKER_PACKETS: Counter "mbms_worker_packets_total" [worker] "Packets that a worker took in",
    WORKER_BATCHES: Counter "mbms_worker_batches_total" [worker] "Batches that those came in",
    WORKER_BUSY: Counter "mbms_worker_busy_seconds_total" [worker] "The time that it spent on them",
    WORKER_FLOWS: Gauge "mbms_worker_flows" [worker] "Flows that it owns",
    FLOWS: Gauge "mbms_flows" [] "Flows in all tables",
    FLOWS_BLOCKED: Gauge "mbms_flows_blocked" [] "Flows without a next hop",
    FLOWS_UNLISTED: Gauge "mbms_flows_unlisted" [] "Flows beyond metrics.max_flows, which have no series of their own",
    FLOW_SENT: Counter "mbms_flow_packets_sent_total" [table, flow] "A flow's datagrams passed on",
    FLOW_DROPPED: Counter "mbms_flow_packets_dropped_total" [table, flow] "Its datagrams dropped, for any reason",
    FLOW_OCTETS_IN: Counter "mbms_flow_payload_in_bytes_total" [table, flow] "Its payload as it arrived",
    FLOW_OCTETS_OUT: Counter "mbms_flow_payload_out_bytes_total" [table, flow] "Its payload after compression",

    LEADER: Gauge "mbms_leader" [process] "1 unless a control process stands by",
    STORE_UP: Gauge "mbms_store_up" [process] "1 if it can store its state",
    PLANE_UP: Gauge "mbms_dataplane_up" [process, dataplane] "1 if that data plane answers it and is programmed",
    PEER_CONNECTED: Gauge "mbms_peer_connected" [process, peer] "1 if that configured Diameter peer has a connection of its own",
    BEARERS: Gauge "mbms_bearers" [process] "The bearers that it holds",
    TMGIS: Gauge "mbms_tmgis" [] "The TMGIs that the BM-SC has allocated",
    REQUESTS: Counter "mbms_bearer_requests_total" [process, outcome] "Requests to start, change or stop a bearer: granted or refused",
    ANSWERS: Counter "mbms_diameter_answers_total" [process, result_code] "Diameter answers sent",

    BEARERS_INACTIVE: Gauge "mbms_mcptt_bearers_inactive" [] "Bearers that are not set up at their BM-SC",
    GROUPS: Gauge "mbms_mcptt_groups" [] "Talk groups",
    CONVERSATIONS: Gauge "mbms_mcptt_conversations" [] "Those that are on a subchannel",
    LISTENERS: Gauge "mbms_mcptt_listeners" [] "Users who listen, once for each bearer",
    ANNOUNCEMENTS_PENDING: Gauge "mbms_mcptt_announcements_pending" [] "Announcements that await their answer",
    ANNOUNCEMENTS: Counter "mbms_mcptt_announcements_total" [outcome] "Announcements: sent or failed",
    CONTROL_DROPPED: Counter "mbms_mcptt_control_messages_dropped_total" [reason] "Floor and subchannel control messages dropped",
}
