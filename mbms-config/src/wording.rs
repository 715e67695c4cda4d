//! Serde's messages in a user's words.

/// Below this likeness a suggestion would only confuse.
const MIN_LIKENESS: f64 = 0.7;

/// The problem, and the key that is missing if that is the problem.
pub(crate) fn reword(message: &str) -> (Option<&str>, String) {
    if let Some(rest) = message.strip_prefix("missing field `") {
        return (Some(rest.trim_end_matches('`')), "is missing".into());
    }
    for (prefix, noun) in [("unknown field `", "key"), ("unknown variant `", "value")] {
        if let Some((given, expected)) = message
            .strip_prefix(prefix)
            .and_then(|rest| rest.rsplit_once("`, expected "))
        {
            let known: Vec<&str> = expected.split('`').skip(1).step_by(2).collect();
            let hint = match nearest(given, &known) {
                Some(nearest) => format!("did you mean {nearest:?}?"),
                None => format!("the {noun}s here are {}", known.join(", ")),
            };
            return (None, format!("unknown {noun} {given:?}; {hint}"));
        }
    }
    let hint = if message.ends_with("expected a duration") {
        " with a unit, such as \"80ms\" or \"12h\""
    } else {
        ""
    };
    (None, format!("{message}{hint}"))
}

fn nearest<'a>(given: &str, known: &[&'a str]) -> Option<&'a str> {
    let given = given.to_lowercase();
    let rated = known.iter().map(|name| (likeness(&given, name), *name));
    rated
        .filter(|(likeness, _)| *likeness >= MIN_LIKENESS)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, name)| name)
}

/// Jaro-Winkler misses swapped letters in a short word, so one slip always counts as alike.
fn likeness(given: &str, name: &str) -> f64 {
    let floor = if strsim::osa_distance(given, name) == 1 {
        MIN_LIKENESS
    } else {
        0.0
    };
    strsim::jaro_winkler(given, name).max(floor)
}

/// A remark on what a web page or a word processor leaves in copied text, and nobody can see.
pub(crate) fn look_alike(line: &str) -> Option<String> {
    let setting = line.split('#').next()?;
    setting.chars().find_map(|found| {
        let meant = match found {
            '\u{2018}'..='\u{201f}' => "a plain quote",
            _ if found.is_whitespace() && !found.is_ascii() => "a plain space",
            _ => return None,
        };
        Some(format!(
            "; the line has U+{:04X} in place of {meant}",
            u32::from(found)
        ))
    })
}

#[test]
fn look_alikes_are_named_outside_comments() {
    assert!(
        look_alike("io\u{a0}= 1")
            .unwrap()
            .contains("U+00A0 in place of a plain space")
    );
    assert!(
        look_alike("io = \u{201c}xdp\u{201d}")
            .unwrap()
            .contains("U+201C")
    );
    assert_eq!(look_alike("io = 1 # it\u{2019}s"), None);
}
