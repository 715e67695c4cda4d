//! The procedures' arguments, and the request that each makes.

use std::net::SocketAddr;
use std::num::ParseIntError;
use std::time::{Duration, SystemTime};

use mbms_control::config::BitRate;
use mbms_diameter::mb2c::{AllocationRequest, BearerRequest, Gar, RohcRequest};
use mbms_diameter::{Arp, CellList, Ecgi, FilterRule, FlowId, Qos, ServiceArea, Tmgi};

use crate::commands::terminal::{refuse_usage, seconds};

#[derive(clap::Subcommand)]
pub(super) enum Procedure {
    /// Allocate TMGIs
    Allocate {
        /// How many
        #[arg(long, value_name = "N", default_value_t = 1)]
        count: u32,
    },
    /// Renew TMGIs before they expire
    Renew {
        /// A TMGI to renew
        #[arg(long, required = true, value_delimiter = ',')]
        tmgi: Vec<Tmgi>,
    },
    /// Give TMGIs back, and end their bearers
    Deallocate {
        /// A TMGI to give back
        #[arg(long, required_unless_present = "all", value_delimiter = ',')]
        tmgi: Vec<Tmgi>,
        /// Give back all of this server's TMGIs
        #[arg(long, conflicts_with = "tmgi")]
        all: bool,
    },
    /// Activate a bearer
    #[command(mut_group("Coverage", |group| group.required(true)))]
    Activate {
        /// A TMGI of ours [default: a new one]
        #[arg(long)]
        tmgi: Option<Tmgi>,
        #[command(flatten)]
        coverage: Coverage,
        /// The QoS class
        #[arg(long, default_value_t = 65)]
        qci: u32,
        /// The guaranteed and maximum bit rate
        #[arg(long, value_name = "RATE", default_value = "1 Mbit/s", value_parser = bit_rate)]
        bit_rate: u32,
        #[command(flatten)]
        priority: Priority,
        /// When to start, in UTC, such as 2030-01-01T12:00:00Z [default: now]
        #[arg(long, value_name = "TIME", value_parser = humantime::parse_rfc3339_weak)]
        start_time: Option<SystemTime>,
        #[command(flatten)]
        rohc: Rohc,
    },
    /// Change a bearer's area or priority
    Modify {
        #[command(flatten)]
        bearer: Bearer,
        #[command(flatten)]
        coverage: Coverage,
        #[command(flatten)]
        priority: Priority,
    },
    /// Set up ROHC on a bearer, or replace its set of flows
    #[command(mut_arg("flow", |flow| flow.required(true)))]
    SetupRohc {
        #[command(flatten)]
        bearer: Bearer,
        #[command(flatten)]
        rohc: Rohc,
        /// The bearer's unchanged area, for a BM-SC that refuses an UPDATE without one
        #[command(flatten)]
        coverage: Coverage,
    },
    /// End ROHC on a bearer (an extension of mbms)
    ReleaseRohc(Bearer),
    /// Deactivate a bearer; its TMGI stays allocated
    Deactivate(Bearer),
    /// Show the BM-SC's features and Restart-Counter
    Heartbeat,
    /// Print notifications as they come
    Watch {
        /// Stop after this time [default: at Ctrl-C]
        #[arg(long, value_parser = seconds)]
        seconds: Option<Duration>,
    },
}

#[derive(clap::Args)]
pub(super) struct Bearer {
    /// The bearer's TMGI
    #[arg(long)]
    tmgi: Tmgi,
    /// The bearer's flow identifier
    #[arg(long, value_name = "N")]
    flow_id: FlowId,
}

#[derive(clap::Args)]
pub(super) struct Coverage {
    /// A service area code
    #[arg(long, value_name = "CODE", value_delimiter = ',')]
    area: Vec<u16>,
    /// A cell, such as 001-01-000a1b2
    #[arg(long, value_name = "ECGI", value_delimiter = ',')]
    cell: Vec<Ecgi>,
}

#[derive(clap::Args)]
pub(super) struct Priority {
    /// The ARP level, from 1 (highest) to 15
    #[arg(long, value_name = "LEVEL")]
    priority: Option<u32>,
    /// The bearer may displace others of lower priority
    #[arg(long, requires = "priority")]
    pre_empt: bool,
    /// No other may displace the bearer
    #[arg(long, requires = "priority")]
    invulnerable: bool,
}

