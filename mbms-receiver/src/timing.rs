//! The SYNC timing that a BM-SC and its eNBs are configured with (TS 36.300 15.3.7).

use std::time::Duration;

use mbms_wire::sync::TIMESTAMP_UNIT_MS;

/// Microseconds since the first synchronisation period began.
pub(crate) type Micros = i64;

pub(crate) const MILLISECOND: Micros = 1000;
pub(crate) const SECOND: Micros = 1000 * MILLISECOND;
const UNIT: Micros = TIMESTAMP_UNIT_MS as Micros * MILLISECOND;
const LONGEST_PERIOD: Micros = 600 * SECOND;

/// The lengths given to [`Timing::new`] do not fit together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidTiming {
    /// The sequence length is no multiple of the timestamp's unit.
    #[error("the sequence length must be a multiple of 10 ms")]
    Sequence,
    /// The MSP is no multiple of the sequence length.
    #[error("the MSP must be a multiple of the sequence length")]
    Msp,
    /// The period is too long, or no multiple of the MSP.
    #[error("the period must be a multiple of the MSP, and at most 600 s")]
    Period,
}

/// Sequence length, MCH scheduling period (MSP), synchronisation period and epoch. The default is
/// 80 ms, 80 ms and 600 s, counted from 1970.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timing {
    pub(crate) sequence: Micros,
    pub(crate) msp: Micros,
    pub(crate) period: Micros,
    epoch: Micros,
}

impl Default for Timing {
    fn default() -> Self {
        Self {
            sequence: 80 * MILLISECOND,
            msp: 80 * MILLISECOND,
            period: LONGEST_PERIOD,
            epoch: 0,
        }
    }
}

impl Timing {
    /// Timing with these lengths, counted from 1970.
    pub fn new(sequence: Duration, msp: Duration, period: Duration) -> Result<Self, InvalidTiming> {
        let [sequence, msp, period] = [sequence, msp, period].map(micros);
        let is_multiple = |length, unit| length > 0 && length % unit == 0;
        if !is_multiple(sequence, UNIT) {
            Err(InvalidTiming::Sequence)
        } else if !is_multiple(msp, sequence) {
            Err(InvalidTiming::Msp)
        } else if !is_multiple(period, msp) || period > LONGEST_PERIOD {
            Err(InvalidTiming::Period)
        } else {
            Ok(Self {
                sequence,
                msp,
                period,
                epoch: 0,
            })
        }
    }

    /// Sets when some period began, in milliseconds from 1970 on the clock of the arrivals.
    pub fn with_epoch_ms(self, epoch_ms: i64) -> Self {
        let epoch = epoch_ms.rem_euclid(self.period / MILLISECOND) * MILLISECOND;
        Self { epoch, ..self }
    }

    pub(crate) fn since_epoch(&self, since_1970: Duration) -> Micros {
        micros(since_1970) - self.epoch
    }

    /// The time closest to `near` that a timestamp can mean, for a PDU has no period number.
    /// `None` unless it is the start of a sequence.
    pub(crate) fn unwrap(&self, timestamp: u16, near: Micros) -> Option<Micros> {
        let offset = Micros::from(timestamp) * UNIT;
        let periods = (near - offset + self.period / 2).div_euclid(self.period);
        (offset < self.period && offset % self.sequence == 0)
            .then(|| periods * self.period + offset)
    }

    /// The start of the MSP in which the sequence with this stamp goes on the air. An MSP that
    /// starts at the very stamp counts, which is the stricter reading.
    pub(crate) fn deadline(&self, stamp: Micros) -> Micros {
        stamp + (-stamp).rem_euclid(self.msp)
    }
}

/// Saturates far enough from the end of the range that no sum of times overflows.
fn micros(duration: Duration) -> Micros {
    duration.as_micros().min(Micros::MAX as u128 / 4) as Micros
}
