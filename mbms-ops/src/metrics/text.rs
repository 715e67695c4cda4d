//! Prometheus's text format, version 0.0.4.

use super::{ALL, Kind, Report, Sample};

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The samples of all `reports`, each metric's together.
pub fn render(reports: &[Report]) -> String {
    let mut text = String::new();
    for metric in ALL {
        let samples = reports.iter().flat_map(|report| &report.samples);
        let of_metric = samples.filter(|sample| sample.name == metric.name);
        let lines: String = of_metric.map(line).collect();
        if !lines.is_empty() {
            let (name, help) = (metric.name, metric.help);
            let kind = match metric.kind {
                Kind::Counter => "counter",
                Kind::Gauge => "gauge",
            };
            text += &format!("# HELP {name} {help}.\n# TYPE {name} {kind}\n{lines}");
        }
    }
    text
}

fn line(
    Sample {
        name,
        labels,
        value,
    }: &Sample,
) -> String {
    let escape = |text: &str| (text.replace('\\', r"\\").replace('"', "\\\"")).replace('\n', r"\n");
    let pair = |(label, text): (&String, &String)| format!("{label}=\"{}\"", escape(text));
    match labels.iter().map(pair).collect::<Vec<_>>().join(",") {
        pairs if pairs.is_empty() => format!("{name} {value}\n"),
        pairs => format!("{name}{{{pairs}}} {value}\n"),
    }
}

#[test]
fn label_values_stay_text() {
    let sample = super::catalogue::BACKEND.of(&["a\"} 1\nb\\"], 1e12);
    let expected = r#"mbms_backend_info{io="a\"} 1\nb\\"} 1000000000000"#;
    assert_eq!(line(&sample).trim_end(), expected);
}
