//! Which host gets a new bearer.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::IpAddr;

use mbms_api::{Refusal, RefusalCode};

use crate::state::{Load, State};

/// What a host offers, at the start of a batch.
#[derive(Debug, Clone)]
pub(crate) struct Vacancy {
    /// Its name and its address. The local data plane has neither, and takes any address.
    pub(crate) host: Option<(String, IpAddr)>,
    pub(crate) is_up: bool,
    pub(crate) max_flows: usize,
}

#[derive(Debug, Default)]
pub(crate) struct Placement {
    vacancies: Vec<Vacancy>,
    /// The hosts that have refused a flow of this batch, with the run in which they first did.
    shunned: HashMap<IpAddr, (usize, Refusal)>,
}

impl Placement {
    pub(crate) fn new(vacancies: Vec<Vacancy>) -> Self {
        let shunned = HashMap::new();
        Self { vacancies, shunned }
    }

    /// Whether a flow with this input address can be put at present.
    pub(crate) fn is_up(&self, address: IpAddr) -> bool {
        let has_it =
            |vacancy: &&Vacancy| vacancy.host.as_ref().is_none_or(|(_, own)| *own == address);
        self.vacancies
            .iter()
            .find(has_it)
            .is_some_and(|vacancy| vacancy.is_up)
    }

    /// The address of the host with room for the most flows, or else `local`.
    pub(crate) fn choose(
        &self,
        state: &State,
        load: &Load,
        local: Option<IpAddr>,
    ) -> Result<IpAddr, Refusal> {
        if let Some(address) = local {
            return Ok(address);
        }
        let up = || self.vacancies.iter().filter(|vacancy| vacancy.is_up);
        let open = up().filter_map(|vacancy| {
            let (name, address) = vacancy.host.as_ref()?;
            let free = vacancy.max_flows.saturating_sub(load.at(*address));
            let is_closed = state.drains.get(name).is_some() || self.shunned.contains_key(address);
            (free > 0 && !is_closed).then_some((free, *address))
        });
        let best = open.min_by_key(|(free, _)| Reverse(*free));
        best.map(|(_, address)| address)
            .ok_or_else(|| match self.shunned.values().next() {
                Some((_, refusal)) => refusal.clone(),
                None if up().next().is_some() => {
                    Refusal::new(RefusalCode::Full, "no host has room")
                }
                None => Refusal::new(RefusalCode::Host, "no host is up"),
            })
    }

    /// Keeps new bearers off a host, and tells whether that is news to run number `run`.
    pub(crate) fn shun(&mut self, address: IpAddr, refusal: &Refusal, run: usize) -> bool {
        let has_choice = self.vacancies.len() > 1;
        has_choice
            && self
                .shunned
                .entry(address)
                .or_insert((run, refusal.clone()))
                .0
                == run
    }
}
