//! Keeps the manual's references in step with the code.
//!
//! Parts of two pages are generated: with `MBMS_BLESS=1` these tests rewrite them.

mod keys;

use std::fs;
use std::path::{Path, PathBuf};

use clap::{Arg, Command, CommandFactory};
use mbms_ops::metrics::{ALL, Kind};

const GENERATED: &str =
    "<!-- The rest is generated: MBMS_BLESS=1 cargo test -p mbms-cli --bin mbms -->\n";

fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

fn read(path: &str) -> String {
    fs::read_to_string(in_checkout(path)).unwrap()
}

fn assert_ends_with(page: &str, expected: &str) {
    let text = read(page);
    let (written, generated) = text.split_once(GENERATED).unwrap();
    if std::env::var_os("MBMS_BLESS").is_some() {
        return fs::write(in_checkout(page), [written, GENERATED, expected].concat()).unwrap();
    }
    let difference = (generated.lines().zip(expected.lines())).find(|(has, wanted)| has != wanted);
    assert!(
        generated == expected,
        "{page} is out of date at {difference:#?}\n{GENERATED}"
    );
}

fn argument_row(argument: &Arg) -> String {
    let takes_value = argument.get_action().takes_values();
    let help = argument
        .get_help()
        .map(ToString::to_string)
        .unwrap_or_default();
    let (help, mut default) = match help.split_once(" [default: ") {
        Some((help, default)) => (help, default.trim_end_matches(']').to_owned()),
        None => (help.as_str(), String::new()),
    };
    if argument.is_required_set() {
        default = "required".into();
    } else if let Some(value) = argument
        .get_default_values()
        .first()
        .filter(|_| takes_value)
    {
        default = format!("`{}`", value.display());
    }
    let choices = argument.get_possible_values();
    let choices = Vec::from_iter(choices.iter().map(|it| format!("`{}`", it.get_name())));
    let choices = match takes_value && !choices.is_empty() {
        true => format!(": {}", choices.join(", ")),
        false => String::new(),
    };
    let short = argument
        .get_short()
        .map(|letter| format!("`-{letter}`, "))
        .unwrap_or_default();
    let name = argument.to_string().replace(['<', '>'], "");
    format!("| {short}`{name}` | {default} | {help}{choices} |\n")
}

fn sections(command: &Command, name: &str) -> String {
    let shown = command
        .get_subcommands()
        .filter(|it| !it.is_hide_set() && it.get_name() != "help");
    let inner: String =
        (shown.map(|it| sections(it, &format!("{name} {}", it.get_name())))).collect();
    if !inner.is_empty() {
        return inner;
    }
    let arguments = command
        .get_arguments()
        .filter(|it| !it.is_hide_set() && it.get_id() != "help");
    // Those under a heading are shared by several commands, and are listed once.
    let (shared, own): (Vec<_>, Vec<_>) = arguments.partition(|it| it.get_help_heading().is_some());
    let mut rows: String = own.into_iter().map(argument_row).collect();
    if let Some(heading) = shared.first().and_then(|it| it.get_help_heading()) {
        rows += &format!(
            "| | | And the [{heading} options](#{}-options) |\n",
            heading.to_lowercase().replace(' ', "-")
        );
    }
    format!(
        "\n### {name}\n\n{}.\n\n{TABLE}{rows}",
        command.get_about().unwrap()
    )
}

const TABLE: &str = "| Argument | Default | Meaning |\n|---|---|---|\n";

/// The rows under each heading, without repeats.
fn shared_options(command: &Command, found: &mut Vec<(String, String)>) {
    for argument in command.get_arguments() {
        let entry =
            (argument.get_help_heading()).map(|heading| (heading.into(), argument_row(argument)));
        let fresh = entry.filter(|entry| !found.contains(entry));
        found.extend(fresh);
    }
    command
        .get_subcommands()
        .for_each(|it| shared_options(it, found));
}

#[test]
fn the_commands_page_has_every_command_and_option() {
    let mut cli = crate::Cli::command();
    cli.build();
    let (mut text, mut shared) = (sections(&cli, "mbms"), Vec::new());
    shared_options(&cli, &mut shared);
    shared.sort_by(|one, other| one.0.cmp(&other.0));
    for group in shared.chunk_by(|one, other| one.0 == other.0) {
        text += &format!("\n### {} options\n\n{TABLE}", group[0].0);
        text.extend(group.iter().map(|(_, row)| row.as_str()));
    }
    assert_ends_with("docs/commands.md", &text);
}

#[test]
fn the_metrics_page_has_every_metric() {
    let mut table = "\n| Metric | Type | Labels | Meaning |\n|---|---|---|---|\n".to_owned();
    for metric in ALL {
        let kind = if metric.kind == Kind::Counter {
            "counter"
        } else {
            "gauge"
        };
        table += &format!(
            "| `{}` | {kind} | {} | {} |\n",
            metric.name,
            metric.labels.join(", "),
            metric.help
        );
    }
    assert_ends_with("docs/metrics.md", &table);
}

/// What stands between backticks in the first column of the tables with this first title.
fn first_column(page: &str, title: &str) -> Vec<String> {
    let text = read(page);
    let tables = text
        .split("\n\n")
        .filter(|it| it.starts_with(&format!("| {title} |")));
    let cells = tables
        .flat_map(str::lines)
        .filter_map(|row| row.split('|').nth(1));
    (cells
        .flat_map(|cell| cell.split('`').skip(1).step_by(2))
        .map(String::from))
    .collect()
}

#[test]
fn the_configuration_page_has_every_key_and_no_other() {
    let (real, written) = (
        keys::of::<crate::config::File>(),
        first_column("docs/configuration.md", "Key"),
    );
    let written = Vec::from_iter(written.iter().map(|key| key.replace("[]", "")));
    assert!(
        real.contains(&"control.server.tmgi_pool".to_owned()),
        "{real:?}"
    );
    let ends = |path: &str, key: &str| path.ends_with(&format!(".{key}"));
    let missing = (real.iter()).filter(|path| !written.iter().any(|key| ends(path, key)));
    assert_eq!(Vec::from_iter(missing), [""; 0], "are not documented");
    let names = |path: &str, key: &str| format!("{path}.").contains(&format!(".{key}."));
    let unknown = written
        .iter()
        .filter(|key| !real.iter().any(|path| names(path, key)));
    assert_eq!(Vec::from_iter(unknown), [""; 0], "do not exist");
}

#[test]
fn every_drop_reason_and_alert_is_explained() {
    let reasons = first_column("docs/dataplane.md", "Reason");
    assert_eq!(reasons, Vec::from_iter(mbms_dataplane::drop_reasons()));
    let rules = read("packaging/monitoring/alerts.yml");
    let mut alerts = Vec::from_iter(
        rules
            .lines()
            .filter_map(|line| line.trim().strip_prefix("- alert: ")),
    );
    let mut explained = first_column("docs/troubleshooting.md", "Alert");
    alerts.sort();
    explained.sort();
    assert_eq!(explained, alerts);
}

#[test]
fn the_packages_configuration_is_valid_with_its_examples_too() {
    let text = read("packaging/mbms.toml");
    let uncommented = |line: &str| {
        let setting = line
            .strip_prefix('#')
            .filter(|rest| rest.starts_with(char::is_alphabetic));
        format!("{}\n", setting.unwrap_or(line))
    };
    for text in [text.clone(), text.lines().map(uncommented).collect()] {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, text).unwrap();
        crate::config::load(file.path()).unwrap();
    }
}