#[derive(clap::Args)]
pub(super) struct Rohc {
    /// A flow to compress: its destination ADDRESS:PORT, or a Flow-Description
    #[arg(long, value_parser = flow)]
    flow: Vec<FilterRule>,
    /// The ROHC profile of those flows, such as 1 or 0x0101
    #[arg(long, default_value = "1", value_parser = number, requires = "flow")]
    profile: u32,
    /// MAX_CID of the ROHC channel
    #[arg(long, value_name = "N", default_value_t = 15, requires = "flow")]
    max_cid: u32,
    /// The time between full headers [default: the BM-SC's]
    #[arg(long, value_name = "SECONDS", value_parser = seconds, requires = "flow")]
    full_header_period: Option<Duration>,
}

fn bit_rate(text: &str) -> anyhow::Result<u32> {
    Ok(text.parse::<BitRate>()?.0.try_into()?)
}

fn flow(text: &str) -> anyhow::Result<FilterRule> {
    Ok(text
        .parse::<SocketAddr>()
        .map(FilterRule::udp_to)
        .or_else(|_| text.parse())?)
}

fn number(text: &str) -> Result<u32, ParseIntError> {
    text.strip_prefix("0x")
        .map_or_else(|| text.parse(), |digits| u32::from_str_radix(digits, 16))
}

impl Coverage {
    fn add_to(&self, request: &mut BearerRequest) {
        request.area = ServiceArea::new(self.area.clone());
        request.cells = CellList::new(self.cell.clone());
        if request.area.is_none() != self.area.is_empty()
            || request.cells.is_none() != self.cell.is_empty()
        {
            refuse_usage("a bearer has at most 256 service areas and 4096 cells");
        }
    }
}

impl Priority {
    fn add_to(&self, request: &mut BearerRequest) {
        if let Some(level) = self.priority {
            request.qos.get_or_insert_default().arp =
                Some(Arp::new(level, self.pre_empt, !self.invulnerable));
        }
    }
}

impl Rohc {
    fn add_to(&self, request: &mut BearerRequest) {
        if !self.flow.is_empty() {
            let mut rohc = RohcRequest::new(self.profile, self.flow.iter().copied());
            rohc.full_header_period = self.full_header_period.map(|period| period.as_secs_f32());
            (request.rohc, request.max_cid) = (vec![rohc], Some(self.max_cid));
        }
    }
}

impl Procedure {
    pub(super) fn request(&self) -> Gar {
        let mut gar = Gar::default();
        let mut allocate = |count, renew: &[Tmgi]| {
            let mut request = AllocationRequest::default();
            (request.count, request.renew) = (Some(count), renew.into());
            gar.allocation = Some(request);
        };
        match self {
            Self::Allocate { count } => allocate(*count, &[]),
            Self::Renew { tmgi } => allocate(0, tmgi),
            Self::Deallocate { tmgi, .. } => gar.deallocation = Some(tmgi.clone().into()),
            _ => gar.bearers.extend(self.bearer_request()),
        }
        gar
    }

    fn bearer_request(&self) -> Option<BearerRequest> {
        let mut request = BearerRequest::default();
        match self {
            Self::Activate {
                tmgi,
                coverage,
                qci,
                bit_rate,
                priority,
                start_time,
                rohc,
            } => {
                (request.tmgi, request.qos) = (*tmgi, Some(Qos::new(*qci, *bit_rate)));
                request.start_time = start_time.map(Into::into);
                coverage.add_to(&mut request);
                priority.add_to(&mut request);
                rohc.add_to(&mut request);
            }
            Self::Modify {
                bearer,
                coverage,
                priority,
            } => {
                request = BearerRequest::update(bearer.tmgi, bearer.flow_id);
                coverage.add_to(&mut request);
                priority.add_to(&mut request);
            }
            Self::SetupRohc {
                bearer,
                rohc,
                coverage,
            } => {
                request = BearerRequest::update(bearer.tmgi, bearer.flow_id);
                coverage.add_to(&mut request);
                rohc.add_to(&mut request);
            }
            Self::ReleaseRohc(bearer) => {
                request = BearerRequest::release_rohc(bearer.tmgi, bearer.flow_id)
            }
            Self::Deactivate(bearer) => request = BearerRequest::stop(bearer.tmgi, bearer.flow_id),
            _ => return None,
        }
        Some(request)
    }
}
