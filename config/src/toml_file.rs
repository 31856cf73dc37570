//! Loads a TOML file into a type. A fault names the file, the line, the key and the nearest valid key.
//!
//! Types should say `#[serde(deny_unknown_fields)]` and avoid `#[serde(flatten)]`, which loses positions.

use std::path::Path;

use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

use crate::FileError;
use crate::text::Text;

/// Reads `path` as a `T`.
pub fn load<T: DeserializeOwned>(path: &Path) -> Result<T, FileError> {
    parse(&Text::read(path)?)
}

/// Parses `text` as a `T`.
pub fn parse<T: DeserializeOwned>(text: &Text) -> Result<T, FileError> {
    let source = text.as_str()?;
    toml::from_str(source).map_err(|error| {
        let at = error.span().map_or(0, |span| span.start);
        let around = keys(source).into_iter().filter(|(_, span)| span.contains(&at));
        let key = around.min_by_key(|(_, span)| span.len());
        let cause = look_alike(source, at).unwrap_or_else(|| explain(error.message()));
        text.error_at(at, key.map_or(cause.clone(), |(key, _)| format!("{key}: {cause}")))
    })
}

/// An error at `key`, such as `jobs.www.paths`, for a fault that shows only after parsing. A key that is
/// absent is placed at its table.
pub(crate) fn error_at_key(text: &Text, key: &str, cause: &str) -> FileError {
    let keys = keys(text.as_str().unwrap_or_default());
    let start = |key: &str| keys.iter().find(|(name, _)| name == key).map(|(_, span)| span.start);
    let at = start(key).or_else(|| start(key.rsplit_once('.')?.0));
    text.error_at(at.unwrap_or(0), format!("{key}: {cause}"))
}

type Keys = Vec<(String, std::ops::Range<usize>)>;

/// Each dotted key with the text of its name and of its value, outer keys first.
fn keys(source: &str) -> Keys {
    fn visit(value: &DeValue<'_>, prefix: &str, out: &mut Keys) {
        match value {
            DeValue::Table(table) => {
                for (key, value) in table {
                    let name = format!("{prefix}{}", key.get_ref());
                    out.extend([(name.clone(), key.span()), (name.clone(), value.span())]);
                    visit(value.get_ref(), &format!("{name}."), out);
                }
            }
            DeValue::Array(array) => array.iter().for_each(|item| visit(item.get_ref(), prefix, out)),
            _ => {}
        }
    }
    let mut out = Vec::new();
    visit(&DeValue::Table(DeTable::parse_recoverable(source).0.into_inner()), "", &mut out);
    out
}

/// Word processors and web pages put these in place of spaces and quotes, where they are hard to see.
fn look_alike(source: &str, at: usize) -> Option<String> {
    let start = source.get(..at)?.rfind('\n').map_or(0, |newline| newline + 1);
    let line = source[start..].lines().next().filter(|_| DeTable::parse(source).is_err())?;
    let (what, plain) = line.chars().find_map(|c| match c {
        '\u{a0}' => Some(("a no-break space", "space")),
        '\u{2018}'..='\u{201e}' => Some(("a curly quote", "quote")),
        _ => None,
    })?;
    Some(format!("the line is not valid TOML, and holds {what}; type a plain {plain}"))
}

fn explain(message: &str) -> String {
    if let Some((unknown, valid)) = message.strip_prefix("unknown field `").and_then(|m| m.split_once("`, "))
    {
        return match nearest(unknown, valid.split('`').skip(1).step_by(2)) {
            Some(key) => format!("unknown key; the nearest valid key is `{key}`"),
            None => "unknown key".into(),
        };
    }
    // Serde quotes a value of the wrong type, and that value may be a secret.
    match message.strip_prefix("invalid type: ").and_then(|m| m.rsplit_once(", expected ")) {
        Some((_, "a sequence")) => "expected a list in square brackets".into(),
        Some((_, "a boolean")) => "expected true or false, without quotes".into(),
        Some((_, "u32" | "u64" | "usize")) => "expected a whole number, without quotes".into(),
        Some((_, expected)) if expected.starts_with("struct ") => "expected a table".into(),
        Some((_, expected)) => format!("expected {expected}"),
        None => message.into(),
    }
}

/// The candidate that `typed` most likely meant.
pub fn nearest<'a>(typed: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.to_lowercase();
    let likeness = |candidate: &&str| strsim::jaro_winkler(&typed, candidate);
    candidates.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::units::{Size, Time};

    #[derive(Debug, Default, serde::Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Sample {
        exclude: Vec<String>,
        limit: Option<Size>,
        time: Option<Time>,
        jobs: BTreeMap<String, Sample>,
    }

    fn sample(source: &str) -> Result<Sample, String> {
        parse(&Text::decode(Path::new("c.toml"), source.as_bytes()).unwrap()).map_err(|e| e.to_string())
    }

    #[test]
    fn faults_name_the_file_line_and_key() {
        for (source, expected) in [
            (
                "[jobs.www]\n\nexlude = []",
                "line 3: jobs.www.exlude: unknown key; the nearest valid key is `exclude`",
            ),
            ("[job.www]\nlimit = 1", "line 1: job: unknown key; the nearest valid key is `jobs`"),
            ("jobs = { a = { limit = '5X' } }", "line 1: jobs.a.limit: \"5X\" is not a size"),
            ("\nexclude = 'hunter2'", "line 2: exclude: expected a list"),
            ("exclude = [\n'a',\n3]", "line 3: exclude: expected a string"),
            (
                "limit = \u{201c}1\u{201d}",
                "line 1: limit: the line is not valid TOML, and holds a curly quote",
            ),
            ("limit = 1\nlimit = 2", "line 2: duplicate key"),
            ("\nlimit = \"hunter2", "line 2: "),
        ] {
            let error = sample(source).unwrap_err();
            assert!(
                error.starts_with(&format!("c.toml, {expected}")) && !error.contains("hunter"),
                "{error}"
            );
        }
    }

    #[test]
    fn units_may_be_bare_toml_values() {
        let sample = sample("limit = 1_024\ntime = 2026-03-01T14:00:00Z").unwrap();
        assert_eq!(sample.limit, Some(Size(1024)));
        assert_eq!(sample.time.unwrap().0.to_string(), "2026-03-01T14:00:00Z");
    }
}
