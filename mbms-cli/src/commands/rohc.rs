//! `mbms rohc compress` and `mbms rohc decompress`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use mbms_pcap::Output;
use mbms_pcap::rohc::{self, Figures, Report, Settings};
use mbms_rohc::Profile;

use super::terminal::{self, Input};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    direction: Direction,
}

#[derive(clap::Subcommand)]
enum Direction {
    /// Turn a capture's IP packets into ROHC frames (ethertype 0x22F1)
    Compress {
        #[command(flatten)]
        common: Common,
        /// The destination port of an RTP flow [default: all flows that look like RTP]
        #[arg(long = "rtp-port", value_name = "N")]
        rtp_ports: Vec<u16>,
        /// The longest time between a flow's full headers
        #[arg(long, value_name = "SECONDS", default_value = "0.5")]
        #[arg(value_parser = terminal::seconds, allow_negative_numbers = true)]
        full_header_period: Duration,
    },
    /// Turn a capture's ROHC frames back into IP packets
    Decompress {
        #[command(flatten)]
        common: Common,
    },
}

#[derive(clap::Args)]
struct Common {
    /// The capture to read: pcap or pcapng
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// The capture to write: Ethernet pcap
    #[arg(value_name = "OUT")]
    output: PathBuf,
    /// The profile of the RTP flows: 0x0000, 0x0001, 0x0002, 0x0101 or 0x0102. Other UDP has the
    /// UDP profile of the same version, and the rest 0x0000
    #[arg(long, value_parser = profile)]
    profile: Profile,
    /// The highest context id; above 15 the channel has large CIDs
    #[arg(long, value_name = "N", default_value_t = 15, value_parser = terminal::max_cid())]
    max_cid: u16,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn profile(text: &str) -> Result<Profile, &'static str> {
    let id = match text.to_ascii_lowercase().strip_prefix("0x") {
        Some(digits) => u16::from_str_radix(digits, 16),
        None => text.parse(),
    };
    (id.ok().and_then(Profile::from_id)).ok_or("expected 0x0000, 0x0001, 0x0002, 0x0101 or 0x0102")
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let (Direction::Compress { common, .. } | Direction::Decompress { common }) = &args.direction;
    if mbms_pcap::is_same_file(&common.input, &common.output) {
        terminal::refuse_usage("IN and OUT are the same file");
    }
    let mut settings = Settings::new(common.profile);
    settings.max_cid = common.max_cid;

    let cannot_write = || format!("cannot write {}", common.output.display());
    let input = Input::open(&common.input)?;
    let mut output = Output::create(&common.output).with_context(cannot_write)?;
    let (result, wanted) = match &args.direction {
        Direction::Compress {
            rtp_ports,
            full_header_period,
            ..
        } => {
            settings.rtp_ports.clone_from(rtp_ports);
            settings.full_header_period = *full_header_period;
            (rohc::compress(input, &mut output, &settings), "IP")
        }
        Direction::Decompress { .. } => (rohc::decompress(input, &mut output, &settings), "ROHC"),
    };
    let report = result.map_err(|error| terminal::blame(error, &common.input, &common.output))?;
    output.commit().with_context(cannot_write)?;

    terminal::warn_if_cut(&report.input, &common.input);
    let failed: u64 = report.failed.values().sum();
    if report.total.packets + failed == 0 {
        let input = common.input.display();
        terminal::remark(format_args!(
            "warning: {input} holds no whole {wanted} packet"
        ));
    } else if failed > report.total.packets {
        terminal::remark("warning: most packets failed; check --profile and --max-cid");
    }
    if mbms_pcap::is_same_file(&common.output, "/dev/stdout".as_ref()) {
        // The capture has standard output to itself.
        terminal::remark(describe(&report, wanted));
        return Ok(());
    }
    terminal::print(&report, common.json, |report| describe(report, wanted))
}

fn describe(report: &Report, wanted: &str) -> String {
    let mut lines: Vec<_> = (report.flows.iter())
        .map(|flow| describe_figures(&flow.flow, &flow.figures))
        .collect();
    if report.flows.len() > 1 {
        lines.push(describe_figures("All flows", &report.total));
    }
    let (input, written) = (&report.input, report.total.packets);
    lines.push(format!("Read {} frames, wrote {written}.", input.frames));
    let skipped = terminal::counts([
        (&*format!("not {wanted}"), input.other_protocol),
        ("cut short by the snap length", input.cut_short),
    ]);
    lines.extend(skipped.map(|counts| format!("Skipped: {counts}.")));
    let failed = terminal::counts(report.failed.clone());
    lines.extend(failed.map(|counts| format!("Left out: {counts}.")));
    lines.join("\n")
}

fn describe_figures(title: &str, figures: &Figures) -> String {
    format!(
        "{title}
  packets           {}, by profile {}
  packet types      {}
  mean header       {:.1} octets plain, {:.2} as ROHC
  saving            {:.1}% of the packets' size
  worst late entry  {:.0} ms
",
        figures.packets,
        figures.profiles.join(", "),
        terminal::counts(figures.packet_types.clone()).unwrap_or_default(),
        figures.header_octets_plain,
        figures.header_octets_rohc,
        figures.saving_percent,
        figures.worst_late_entry_ms,
    )
}
