//! The gateway's side of SGmb (TS 29.061 20.3): a session is a tunnel from SGi-mb to M1.

use std::net::{IpAddr, SocketAddr};

use mbms_api::{Flow, Input, Name, Refusal, RefusalCode};
use mbms_diameter::codec::{Avps, Fault, Group, ResultCode};
use mbms_diameter::sgmb::{DataMode, MULTICAST_PORT, Raa, Rar};
use mbms_diameter::{Action, Features};

use crate::attempt::Attempt;
use crate::config::{GatewayConfig, Section};
use crate::ledger::{Carried, name};
use crate::state::{Answer, BearerId, Load, M1Leg, Multicast, State, Table, Tunnel};

#[derive(Debug)]
pub(super) struct Request {
    pub(super) bmsc: String,
    /// Where its answer is kept.
    pub(super) key: String,
    pub(super) session_id: String,
    pub(super) realm: Option<String>,
    pub(super) restart_counter: Option<u32>,
    /// `None` for an ASR.
    pub(super) rar: Option<Rar>,
}

/// The procedures, for one run of one batch.
pub(super) struct Engine<'a> {
    pub(super) config: &'a GatewayConfig,
    pub(super) state: &'a mut State,
    pub(super) attempt: &'a mut Attempt,
}

fn uncarried(refusal: Refusal) -> Fault {
    match refusal.code {
        RefusalCode::Full => Fault::new(ResultCode::OUT_OF_RESOURCES, "the data plane is full"),
        _ => Fault::new(
            ResultCode::UNABLE_TO_COMPLY,
            "the data plane cannot carry the bearer",
        ),
    }
}

