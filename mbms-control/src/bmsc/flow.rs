//! What the data plane is asked to do for a bearer.

use std::net::IpAddr;

use mbms_api::{Flow, Input, Name};

use crate::config::{BmscConfig, Route, Section};
use crate::ledger::{Carried, name};
use crate::state::{Bearer, Leg, Load, State, Table};

impl Carried for Bearer {
    type Config = BmscConfig;
    const TABLE: &str = "bmsc";

    fn table(state: &State) -> &Table<Self> {
        &state.bearers
    }

    fn load(state: &State) -> &Load {
        &state.bearers.index().hosts
    }

    fn address(&self) -> IpAddr {
        self.mb2u.ip()
    }

    fn flow_name(&self) -> Name {
        name(self.id)
    }

    fn flow(&self, config: &BmscConfig) -> Option<Flow> {
        // A server that has left the configuration keeps its TMGIs until they expire, but is silent.
        let server = config.server(&self.server)?;
        let source = config.source(self.address());
        let (source, destination, teid) = match (self.leg, config.route()?) {
            (Leg::Static { destination }, Route::Static(_)) => (source, destination, None),
            (Leg::Sgmb { destination, .. }, Route::Sgmb(_)) => (source, destination?, None),
            (Leg::M1(m1), _) => (Some(m1.source), m1.destination, Some(m1.teid)),
            _ => return None,
        };
        let mut output = config.output.output(source, destination, self.quality.qci);
        if matches!(self.leg, Leg::Sgmb { .. }) && destination.ip().is_multicast() {
            // All bearers share the group and its port, so this is what tells them apart.
            output.source_port = Some(self.mb2u.port());
        }
        let mut flow = Flow::new(Input::new(self.mb2u, server.party().prefixes()), output);
        flow.rohc.clone_from(&self.rohc);
        flow.max_bit_rate = Some(self.quality.max_bit_rate.into()).filter(|rate| *rate != 0);
        flow.sync = Some(config.sync.settings());
        flow.teid = teid;
        Some(flow)
    }
}
