//! Whether a bearer may have the area and the quality that it asks for, and whom it displaces.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};

use mbms_diameter::mb2c::{BearerRequest, BearerResult};
use mbms_diameter::{Arp, Ecgi, Qos};

use super::{Engine, Rejection, reject};
use crate::config::{AreaConfig, Server};
use crate::state::{Bearer, BearerId, Coverage, Quality};

const LOWEST_PRIORITY: u32 = 15;
const MAX_AREAS: usize = 256;

/// The configured service areas. If there are none, every area exists and has no limit.
#[derive(Debug, Default)]
pub(super) struct Areas {
    entries: Vec<AreaConfig>,
    entry_of: HashMap<u16, usize>,
    /// A cell can lie in several areas. It is charged to the first.
    area_of: HashMap<Ecgi, u16>,
}

impl Areas {
    pub(super) fn new(entries: &[AreaConfig]) -> Self {
        let mut areas = Self {
            entries: entries.into(),
            ..Self::default()
        };
        for (index, entry) in entries.iter().enumerate() {
            for code in entry.codes() {
                areas.entry_of.insert(code, index);
                for cell in &entry.cells {
                    areas.area_of.entry(*cell).or_insert(code);
                }
            }
        }
        areas
    }

    fn get(&self, code: u16) -> Option<&AreaConfig> {
        self.entries.get(*self.entry_of.get(&code)?)
    }

    fn capacity(&self, code: u16) -> Option<u64> {
        Some(self.get(code)?.capacity?.0)
    }

    pub(super) fn radio_frequencies(&self, coverage: &Coverage) -> Vec<u32> {
        let areas = coverage.areas.iter().filter_map(|code| self.get(*code));
        sorted(areas.flat_map(|area| &area.radio_frequencies).copied())
    }
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    BTreeSet::from_iter(items).into_iter().collect()
}

fn share<T: Ord>(some: &[T], sorted: &[T]) -> bool {
    some.iter().any(|item| sorted.binary_search(item).is_ok())
}

impl Coverage {
    fn overlaps(&self, other: &Self) -> bool {
        if self.cells.is_empty() || other.cells.is_empty() {
            share(&self.areas, &other.areas)
        } else {
            share(&self.cells, &other.cells)
        }
    }
}

impl Quality {
    pub(super) fn qos(&self) -> Qos {
        let mut qos = Qos::default();
        qos.qci = self.qci;
        qos.guaranteed_bit_rate = Some(self.guaranteed_bit_rate);
        qos.max_bit_rate = Some(self.max_bit_rate.max(self.guaranteed_bit_rate));
        qos.arp = Some(Arp::new(self.priority, self.may_pre_empt, self.vulnerable));
        qos
    }

    fn with_priority(self, server: &Server, arp: Option<Arp>) -> Result<Self, Rejection> {
        let Some(arp) = arp else { return Ok(self) };
        let highest = server.highest_priority.unwrap_or(1);
        if !(highest..=LOWEST_PRIORITY).contains(&arp.level) {
            return reject(
                BearerResult::QOS_REFUSED,
                format!("the priority level must be {highest} to {LOWEST_PRIORITY}"),
            );
        }
        Ok(Self {
            priority: arp.level,
            may_pre_empt: arp.may_pre_empt(),
            vulnerable: arp.is_vulnerable(),
            ..self
        })
    }

    /// TS 29.468 5.3.4: only the ARP may differ.
    pub(super) fn modified(self, server: &Server, qos: &Qos) -> Result<Self, Rejection> {
        let same = |asked: Option<u32>, held| asked.is_none_or(|rate| rate == 0 || rate == held);
        if qos.qci.is_none_or(|qci| Some(qci) == self.qci)
            && same(qos.guaranteed_bit_rate, self.guaranteed_bit_rate)
            && same(qos.max_bit_rate, self.max_bit_rate)
        {
            self.with_priority(server, qos.arp)
        } else {
            reject(
                BearerResult::QOS_REFUSED,
                "only the priority of a bearer can be changed",
            )
        }
    }
}

