//! Between places in the text and the paths of keys.

use std::ops::Range;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

struct Entry {
    path: String,
    /// Where its key, or its item of an array, begins.
    start: usize,
    spans: [Range<usize>; 2],
}

/// Every key and array item that can be made out, outer ones first.
fn entries(text: &str) -> Vec<Entry> {
    let mut entries = Vec::new();
    add_table(
        DeTable::parse_recoverable(text).0.get_ref(),
        "",
        &mut entries,
    );
    entries
}

fn add_table(table: &DeTable, prefix: &str, entries: &mut Vec<Entry>) {
    for (key, value) in table {
        add(
            format!("{prefix}{}", key.get_ref().escape_debug()),
            key.span(),
            value,
            entries,
        );
    }
}

fn add(path: String, key: Range<usize>, value: &Spanned<DeValue>, entries: &mut Vec<Entry>) {
    entries.push(Entry {
        path: path.clone(),
        start: key.start,
        spans: [key, value.span()],
    });
    match value.get_ref() {
        DeValue::Table(table) => add_table(table, &format!("{path}."), entries),
        DeValue::Array(items) => {
            for (index, item) in items.iter().enumerate() {
                add(format!("{path}[{index}]"), item.span(), item, entries);
            }
        }
        _ => {}
    }
}

/// The innermost key at `offset`. In broken syntax, the one that its line seems to set.
pub(crate) fn at(text: &str, offset: usize) -> Option<String> {
    let holds = |span: &Range<usize>| span.contains(&offset).then_some(span.len());
    let around = entries(text)
        .into_iter()
        .rev()
        .filter_map(|entry| Some((entry.spans.iter().filter_map(holds).min()?, entry.path)));
    let on_the_line = || {
        let start = text.get(..offset)?.rfind('\n').map_or(0, |end| end + 1);
        let (key, _) = text[start..].lines().next()?.split_once('=')?;
        Some(key.trim().escape_debug().take(100).collect())
    };
    around
        .min_by_key(|(len, _)| *len)
        .map(|(_, path)| path)
        .or_else(on_the_line)
}

/// Where `path` is, or else the nearest table around it.
pub(crate) fn find(text: &str, path: &str) -> Option<usize> {
    let encloses = |entry: &Entry| {
        path.strip_prefix(&entry.path)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
    };
    let nearest = entries(text)
        .into_iter()
        .filter(encloses)
        .max_by_key(|entry| entry.path.len());
    nearest.map(|entry| entry.start)
}
