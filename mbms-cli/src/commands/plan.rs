//! `mbms plan`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use mbms_control::config::BitRate;
use mbms_ops::plan::{self, Answer, Codec, Fit, Question};
use mbms_rohc::Profile;

use super::terminal;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The codec and its kbit/s: a mode of amr-wb, amr or evs
    #[arg(long, value_name = "MODE", default_value = "amr-wb-12.65")]
    codec: Codec,
    /// Leave out SRTP's 24 octets of tag and key identifier
    #[arg(long)]
    no_srtp: bool,
    /// The IP version of the voice packets
    #[arg(long, value_name = "VERSION", default_value = "4")]
    ip: IpVersion,
    /// The bearer's rate, not counting the radio's own headers
    #[arg(long, default_value = "1Mbit/s")]
    rate: BitRate,
    /// The MCH scheduling period
    #[arg(long, value_name = "TIME", default_value = "80ms", value_parser = duration)]
    msp: Duration,
    /// The longest time between full headers, such as 500ms; give several to compare them
    /// [default: 1, 2, 3, 4, 6 and 12 MSPs]
    #[arg(long, value_name = "TIME", value_delimiter = ',', value_parser = duration)]
    full_header_period: Vec<Duration>,
    /// The ROHC profile: 0x0001 or 0x0101
    #[arg(long, default_value = "0x0101", value_parser = super::rohc::profile)]
    profile: Profile,
    /// Also draw the trade-off in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print the table as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum IpVersion {
    #[value(name = "4")]
    V4,
    #[value(name = "6")]
    V6,
}

/// A bare number is seconds, as for `mbms rohc`.
fn duration(text: &str) -> Result<Duration, &'static str> {
    (terminal::seconds(text).or_else(|_| humantime::parse_duration(text)))
        .map_err(|_| "expected a time such as 80ms or 0.5s")
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let mut periods = args.full_header_period;
    if periods.is_empty() {
        let multiples = [1, 2, 3, 4, 6, 12].map(|times| args.msp.saturating_mul(times));
        periods.extend(
            multiples
                .into_iter()
                .filter(|period| *period <= plan::LONGEST_PERIOD),
        );
    }
    let question = Question {
        codec: args.codec,
        srtp: !args.no_srtp,
        ipv6: args.ip == IpVersion::V6,
        bit_rate: args.rate.0,
        msp: args.msp,
        profile: args.profile,
        periods,
    };
    (question.check()).unwrap_or_else(|problem| terminal::refuse_usage(problem));
    let (answer, caption) = (question.answer()?, caption(&question));
    if let Some(path) = &args.svg {
        std::fs::write(path, plan::draw(&answer, &caption))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    terminal::print(&answer, args.json, |answer| {
        format!("{caption}\n\n{}", table(answer))
    })
}

fn caption(question: &Question) -> String {
    format!(
        "{} over {} and IPv{}; a bearer of {}; MSP {} ms; profile {}",
        question.codec,
        if question.srtp { "SRTP" } else { "RTP" },
        if question.ipv6 { 6 } else { 4 },
        BitRate(question.bit_rate),
        question.msp.as_millis(),
        question.profile,
    )
}

fn table(answer: &Answer) -> String {
    let baseline = &answer.without_rohc;
    let row = |fit: &Fit| {
        let is_comparable = baseline.groups > 0 && fit.full_header_period_ms.is_some();
        let gain = 100.0 * (fit.groups as f64 / baseline.groups as f64 - 1.0);
        [
            (fit.full_header_period_ms).map_or("no ROHC".into(), |period| format!("{period} ms")),
            fit.groups.to_string(),
            terminal::or_dash(is_comparable.then(|| format!("{gain:+.0}%"))),
            format!("{:.1} octets", fit.header_octets),
            format!("{:.1} kbit/s", fit.group_bit_rate / 1000.0),
            format!("{:.0} ms", fit.mean_wait_ms),
            format!("{} ms", fit.longest_wait_ms),
        ]
    };
    let titles = [
        "FULL HEADER",
        "GROUPS",
        "GAIN",
        "MEAN HEADER",
        "EACH GROUP",
        "MEAN WAIT",
        "LONGEST WAIT",
    ];
    terminal::table(
        titles,
        [baseline].into_iter().chain(&answer.with_rohc).map(row),
    )
}