impl Engine<'_> {
    /// The coverage that a request names, if it names any.
    pub(super) fn coverage(
        &self,
        server: &Server,
        request: &BearerRequest,
    ) -> Result<Option<Coverage>, Rejection> {
        if request.area.is_none() && request.cells.is_none() {
            return Ok(None);
        }
        let cells = sorted(request.cells.iter().flat_map(|list| list.cells()).copied());
        let named = request.area.iter().flat_map(|area| area.codes()).copied();
        // Areas are needed to apply any limit, and by the gateway.
        let needs_areas = !self.areas.entries.is_empty()
            || server.service_areas.is_some()
            || self.config.sgmb.is_some();
        let mut areas = sorted(named);
        if areas.is_empty() && needs_areas {
            let derive = |cell| {
                let unknown = || {
                    Rejection::new(
                        BearerResult::UNKNOWN_AREA,
                        format!("cell {cell} is in no known service area"),
                    )
                };
                self.areas.area_of.get(cell).copied().ok_or_else(unknown)
            };
            areas = sorted(cells.iter().map(derive).collect::<Result<Vec<_>, _>>()?);
        } else if let Some(cell) = cells.iter().find(|cell| self.lies_outside(cell, &areas)) {
            return reject(
                BearerResult::AREA_REFUSED,
                format!("cell {cell} lies outside the service areas named"),
            );
        }
        if areas.len() > MAX_AREAS {
            return reject(
                BearerResult::AREA_REFUSED,
                format!("the cells lie in more than {MAX_AREAS} service areas"),
            );
        }
        for code in &areas {
            if !self.areas.entries.is_empty() && self.areas.get(*code).is_none() {
                return reject(
                    BearerResult::UNKNOWN_AREA,
                    format!("service area {code} is unknown"),
                );
            }
            if server
                .service_areas
                .as_ref()
                .is_some_and(|allowed| !allowed.iter().any(|span| span.contains((*code).into())))
            {
                return reject(
                    BearerResult::AREA_REFUSED,
                    format!("service area {code} is not for this server"),
                );
            }
        }
        Ok(Some(Coverage { areas, cells }))
    }

    /// Whether a cell is known to be in none of `areas`, where it would escape their limits.
    fn lies_outside(&self, cell: &Ecgi, areas: &[u16]) -> bool {
        self.areas.area_of.get(cell).is_some_and(|first| {
            areas.binary_search(first).is_err()
                && !areas
                    .iter()
                    .filter_map(|code| self.areas.get(*code))
                    .any(|area| area.cells.contains(cell))
        })
    }

    pub(super) fn quality(&self, server: &Server, qos: &Qos) -> Result<Quality, Rejection> {
        let refuse = |reason: String| reject(BearerResult::QOS_REFUSED, reason);
        let stated = |rate: Option<u32>| rate.filter(|rate| *rate != 0);
        let (guaranteed, max) = (stated(qos.guaranteed_bit_rate), stated(qos.max_bit_rate));
        if guaranteed
            .zip(max)
            .is_some_and(|(guaranteed, max)| guaranteed > max)
        {
            return refuse("the guaranteed bit rate exceeds the maximum".into());
        }
        if server
            .qcis
            .as_ref()
            .is_some_and(|allowed| !qos.qci.is_some_and(|qci| allowed.contains(&qci)))
        {
            return refuse("the QCI is not for this server".into());
        }
        // Where rates are limited, a bearer must not slip through by naming none.
        let limited = server.max_bit_rate.is_some()
            || self
                .areas
                .entries
                .iter()
                .any(|area| area.capacity.is_some());
        let max = max.or(guaranteed.filter(|_| limited));
        if limited && max.is_none() {
            return refuse("a bit rate must be given".into());
        }
        if let Some(limit) = server
            .max_bit_rate
            .filter(|limit| u64::from(max.unwrap_or(0)) > limit.0)
        {
            return refuse(format!("the bit rate must be at most {limit}"));
        }
        let quality = Quality {
            qci: qos.qci,
            guaranteed_bit_rate: guaranteed.or(max).unwrap_or(0),
            max_bit_rate: max.unwrap_or(0),
            priority: LOWEST_PRIORITY,
            may_pre_empt: false,
            vulnerable: true,
        };
        quality.with_priority(server, qos.arp)
    }

    /// Checks that `bearer` fits, and gives the bearers that must go for it.
    pub(super) fn admit(&self, bearer: &Bearer) -> Result<Vec<BearerId>, Rejection> {
        let mut siblings = self
            .bearers_of(bearer.id.tmgi)
            .filter(|other| other.id != bearer.id);
        if let Some(other) = siblings.find(|other| bearer.coverage.overlaps(&other.coverage)) {
            return reject(
                BearerResult::OVERLAPPING_AREA,
                format!("the area overlaps that of flow {}", other.id.flow_id),
            );
        }
        let mut shortfall = self.shortfall(bearer);
        let is_short = |shortfall: &HashMap<u16, i64>, code: &u16| {
            shortfall.get(code).is_some_and(|rate| *rate > 0)
        };
        let shift = |shortfall: &mut HashMap<u16, i64>, other: &Bearer, sign: i64| {
            for code in &other.coverage.areas {
                shortfall.entry(*code).and_modify(|rate| {
                    *rate += sign * i64::from(other.quality.guaranteed_bit_rate)
                });
            }
        };
        let mut victims = Vec::new();
        if !shortfall.is_empty() && bearer.quality.may_pre_empt {
            let yields = |other: &&Bearer| {
                other.id != bearer.id
                    && other.quality.vulnerable
                    && other.quality.priority > bearer.quality.priority
            };
            let mut candidates: Vec<_> = self.state.bearers.iter().filter(yields).collect();
            candidates.sort_by_key(|other| Reverse((other.quality.priority, other.id)));
            for other in candidates {
                if other
                    .coverage
                    .areas
                    .iter()
                    .any(|code| is_short(&shortfall, code))
                {
                    shift(&mut shortfall, other, -1);
                    victims.push(other);
                }
            }
        }
        if let Some(code) = bearer
            .coverage
            .areas
            .iter()
            .find(|code| is_short(&shortfall, code))
        {
            return reject(
                BearerResult::NO_RESOURCES,
                format!("service area {code} is full"),
            );
        }
        // A later victim may have freed enough by itself, so spare the best of the others.
        victims.reverse();
        victims.retain(|other| {
            shift(&mut shortfall, other, 1);
            let needed = other
                .coverage
                .areas
                .iter()
                .any(|code| is_short(&shortfall, code));
            shift(&mut shortfall, other, -i64::from(needed));
            needed
        });
        Ok(victims.iter().map(|other| other.id).collect())
    }

    /// The bit rate that is lacking in each area that `bearer` newly enters.
    fn shortfall(&self, bearer: &Bearer) -> HashMap<u16, i64> {
        let held = self
            .state
            .bearers
            .get(&bearer.id)
            .map_or(&[][..], |old| &old.coverage.areas);
        let entered = bearer
            .coverage
            .areas
            .iter()
            .filter(|code| held.binary_search(code).is_err());
        let lacking = entered.filter_map(|code| {
            let load = self
                .state
                .bearers
                .index()
                .load
                .get(code)
                .copied()
                .unwrap_or(0);
            let wanted = load + u64::from(bearer.quality.guaranteed_bit_rate);
            Some((*code, wanted as i64 - self.areas.capacity(*code)? as i64))
        });
        lacking.filter(|(_, rate)| *rate > 0).collect()
    }
}
