//! The participating function's state machine for one conversation (TS 24.380 10.2).
//!
//! The state "Start-stop" is the absence of a [`Conversation`]. Times count from any one origin.

use std::time::Duration;

use crate::floor::{self, Kind};

/// The timers and the counter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timers {
    /// The inactivity that ends a conversation.
    pub t15: Duration,
    /// The time between Map messages.
    pub t16: Duration,
    /// The time between Unmap messages.
    pub t17: Duration,
    /// How often Unmap is repeated.
    pub c17: u8,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            t15: Duration::from_secs(30),
            t16: Duration::from_millis(500),
            t17: Duration::from_millis(200),
            c17: 3,
        }
    }
}

/// What the caller has to do, in the order given.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Action {
    /// Send Map Group To Bearer on the general purpose subchannel.
    Map,
    /// Send Unmap Group To Bearer on the conversation's subchannel.
    Unmap,
    /// Send this floor control message on the conversation's subchannel.
    Broadcast(Vec<u8>),
    /// Send this Floor Ack to the sender of the message.
    Acknowledge(Vec<u8>),
    /// Free the subchannel, and drop the conversation.
    Release,
}

/// The state "M: A conversation is active".
#[derive(Debug, Clone)]
pub struct Conversation {
    timers: Timers,
    floor_ssrc: u32,
    last_activity: Duration,
    phase: Phase,
    /// The SSRC and Message Sequence Number of the last numbered message that was broadcast,
    /// and when.
    numbered: Option<(u32, u16, Duration)>,
    /// The last message that was broadcast, if it had no number, and when.
    unnumbered: Option<(Vec<u8>, Duration)>,
}

/// The text leaves T16 running beside T17, so that a Map could follow an Unmap. Here one runs.
#[derive(Debug, Clone, Copy)]
enum Phase {
    Mapped { t16: Duration },
    Unmapping { t17: Duration, c17: u8 },
}

/// Whether this message starts a conversation where there is none.
pub fn starts(message: &floor::Message<'_>) -> bool {
    matches!(message.kind(), Kind::Request | Kind::Taken)
}

impl Conversation {
    /// Maps a conversation. The message that started it is then passed to [`Self::floor`].
    pub fn start(timers: Timers, floor_ssrc: u32, now: Duration, out: &mut Vec<Action>) -> Self {
        out.push(Action::Map);
        Self::resume(timers, floor_ssrc, now, timers.t16)
    }

    /// Takes up a conversation that was mapped before. Its next Map is due after `wait`.
    pub fn resume(timers: Timers, floor_ssrc: u32, now: Duration, wait: Duration) -> Self {
        Self {
            timers,
            floor_ssrc,
            last_activity: now,
            phase: Phase::Mapped { t16: now + wait },
            numbered: None,
            unnumbered: None,
        }
    }

    /// Takes a floor control message from the controlling function.
    pub fn floor(&mut self, message: &floor::Message<'_>, now: Duration, out: &mut Vec<Action>) {
        self.activity(now, now, out);
        if matches!(message.kind(), Kind::Request | Kind::Other) {
            return;
        }
        let packet = message.for_broadcast(self.floor_ssrc);
        if self.is_news(message, &packet, now) {
            out.push(Action::Broadcast(packet));
        }
        let acknowledgment = message.acknowledgment(self.floor_ssrc);
        out.extend(acknowledgment.map(Action::Acknowledge));
    }

    /// A server gets a copy of each message for each listener, of which one is to go out.
    fn is_news(&mut self, message: &floor::Message<'_>, packet: &[u8], now: Duration) -> bool {
        let Some(number) = message.sequence_number() else {
            // Release Multi Talker has no number. Its copies are alike, and come together.
            let is_copy = (self.unnumbered.as_ref())
                .is_some_and(|(last, time)| last == packet && now < *time + self.timers.t16);
            if !is_copy {
                self.unnumbered = Some((packet.into(), now));
            }
            return !is_copy;
        };
        // Numbers wrap. Copies may differ in SSRC, but come together: after them, another SSRC is
        // another floor control server, with a series of its own.
        let is_higher = self.numbered.is_none_or(|(ssrc, last, time)| {
            let is_new_series = ssrc != message.ssrc() && now >= time + self.timers.t16;
            is_new_series || number.wrapping_sub(last).cast_signed() > 0
        });
        if is_higher {
            (self.numbered, self.unnumbered) = (Some((message.ssrc(), number, now)), None);
        }
        is_higher
    }

    /// Learns that there was traffic at the time `at`. That restarts T15, and ends an unmapping.
    pub fn activity(&mut self, at: Duration, now: Duration, out: &mut Vec<Action>) {
        self.last_activity = self.last_activity.max(at);
        // A report of the same last packet may be a little later than the one before it.
        let resumed = self.idle_at() > now + self.timers.t15 / 2;
        if matches!(self.phase, Phase::Unmapping { .. }) && resumed {
            out.push(Action::Map);
            self.phase = Phase::Mapped {
                t16: now + self.timers.t16,
            };
        }
    }

    /// When T15 expires, or expired.
    pub fn idle_at(&self) -> Duration {
        self.last_activity + self.timers.t15
    }

    /// When [`Self::expire`] is next due.
    pub fn deadline(&self) -> Duration {
        match self.phase {
            Phase::Mapped { t16 } => t16.min(self.idle_at()),
            Phase::Unmapping { t17, .. } => t17,
        }
    }

    /// Acts on the timer that has expired, if one has.
    pub fn expire(&mut self, now: Duration, has_listeners: bool, out: &mut Vec<Action>) {
        if now < self.deadline() {
            return;
        }
        let unmapping = |c17| Phase::Unmapping {
            t17: now + self.timers.t17,
            c17,
        };
        match self.phase {
            Phase::Mapped { t16 } if now < self.idle_at() => {
                out.push(Action::Map);
                // Lateness does not add up, and a stall is not made up for with a burst.
                let next = Some(t16 + self.timers.t16).filter(|next| *next > now);
                self.phase = Phase::Mapped {
                    t16: next.unwrap_or(now + self.timers.t16),
                };
            }
            Phase::Mapped { .. } if !has_listeners => out.push(Action::Release),
            Phase::Mapped { .. } => {
                out.push(Action::Unmap);
                self.phase = unmapping(1);
            }
            Phase::Unmapping { c17, .. } if c17 < self.timers.c17 => {
                out.push(Action::Unmap);
                self.phase = unmapping(c17 + 1);
            }
            Phase::Unmapping { .. } => out.extend([Action::Unmap, Action::Release]),
        }
    }

    /// The listeners were paged to unicast, from where a further Map would bring them back.
    pub fn stop_mapping(&mut self) {
        if let Phase::Mapped { t16 } = &mut self.phase {
            *t16 = Duration::MAX;
        }
    }

    /// The call was released.
    pub fn call_released(&self, out: &mut Vec<Action>) {
        out.extend([Action::Unmap, Action::Release]);
    }

    /// The last listener has gone over to unicast.
    pub fn all_on_unicast(&self, out: &mut Vec<Action>) {
        out.push(Action::Release);
    }
}
