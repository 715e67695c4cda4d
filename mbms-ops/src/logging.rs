//! Logs on standard error, as text or JSON, and the `[log]` section.

use std::collections::HashMap;
use std::io::IsTerminal;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use serde::Deserialize;
use tracing::callsite::Identifier;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, Registry, fmt, reload};

/// Overrides `log.level`.
const VARIABLE: &str = "MBMS_LOG";
/// They warn of each attribute that is newer than they are.
const NOISY_CRATES: [&str; 2] = ["netlink_packet_route", "netlink_proto"];

const WINDOW: Duration = Duration::from_secs(10);
const WARNINGS_PER_WINDOW: u32 = 50;
/// These lines record who changed which bearer, so more of them are kept.
const NOTES_PER_WINDOW: u32 = 1000;

type Output = Box<dyn Layer<Registry> + Send + Sync>;

static OUTPUT: OnceLock<reload::Handle<Output, Registry>> = OnceLock::new();
static SUPPRESSED: AtomicU64 = AtomicU64::new(0);

/// `[log]`
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    level: Filter,
    format: Format,
}

#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Format {
    #[default]
    Text,
    Json,
}

/// A level, with exceptions for modules: `warn,mbms_diameter=debug`.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
struct Filter(Targets);

impl Default for Filter {
    fn default() -> Self {
        let quiet = NOISY_CRATES.map(|name| (name, Level::ERROR));
        Self(Targets::new().with_default(Level::INFO).with_targets(quiet))
    }
}

impl TryFrom<String> for Filter {
    type Error = String;

    /// `Targets` would take a misspelt level for a module, and silence all others.
    fn try_from(text: String) -> Result<Self, String> {
        let level = |word: &str| {
            let named = word.trim().parse::<LevelFilter>().ok();
            named.filter(|_| !word.trim().is_empty()).ok_or_else(|| {
                format!("{word:?} is no level; use off, error, warn, info, debug or trace")
            })
        };
        let add = |targets: Targets, part: &str| {
            Ok(match part.split_once('=') {
                Some((module, word)) => targets.with_target(module.trim(), level(word)?),
                None => targets.with_default(level(part)?),
            })
        };
        text.split(',').try_fold(Self::default().0, add).map(Self)
    }
}

/// Starts logging with the default settings.
pub fn init() {
    let (output, handle) = reload::Layer::new(output(&Config::default()));
    let subscriber = Registry::default().with(output).with(Limiter::default());
    if subscriber.try_init().is_ok() {
        _ = OUTPUT.set(handle);
    }
    if let Some(Err(problem)) = filter_from_environment() {
        tracing::warn!("ignoring {VARIABLE}: {problem}");
    }
}

/// Puts these settings in effect.
pub fn apply(config: &Config) {
    if let Some(handle) = OUTPUT.get() {
        _ = handle.reload(output(config));
    }
}

fn filter_from_environment() -> Option<Result<Filter, String>> {
    let text = std::env::var(VARIABLE).ok();
    text.filter(|text| !text.is_empty()).map(Filter::try_from)
}

fn output(config: &Config) -> Output {
    let chosen = filter_from_environment().and_then(Result::ok);
    let Filter(filter) = chosen.unwrap_or_else(|| config.level.clone());
    // Its report of a failed write would go to the same closed stream, and panic.
    let lines = fmt::layer().log_internal_errors(false);
    let lines = lines.with_writer(std::io::stderr);
    let is_terminal = std::io::stderr().is_terminal();
    match config.format {
        Format::Text => lines.with_ansi(is_terminal).and_then(filter).boxed(),
        Format::Json => lines.json().flatten_event(true).and_then(filter).boxed(),
    }
}

/// The lines that the rate limit has held back.
pub(crate) fn suppressed() -> u64 {
    SUPPRESSED.load(Ordering::Relaxed)
}

/// Says now and then how many lines were held back. It never ends.
pub async fn report_suppressed_lines() {
    let mut reported = 0;
    loop {
        tokio::time::sleep(WINDOW).await;
        let lines = suppressed() - reported;
        if lines > 0 {
            tracing::warn!(lines, "left out log lines that came too fast");
            reported += lines;
        }
    }
}

/// Bounds the lines of each place in the code, so that no peer can flood the log or crowd out
/// other messages.
#[derive(Default)]
struct Limiter(Mutex<HashMap<Identifier, (Instant, u32)>>);

impl Limiter {
    fn allows(&self, place: Identifier, budget: u32, now: Instant) -> bool {
        let mut windows = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (start, lines) = windows.entry(place).or_insert((now, 0));
        if now.duration_since(*start) >= WINDOW {
            (*start, *lines) = (now, 0);
        }
        *lines = lines.saturating_add(1);
        *lines <= budget
    }
}

impl<S: Subscriber> Layer<S> for Limiter {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let budget = match *event.metadata().level() {
            Level::ERROR | Level::WARN => WARNINGS_PER_WINDOW,
            Level::INFO => NOTES_PER_WINDOW,
            _ => return true,
        };
        let allowed = self.allows(event.metadata().callsite(), budget, Instant::now());
        SUPPRESSED.fetch_add(u64::from(!allowed), Ordering::Relaxed);
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_from_one_place_is_cut_and_spares_the_others() {
        tracing::subscriber::with_default(Registry::default().with(Limiter::default()), || {
            (0..WARNINGS_PER_WINDOW + 7).for_each(|_| tracing::warn!("flood"));
            tracing::warn!("another");
        });
        assert_eq!(suppressed(), 7);
    }

    #[test]
    fn the_budget_returns_with_the_next_window() {
        let _subscriber = tracing::subscriber::set_default(Registry::default());
        let place = tracing::info_span!("").metadata().unwrap().callsite();
        let (limiter, start) = (Limiter::default(), Instant::now());
        let times = [start, start + WINDOW / 2, start + WINDOW];
        let allowed = times.map(|now| limiter.allows(place.clone(), 1, now));
        assert_eq!(allowed, [true, false, true]);
    }

    #[test]
    fn a_misspelt_level_is_refused() {
        let Filter(filter) = Filter::try_from("warn, mbms_diameter=debug".to_owned()).unwrap();
        assert!(filter.would_enable("mbms_diameter::node", &Level::DEBUG));
        assert!(!filter.would_enable("mbms_control", &Level::INFO));
        for text in ["", "inf", "mbms_control", "mbms_control=loud"] {
            assert!(Filter::try_from(text.to_owned()).is_err(), "{text}");
        }
    }
}
