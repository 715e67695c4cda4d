//! The BM-SC: MB2-C towards application servers, and SGmb towards the gateway.
//!
//! [`service`] and [`courier`] do the I/O. The rest are procedures on the state.

mod admission;
mod bearers;
mod courier;
mod flow;
mod lifecycle;
mod requests;
mod rohc;
mod service;
mod sessions;
mod tmgis;

use std::collections::HashMap;

use mbms_diameter::mb2c::BearerResult;

pub(crate) use service::Bmsc;

use crate::attempt::Attempt;
use crate::config::BmscConfig;
use crate::snapshot::Tally;
use crate::state::State;
use admission::Areas;

/// The procedures, for one run of one batch.
struct Engine<'a> {
    config: &'a BmscConfig,
    areas: &'a Areas,
    state: &'a mut State,
    attempt: &'a mut Attempt,
    /// The notice of each server that this run has begun, and can still add to.
    notices: HashMap<String, u64>,
    tally: Tally,
}

impl<'a> Engine<'a> {
    fn new(
        config: &'a BmscConfig,
        areas: &'a Areas,
        state: &'a mut State,
        attempt: &'a mut Attempt,
    ) -> Self {
        Self {
            config,
            areas,
            state,
            attempt,
            notices: HashMap::new(),
            tally: Tally::default(),
        }
    }

    fn log(&mut self, line: String) {
        self.attempt.log.push(line);
    }
}

/// Why a bearer request fails.
#[derive(Debug, Clone, PartialEq)]
struct Rejection {
    result: BearerResult,
    reason: String,
}

impl Rejection {
    fn new(result: BearerResult, reason: impl Into<String>) -> Self {
        Self {
            result,
            reason: reason.into(),
        }
    }
}

fn reject<T>(result: BearerResult, reason: impl Into<String>) -> Result<T, Rejection> {
    Err(Rejection::new(result, reason))
}

impl From<mbms_api::Refusal> for Rejection {
    /// The data plane's own words go to the log only: they can name another server's bearer.
    fn from(refusal: mbms_api::Refusal) -> Self {
        match refusal.code {
            mbms_api::RefusalCode::Full => {
                Self::new(BearerResult::NO_RESOURCES, "the data plane is full")
            }
            _ => Self::new(
                BearerResult::SYSTEM_ERROR,
                "the data plane cannot carry the bearer",
            ),
        }
    }
}