impl Engine<'_> {
    /// TS 23.007 17A: a BM-SC that has restarted has forgotten its sessions.
    pub(super) fn note_counters(
        &mut self,
        bmsc: &str,
        restart_counter: Option<u32>,
        origin_state_id: Option<u32>,
    ) {
        if self
            .state
            .has_restarted(bmsc, restart_counter, origin_state_id)
        {
            for port in self.state.tunnels.owned_by(bmsc).collect::<Vec<_>>() {
                self.close(port, "its BM-SC has restarted");
            }
        }
    }

    pub(super) fn answer(&mut self, request: &Request) -> Result<Avps, Fault> {
        if let Some(earlier) = self.state.answers.get(&request.key).and_then(Answer::body) {
            return Ok(earlier);
        }
        self.note_counters(&request.bmsc, request.restart_counter, None);
        self.state.update_remote(&request.bmsc, |remote| {
            remote.realm.clone_from(&request.realm)
        });
        let session = (request.bmsc.clone(), request.session_id.clone());
        let port = self.state.tunnels.index().ports.get(&session).copied();
        let known = |code| port.ok_or_else(|| Fault::new(code, "there is no such session"));
        let mut raa = Raa::default();
        raa.action = request.rar.as_ref().map(|rar| rar.action);
        raa.restart_counter = Some(self.state.restart_counter());
        match &request.rar {
            None => self.close(
                known(ResultCode::UNKNOWN_SESSION)?,
                "its session was aborted",
            ),
            Some(rar) => match rar.action {
                Action::Heartbeat => return Ok(raa.to_avps()),
                Action::Start => self.start(request, rar, port, &mut raa)?,
                Action::Stop => self.close(
                    known(ResultCode::STOP_INDICATION_ERROR)?,
                    "its session was stopped",
                ),
                Action::Update => {
                    self.state
                        .tunnels
                        .update(&known(ResultCode::UNKNOWN_SESSION)?, |tunnel| {
                            if let Some(area) = &rar.area {
                                tunnel.areas = area.codes().into();
                            }
                        })
                }
            },
        }
        let body = raa.to_avps();
        self.state
            .remember(request.key.clone(), &body, None, self.attempt.now);
        Ok(body)
    }

    /// A session that is started again keeps its port, its group and its TEID.
    fn start(
        &mut self,
        request: &Request,
        rar: &Rar,
        port: Option<u16>,
        raa: &mut Raa,
    ) -> Result<(), Fault> {
        let (Some(tmgi), Some(area)) = (rar.tmgi, &rar.area) else {
            return Err(Fault::new(
                ResultCode::START_INDICATION_ERROR,
                "a START needs a TMGI and a service area",
            ));
        };
        let bearer = BearerId {
            tmgi,
            flow_id: rar.flow_id.unwrap_or(0),
        };
        let (unicast, m1) = match port.and_then(|port| self.state.tunnels.get(&port)) {
            Some(old) if old.bearer == bearer => (old.unicast, old.m1),
            Some(_) => {
                return Err(Fault::new(
                    ResultCode::UNABLE_TO_COMPLY,
                    "the session belongs to another bearer",
                ));
            }
            None => self.allocate()?,
        };
        if !self.attempt.placement.is_up(unicast.ip()) {
            return Err(Fault::new(
                ResultCode::TOO_BUSY,
                "the data plane is not running",
            ));
        }
        let tunnel = Tunnel {
            unicast,
            multicast: self.multicast(&request.bmsc, rar),
            bmsc: request.bmsc.clone(),
            session_id: request.session_id.clone(),
            bearer,
            areas: area.codes().into(),
            qci: rar.qos.as_ref().and_then(|qos| qos.qci),
            m1,
        };
        self.attempt
            .claim(0, tunnel.flow_name())
            .map_err(uncarried)?;
        if let Some(offered) = Features::announced(&rar.features) {
            raa.features =
                Features(offered.0 & (Features::HEARTBEAT | Features::CELL_LIST).0).announce();
        }
        match tunnel.multicast {
            Some(_) => raa.data_mode = Some(DataMode::Multicast),
            None => raa.choose_unicast(unicast),
        }
        self.attempt.log.push(format!(
            "bearer {bearer} of {} goes to {} with TEID {}",
            request.bmsc, m1.destination, m1.teid
        ));
        if port.is_none() {
            self.state.take_port(unicast.port());
        }
        self.state.tunnels.put(tunnel);
        Ok(())
    }

    fn allocate(&mut self) -> Result<(SocketAddr, M1Leg), Fault> {
        let (load, local) = (Tunnel::load(self.state), self.config.sgimb.address);
        let placed = self.attempt.placement.choose(self.state, load, local);
        let address = placed.map_err(uncarried)?;
        let free = self.state.free_port(self.config.ports(), self.attempt);
        let port =
            free.ok_or_else(|| Fault::new(ResultCode::OUT_OF_RESOURCES, "no SGi-mb port is free"))?;
        let (destination, teid) = self.config.m1.allocate(port);
        let source = self.config.source(address).unwrap_or(address);
        Ok((
            (address, port).into(),
            M1Leg {
                source,
                destination,
                teid,
            },
        ))
    }

    /// Takes up an offer of multicast, if that is wanted and its source is the BM-SC's own.
    fn multicast(&self, bmsc: &str, rar: &Rar) -> Option<Multicast> {
        let (source, group) = rar
            .multicast_offer()
            .filter(|_| self.config.sgimb.multicast)?;
        let addresses = self
            .config
            .bmscs()
            .find(|party| party.host == bmsc)?
            .prefixes();
        let sound = group.is_multicast()
            && source.port() != 0
            && addresses.iter().any(|net| net.contains(&source.ip()));
        sound.then_some(Multicast {
            source,
            group: SocketAddr::new(group, MULTICAST_PORT),
        })
    }

    pub(super) fn close(&mut self, port: u16, why: &str) {
        if let Some(tunnel) = self.state.tunnels.remove(&port) {
            self.state
                .rest_port(port, self.config.ports(), self.attempt.now);
            self.attempt.log.push(format!(
                "bearer {} of {} ended: {why}",
                tunnel.bearer, tunnel.bmsc
            ));
        }
    }
}

impl Carried for Tunnel {
    type Config = GatewayConfig;
    const TABLE: &str = "gateway";

    fn table(state: &State) -> &Table<Self> {
        &state.tunnels
    }

    fn load(state: &State) -> &Load {
        &state.tunnels.index().hosts
    }

    fn address(&self) -> IpAddr {
        self.unicast.ip()
    }

    /// Two BM-SCs could use one TMGI, so the port is part of the name.
    fn flow_name(&self) -> Name {
        name(format_args!("{}-{}", self.bearer, self.unicast.port()))
    }

    fn flow(&self, config: &GatewayConfig) -> Option<Flow> {
        let bmsc = config.bmscs().find(|party| party.host == self.bmsc)?;
        let mut input = Input::new(self.unicast, bmsc.prefixes());
        if let Some(Multicast { source, group }) = self.multicast {
            input = Input::new(group, vec![source.ip().into()]);
            input.source_port = Some(source.port());
            input.interface.clone_from(&config.sgimb.interface);
        }
        let mut flow = Flow::new(
            input,
            config
                .output
                .output(Some(self.m1.source), self.m1.destination, self.qci),
        );
        flow.teid = Some(self.m1.teid);
        Some(flow)
    }
}
