//! Draws each rate beside its baseline, and the time of each stage, as SVG.

use super::words::{number, quantity};
use super::{Medium, Row, Unit};

const WIDTH: f64 = 860.0;
const LEFT: f64 = 290.0;
const LONGEST_BAR: f64 = 300.0;
const LINE: f64 = 17.0;
const OURS: &str = "#1f6feb";
const BASELINE: &str = "#afb8c1";

#[derive(Default)]
struct Chart {
    body: String,
    y: f64,
}

impl Chart {
    fn text(&mut self, x: f64, attributes: &str, text: &str) {
        let text = text.replace('&', "&amp;").replace('<', "&lt;");
        let y = self.y;
        self.body += &format!("<text x=\"{x:.0}\" y=\"{y}\"{attributes}>{text}</text>\n");
    }

    fn heading(&mut self, title: &str) {
        self.y += 1.5 * LINE;
        self.text(12.0, " font-weight=\"bold\"", title);
        self.y += 0.5 * LINE;
    }

    fn bar(&mut self, name: &str, share: f64, colour: &str, label: &str) {
        self.y += LINE;
        let (top, width) = (self.y - 11.0, LONGEST_BAR * share.max(0.0));
        self.text(LEFT - 8.0, " text-anchor=\"end\"", name);
        self.body += &format!(
            "<rect x=\"{LEFT}\" y=\"{top}\" width=\"{width:.1}\" height=\"14\" fill=\"{colour}\"/>\n"
        );
        self.text(LEFT + width + 6.0, "", label);
    }

    fn rates(&mut self, title: &str, rows: &[&Row]) {
        let medians = |row: &Row| Some((row.value?.median, row.baseline_value?.median));
        let measured = rows.iter().filter_map(|row| Some((row, medians(row)?)));
        for (place, (row, (ours, base))) in measured.enumerate() {
            if place == 0 {
                self.heading(title);
            }
            let ratio = row
                .ratio
                .map(|ratio| format!(" ({}×)", number(ratio.median)));
            let label = quantity(ours, row.unit) + &ratio.unwrap_or_default();
            self.bar(&row.what, ours / ours.max(base), OURS, &label);
            let name = row.baseline.unwrap_or_default();
            let label = format!("{}: {name}", quantity(base, row.unit));
            self.bar("", base / ours.max(base), BASELINE, &label);
            self.y += 0.5 * LINE;
        }
    }

    fn stages(&mut self, rows: &[Row]) {
        let stage = |row: &'_ Row| Some((row.what.strip_prefix("Stage: ")?.to_owned(), row.value?));
        let stages: Vec<_> = rows.iter().filter_map(stage).collect();
        let Some(longest) = stages.iter().map(|stage| stage.1.median).reduce(f64::max) else {
            return;
        };
        self.heading("In memory: time for each packet, by stage");
        for (name, time) in stages {
            let label = quantity(time.median, Unit::Nanoseconds);
            self.bar(&name, time.median / longest, OURS, &label);
        }
    }
}

pub(super) fn draw(rows: &[Row]) -> String {
    let mut chart = Chart::default();
    for (medium, title) in [
        (
            Medium::Memory,
            "In memory: packets a second (each pair has its own scale)",
        ),
        (
            Medium::Wire,
            "On the wire: packets a second (each pair has its own scale)",
        ),
    ] {
        let is_rate = |row: &&Row| row.medium == medium && row.unit == Unit::PacketsPerSecond;
        chart.rates(title, &Vec::from_iter(rows.iter().filter(is_rate)));
    }
    chart.stages(rows);
    let (height, body) = (chart.y + LINE, chart.body);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {height}\" width=\"{WIDTH}\" \
         font-family=\"sans-serif\" font-size=\"12\" fill=\"#1f2328\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{body}</svg>\n"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bars_are_to_scale_and_a_row_without_a_figure_has_none() {
        let row = Row::new("", "a < b", Medium::Memory, Unit::PacketsPerSecond).beside("base", "");
        let svg = draw(&[row.clone().compared(&[1e6], &[4e6]), row.not_measured("")]);
        assert_eq!(svg.matches("height=\"14\"").count(), 2);
        for part in [
            "width=\"75.0\"",
            "width=\"300.0\"",
            "a &lt; b",
            "1 Mpps (0.25×)",
        ] {
            assert!(svg.contains(part), "{part} in {svg}");
        }
    }
}
