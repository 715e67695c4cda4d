//! What the commands that run in a terminal share: progress, Ctrl-C, tables and arguments.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use mbms_pcap::Tally;

/// Prints a report as JSON, or as `words` puts it. A reader that has gone away is no error.
pub(super) fn print<T: serde::Serialize>(
    report: &T,
    json: bool,
    words: impl FnOnce(&T) -> String,
) -> anyhow::Result<()> {
    let text = match json {
        true => serde_json::to_string_pretty(report)?,
        false => words(report),
    };
    match writeln!(io::stdout(), "{}", text.trim_end()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other.context("cannot print the report"),
    }
}

/// Writes a line to standard error, which may be closed.
pub(super) fn remark(line: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// Ends the process as clap does for wrong usage.
pub(super) fn refuse_usage(problem: impl std::fmt::Display) -> ! {
    remark(format_args!("error: {problem}"));
    std::process::exit(2)
}

/// Parses a number of seconds, which may have a fraction.
pub(super) fn seconds(text: &str) -> Result<Duration, &'static str> {
    (text.parse().ok())
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or("expected a number of seconds, such as 0.5")
}

/// Parses MAX_CID.
pub(super) fn max_cid() -> clap::builder::RangedI64ValueParser<u16> {
    clap::value_parser!(u16).range(..=i64::from(mbms_rohc::MAX_CID))
}

/// Counts with their names, as in `IR 3, UO-0 97`. Zeros are left out.
pub(super) fn counts<'a>(counts: impl IntoIterator<Item = (&'a str, u64)>) -> Option<String> {
    let present = counts.into_iter().filter(|&(_, count)| count > 0);
    let words: Vec<_> = present.map(|(name, n)| format!("{name} {n}")).collect();
    (!words.is_empty()).then(|| words.join(", "))
}

/// A flag that SIGINT and SIGTERM set from now on, so that the command can clean up.
pub(super) fn stop_flag() -> anyhow::Result<Arc<AtomicBool>> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_io().build()?;
    let termination = {
        let _inside = runtime.enter();
        crate::process::termination()?
    };
    let flag = Arc::new(AtomicBool::new(false));
    let shared = flag.clone();
    std::thread::spawn(move || {
        runtime.block_on(termination);
        shared.store(true, Ordering::Relaxed);
    });
    Ok(flag)
}

/// A bar on standard error, shown only on a terminal and cleared when dropped.
pub(super) fn progress_bar(len: Option<u64>, template: &str) -> anyhow::Result<ProgressBar> {
    let bar = len.map_or_else(ProgressBar::no_length, ProgressBar::new);
    let style = ProgressStyle::with_template(template)?;
    Ok(bar.with_style(style).with_finish(ProgressFinish::AndClear))
}

/// A capture file that shows how far it has been read, and fails to read on after Ctrl-C.
pub(super) struct Input {
    file: File,
    bar: ProgressBar,
    pub(super) stop: Arc<AtomicBool>,
}

impl Input {
    pub(super) fn open(path: &Path) -> anyhow::Result<Self> {
        let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
        let bar = match file.metadata()? {
            about if about.is_file() => {
                progress_bar(Some(about.len()), "{wide_bar} {bytes}/{total_bytes} {eta}")?
            }
            _ => progress_bar(None, "{spinner} {bytes}")?,
        };
        let stop = stop_flag()?;
        Ok(Self { file, bar, stop })
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // Small reads keep the bar and the answer to Ctrl-C prompt.
        let most = buffer.len().min(64 << 10);
        let count = self.file.read(&mut buffer[..most])?;
        if self.stop.load(Ordering::Relaxed) {
            return Err(io::Error::other("interrupted"));
        }
        self.bar.inc(count as u64);
        Ok(count)
    }
}

/// Names the file that a capture error is about.
pub(super) fn blame(error: mbms_pcap::Error, input: &Path, output: &Path) -> anyhow::Error {
    let path = match error {
        mbms_pcap::Error::Write(_) => output,
        _ => input,
    };
    anyhow::anyhow!("{}: {error}", path.display())
}

pub(super) fn warn_if_cut(tally: &Tally, path: &Path) {
    if tally.ends_mid_packet {
        remark(format_args!(
            "warning: {} ends in the middle of a packet; the {} frames before it were read",
            path.display(),
            tally.frames
        ));
    }
}

pub(super) fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// Columns as wide as their widest cell.
pub(super) fn table<const N: usize>(
    titles: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = [titles.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: String = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}
