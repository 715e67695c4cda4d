//! What the control processes hold, read from their stores. With SQLite they need not run.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use futures_util::future::join_all;
use mbms_api::{Client, Counters, Name, Rohc};
use mbms_diameter::{Ecgi, FlowId, Tmgi};
use serde::{Deserialize, Serialize};

use crate::admin::{Admin, PATIENCE};
use crate::config::Section;
use crate::fleet::Roster;
use crate::ledger::{Carried, blocking, name};
use crate::state::{Bearer, Leg, M1Leg, Millis, State, Tunnel};
use crate::store::{Location, Records, StoreError};

/// The bearers in one state directory.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Inventory {
    /// Those of the BM-SC.
    pub bearers: Vec<BearerEntry>,
    /// Those of the gateway.
    pub gateway: Vec<GatewayEntry>,
}

/// A bearer at the BM-SC. Rates are in bits a second, and times in RFC 3339.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct BearerEntry {
    /// Its TMGI.
    pub tmgi: Tmgi,
    /// Its flow identifier.
    pub flow_id: FlowId,
    /// The application server that owns it.
    pub server: String,
    /// How far it has come.
    pub state: Phase,
    /// Its start time, while that is to come.
    pub starts: Option<String>,
    /// When its TMGI expires.
    pub expires: Option<String>,
    /// Where MB2-U arrives.
    pub mb2u: SocketAddr,
    /// Where SGi-mb goes.
    pub sgimb: Option<SocketAddr>,
    /// Where M1 goes, if the BM-SC sends it itself.
    pub m1: Option<M1Entry>,
    /// Its service area codes.
    pub service_areas: Vec<u16>,
    /// Its cells.
    pub cells: Vec<Ecgi>,
    /// Its QoS class.
    pub qci: Option<u32>,
    /// What admission counts.
    pub guaranteed_bit_rate: u32,
    /// What it is policed at.
    pub max_bit_rate: Option<u32>,
    /// Its ARP level.
    pub priority: u32,
    /// Its ROHC channel.
    pub rohc: Option<Rohc>,
    /// Its counters, if the data plane runs and has its flow.
    pub counters: Option<Counters>,
}

/// How far a bearer has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Phase {
    /// It waits for its start time.
    Scheduled,
    /// It waits for the gateway or the data plane.
    Starting,
    /// It is on the air.
    Active,
}

/// What an eNB needs to receive a bearer.
#[derive(Debug, Clone, Copy, Serialize)]
#[non_exhaustive]
pub struct M1Entry {
    /// The source to join.
    pub source: IpAddr,
    /// The group and the port.
    pub destination: SocketAddr,
    /// The common TEID.
    pub teid: u32,
}

/// A bearer at the gateway.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct GatewayEntry {
    /// Its TMGI.
    pub tmgi: Tmgi,
    /// Its flow identifier.
    pub flow_id: FlowId,
    /// The BM-SC that started it.
    pub bmsc: String,
    /// Where SGi-mb arrives.
    pub sgimb: SocketAddr,
    /// Where M1 goes.
    pub m1: M1Entry,
    /// Its service area codes.
    pub service_areas: Vec<u16>,
    /// Its QoS class.
    pub qci: Option<u32>,
    /// Its counters, if the data plane runs and has its flow.
    pub counters: Option<Counters>,
}

/// One role's records, and the counters of its flows.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Holdings {
    records: Records,
    counters: BTreeMap<Name, Counters>,
}

impl Holdings {
    pub(crate) async fn gather(
        location: Location,
        roster: &Roster,
        table: &Name,
    ) -> Result<Self, StoreError> {
        let records = blocking(move || location.read()).await?;
        let clients = roster.hosts.iter().flat_map(|(_, clients)| clients);
        let ask = async |client: &Client| {
            let stands_by = client.instance().await.ok()?.standing_by;
            Some((stands_by, client.flows(table).await.ok()?))
        };
        let mut asks = Vec::new();
        for client in clients {
            asks.push(tokio::time::timeout(PATIENCE, ask(client)));
        }
        let mut tables: Vec<_> = join_all(asks)
            .await
            .into_iter()
            .flatten()
            .flatten()
            .collect();
        // Of a pair, the one that sends comes last, and so counts.
        tables.sort_by_key(|(stands_by, _)| !stands_by);
        let flows = tables.into_iter().flat_map(|(_, flows)| flows);
        let counters = flows
            .map(|(name, status)| (name, status.counters))
            .collect();
        Ok(Self { records, counters })
    }

