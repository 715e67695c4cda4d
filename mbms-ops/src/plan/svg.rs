//! The trade-off as a picture: talk groups against the late listener's wait.

use super::{Answer, Fit};

const WIDTH: f64 = 760.0;
const HEIGHT: f64 = 440.0;
const LEFT: f64 = 64.0;
const RIGHT: f64 = WIDTH - 36.0;
const TOP: f64 = 84.0;
const BOTTOM: f64 = HEIGHT - 60.0;
/// The room that a point's label needs.
const LABEL_WIDTH: f64 = 46.0;
const WITH: &str = "#0b62a4";
const WITHOUT: &str = "#b4451f";

/// An axis from zero, with round steps.
struct Axis {
    step: f64,
    steps: u32,
    from: f64,
    to: f64,
}

impl Axis {
    fn new(highest: f64, from: f64, to: f64) -> Self {
        let least_step = (highest / 7.0).max(1.0);
        let decade = 10f64.powf(least_step.log10().floor());
        let factor = [1.0, 2.0, 5.0]
            .into_iter()
            .find(|factor| factor * decade >= least_step);
        let step = decade * factor.unwrap_or(10.0);
        let steps = (highest / step) as u32 + 1;
        Self {
            step,
            steps,
            from,
            to,
        }
    }

    fn place(&self, value: f64) -> f64 {
        self.from + (self.to - self.from) * value / (self.step * f64::from(self.steps))
    }

    fn ticks(&self) -> impl Iterator<Item = (f64, f64)> {
        let values = (0..=self.steps).map(|index| self.step * f64::from(index));
        values.map(|value| (value, self.place(value)))
    }
}

fn text(x: f64, y: f64, style: &str, words: impl ToString) -> String {
    let words = words.to_string().replace('&', "&amp;").replace('<', "&lt;");
    format!(r#"<text x="{x:.1}" y="{y:.1}" {style}>{words}</text>"#)
}

fn rule(y: f64, style: &str) -> String {
    format!(r#"<path d="M{LEFT} {y:.1}H{RIGHT}" {style}/>"#)
}

/// An SVG document. `caption` says what was asked.
pub fn draw(answer: &Answer, caption: &str) -> String {
    let fits = || answer.with_rohc.iter().chain([&answer.without_rohc]);
    let longest = fits().map(|fit| fit.longest_wait_ms).max().unwrap_or(0);
    let most = fits().map(|fit| fit.groups).max().unwrap_or(0);
    let across = Axis::new(longest.max(50) as f64, LEFT, RIGHT);
    let up = Axis::new(most as f64 * 1.08, BOTTOM, TOP);

    let title = "Talk groups on one bearer, against a late listener's wait";
    let mut parts = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}" height="{HEIGHT}" font-family="sans-serif" font-size="12">"#
        ),
        format!("<title>{title}</title>"),
        r#"<rect width="100%" height="100%" fill="white"/>"#.into(),
        text(LEFT, 28.0, r#"font-size="17" font-weight="bold""#, title),
        text(LEFT, 48.0, "", caption),
        text(
            LEFT,
            68.0,
            &format!(r#"fill="{WITH}""#),
            "With ROHC: each point shows its groups above, and its full-header period below",
        ),
    ];
    parts.extend(grid(&across, &up));
    let baseline = answer.without_rohc.groups;
    let y = up.place(baseline as f64);
    parts.push(rule(
        y,
        &format!(r#"stroke="{WITHOUT}" stroke-width="2" stroke-dasharray="6 4""#),
    ));
    let style = format!(r#"fill="{WITHOUT}" text-anchor="end""#);
    let below = if y + 20.0 < BOTTOM { 16.0 } else { -6.0 };
    parts.push(text(
        RIGHT,
        y + below,
        &style,
        format!("Without ROHC: {baseline}, and no wait"),
    ));
    parts.extend(curve(&answer.with_rohc, &across, &up));
    parts.join("\n") + "\n</svg>\n"
}

fn grid(across: &Axis, up: &Axis) -> Vec<String> {
    const CENTRED: &str = r#"text-anchor="middle""#;
    let mut parts = Vec::new();
    for (groups, y) in up.ticks() {
        parts.push(rule(y, r##"stroke="#ddd""##));
        parts.push(text(LEFT - 22.0, y + 4.0, r#"text-anchor="end""#, groups));
    }
    parts.extend((across.ticks()).map(|(wait, x)| text(x, BOTTOM + 18.0, CENTRED, wait)));
    let turned = format!(r#"{CENTRED} transform="rotate(-90)""#);
    parts.push(text(-(TOP + BOTTOM) / 2.0, 14.0, &turned, "Talk groups"));
    let words = "A late listener's longest wait for a full header, in ms";
    parts.push(text((LEFT + RIGHT) / 2.0, BOTTOM + 42.0, CENTRED, words));
    parts
}

fn curve(fits: &[Fit], across: &Axis, up: &Axis) -> Vec<String> {
    let place = |fit: &Fit| {
        (
            across.place(fit.longest_wait_ms as f64),
            up.place(fit.groups as f64),
        )
    };
    let points: Vec<_> = (fits
        .iter()
        .map(place)
        .map(|(x, y)| format!("{x:.1},{y:.1}")))
    .collect();
    let points = points.join(" ");
    let mut parts = vec![format!(
        r#"<polyline points="{points}" fill="none" stroke="{WITH}" stroke-width="2"/>"#
    )];
    let style = format!(r#"fill="{WITH}" text-anchor="middle""#);
    let mut labelled = (f64::MIN, f64::MIN);
    for fit in fits {
        let (x, y) = place(fit);
        parts.push(format!(
            r#"<circle cx="{x:.1}" cy="{y:.1}" r="4" fill="{WITH}"/>"#
        ));
        if x - labelled.0 >= LABEL_WIDTH || (y - labelled.1).abs() >= 14.0 {
            labelled = (x, y);
            let period = fit.full_header_period_ms.unwrap_or(0);
            parts.push(text(
                x,
                y - 10.0,
                &format!(r#"{style} font-weight="bold""#),
                fit.groups,
            ));
            parts.push(text(
                x,
                y + 20.0,
                &format!(r#"{style} font-size="10""#),
                format!("{period} ms"),
            ));
        }
    }
    parts
}