    async fn read<R: Carried>(state_dir: &Path) -> Result<Self, StoreError> {
        let role = R::Config::NAME;
        if let Some(process) = Admin::find(state_dir, role) {
            return process.holdings().await.map_err(StoreError::Unavailable);
        }
        let location = Location::Sqlite {
            state_dir: state_dir.into(),
            role,
        };
        Self::gather(location, &Roster::new(state_dir, None), &name(R::TABLE)).await
    }
}

impl Inventory {
    /// Reads the state of both roles, and asks the data planes for their counters.
    pub async fn read(state_dir: &Path) -> Result<Self, StoreError> {
        let mut at_bmsc = Holdings::read::<Bearer>(state_dir).await?;
        let mut at_gateway = Holdings::read::<Tunnel>(state_dir).await?;
        if at_bmsc.records.is_empty() && at_gateway.records.is_empty() {
            let (place, problem) = (
                state_dir.display().to_string(),
                "no control process has kept its state here".into(),
            );
            return Err(StoreError::Failed { place, problem });
        }
        let bmsc = State::from_records(at_bmsc.records)?;
        let gateway = State::from_records(at_gateway.records)?;
        Ok(Self {
            bearers: (bmsc.bearers.iter())
                .map(|bearer| {
                    bearer_entry(&bmsc, bearer, at_bmsc.counters.remove(&bearer.flow_name()))
                })
                .collect(),
            gateway: (gateway.tunnels.iter())
                .map(|tunnel| {
                    gateway_entry(tunnel, at_gateway.counters.remove(&tunnel.flow_name()))
                })
                .collect(),
        })
    }
}

fn rfc3339(time: Millis) -> String {
    /// The end of the year 9999, past which the form has no digits.
    const LATEST: Millis = 253_402_300_799_000;
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(time.min(LATEST)))
        .to_string()
}

fn m1_entry(
    M1Leg {
        source,
        destination,
        teid,
    }: M1Leg,
) -> M1Entry {
    M1Entry {
        source,
        destination,
        teid,
    }
}

fn bearer_entry(held: &State, bearer: &Bearer, counters: Option<Counters>) -> BearerEntry {
    let (state, starts, sgimb, m1) = match bearer.leg {
        Leg::Scheduled { starts_ms } => (Phase::Scheduled, Some(rfc3339(starts_ms)), None, None),
        Leg::Sgmb {
            destination: None, ..
        } => (Phase::Starting, None, None, None),
        Leg::Sgmb { destination, .. } if bearer.awaits_data_plane() => {
            (Phase::Starting, None, destination, None)
        }
        Leg::Sgmb {
            destination: Some(to),
            ..
        }
        | Leg::Static { destination: to } => (Phase::Active, None, Some(to), None),
        Leg::M1(m1) => (Phase::Active, None, None, Some(m1_entry(m1))),
    };
    BearerEntry {
        tmgi: bearer.id.tmgi,
        flow_id: bearer.id.flow_id,
        server: bearer.server.clone(),
        state,
        starts,
        expires: held
            .leases
            .get(&bearer.id.tmgi)
            .map(|lease| rfc3339(lease.expires_ms)),
        mb2u: bearer.mb2u,
        sgimb,
        m1,
        service_areas: bearer.coverage.areas.clone(),
        cells: bearer.coverage.cells.clone(),
        qci: bearer.quality.qci,
        guaranteed_bit_rate: bearer.quality.guaranteed_bit_rate,
        max_bit_rate: Some(bearer.quality.max_bit_rate).filter(|rate| *rate != 0),
        priority: bearer.quality.priority,
        rohc: bearer.rohc.clone(),
        counters,
    }
}

fn gateway_entry(tunnel: &Tunnel, counters: Option<Counters>) -> GatewayEntry {
    GatewayEntry {
        tmgi: tunnel.bearer.tmgi,
        flow_id: tunnel.bearer.flow_id,
        bmsc: tunnel.bmsc.clone(),
        sgimb: tunnel
            .multicast
            .map_or(tunnel.unicast, |multicast| multicast.group),
        m1: m1_entry(tunnel.m1),
        service_areas: tunnel.areas.clone(),
        qci: tunnel.qci,
        counters,
    }
}
