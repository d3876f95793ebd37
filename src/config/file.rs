//! The settings file as values, and the line of each. Start at [`SettingsFile::read`].
//!
//! Parsed TOML takes about twenty times the room of its text, and a file can have tens of thousands
//! of grants. So the `[[grant]]` tables are kept as text, and are parsed one at a time.

use std::cell::OnceCell;
use std::ops::Range;
use std::path::{Path, PathBuf};

use figment::value::{Dict, Tag, Value};
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use toml_parser::lexer::TokenKind;
use zeroize::Zeroizing;

use crate::text::{self, Diagnostics, Place};

/// The size limit of the settings file. Ten thousand grants take about 2 MB.
const MAX_FILE: u64 = 16 << 20;

pub(super) const GRANT: &str = "grant";
const GRANT_HEADER: &str = "[[grant]]";

/// One step of the path from the top of the settings to a value.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum PathSegment {
    Key(String),
    Index(usize),
}

type ValueOffsets = foldhash::HashMap<Vec<PathSegment>, usize>;

/// The text of a settings file that is valid TOML.
pub(super) struct SettingsFile {
    pub(super) path: PathBuf,
    text: Zeroizing<String>,
    line_ends: Vec<u32>,
    /// The grants that are kept as text, each from its header to the next header.
    grants: Vec<Range<usize>>,
    /// Where each of the other values begins. This is only built when a message needs it.
    offsets: OnceCell<ValueOffsets>,
}

impl SettingsFile {
    /// Returns the file and its values, in which an empty list stands for [`Self::grants`].
    pub(super) fn read(path: &Path, diagnostics: &mut Diagnostics) -> Option<(Self, Dict)> {
        diagnostics.files.add(path);
        let whole = Place::File(path.into());
        let text =
            text::read(path, MAX_FILE).map_err(|error| diagnostics.error(&whole, error)).ok()?;
        let mut file = Self {
            path: path.into(),
            line_ends: text.match_indices('\n').map(|(offset, _)| offset as u32).collect(),
            grants: grant_tables(&text),
            text,
            offsets: OnceCell::new(),
        };
        if let Some(values) = file.values_beside_grants() {
            return Some((file, values));
        }
        file.grants.clear();
        match parse(&file.text) {
            Ok(values) => Some((file, values)),
            // The error's own rendering quotes the line, which could hold a password.
            Err(error) => {
                let place = error.span().map_or(whole, |span| file.line_at(span.start));
                diagnostics.error(&place, format_args!("not valid TOML: {}", error.message()));
                None
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.text.trim().is_empty()
    }

    /// The values of each grant that is kept as text.
    pub(super) fn grants(&self) -> impl Iterator<Item = Value> {
        let values = |table| parse(self.body(table)).unwrap_or_default();
        self.grants.iter().map(move |table| Value::Dict(Tag::Default, values(table)))
    }

    /// The line of the value at `path`, if the file has one there.
    pub(super) fn line_of(&self, path: &[PathSegment]) -> Option<Place> {
        let offset = match path {
            [PathSegment::Key(key), below @ ..] if key == GRANT && !self.grants.is_empty() => {
                self.offset_in_grants(below)?
            }
            _ => *self.offsets.get_or_init(|| value_offsets(&self.without_grants())).get(path)?,
        };
        Some(self.line_at(offset))
    }

    fn offset_in_grants(&self, path: &[PathSegment]) -> Option<usize> {
        let [PathSegment::Index(index), below @ ..] = path else {
            return Some(self.grants.first()?.start);
        };
        let table = self.grants.get(*index)?;
        match below {
            [] => Some(table.start),
            _ => Some(
                table.start + GRANT_HEADER.len() + value_offsets(self.body(table)).get(below)?,
            ),
        }
    }

    /// The values outside the grants. There are none if the file has to be parsed as a whole,
    /// because it has no grants, has an error, or also writes grants in some other way.
    fn values_beside_grants(&self) -> Option<Dict> {
        let is_valid = |table| DeTable::parse(self.body(table)).is_ok();
        if self.grants.is_empty() || !self.grants.iter().all(is_valid) {
            return None;
        }
        let mut values = parse(&self.without_grants()).ok()?;
        values
            .insert(GRANT.into(), Value::Array(Tag::Default, Vec::new()))
            .is_none()
            .then_some(values)
    }

    fn body(&self, table: &Range<usize>) -> &str {
        &self.text[table.start + GRANT_HEADER.len()..table.end]
    }

    /// The text with spaces in place of the grants, so that all else keeps its offset.
    fn without_grants(&self) -> Zeroizing<String> {
        let mut text = self.text.clone();
        for table in &self.grants {
            text.replace_range(table.clone(), &" ".repeat(table.len()));
        }
        text
    }

    fn line_at(&self, offset: usize) -> Place {
        let line = 1 + self.line_ends.partition_point(|&end| (end as usize) < offset);
        Place::Line(self.path.clone(), line)
    }
}

/// Finds each table that a line of just `[[grant]]` begins.
fn grant_tables(toml: &str) -> Vec<Range<usize>> {
    let (mut tables, mut begun) = (Vec::new(), None);
    let (mut depth, mut is_line_start) = (0, true);
    for token in toml_parser::Source::new(toml).lex() {
        let (kind, offset) = (token.kind(), token.span().start());
        if kind == TokenKind::LeftSquareBracket && depth == 0 && is_line_start {
            tables.extend(begun.map(|start| start..offset));
            let header = toml[offset..].split(['\n', '#']).next().unwrap_or_default();
            begun = (header.trim_ascii_end() == GRANT_HEADER).then_some(offset);
        }
        match kind {
            TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => depth += 1,
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => depth -= 1,
            _ => {}
        }
        is_line_start =
            kind == TokenKind::Newline || is_line_start && kind == TokenKind::Whitespace;
    }
    tables.extend(begun.map(|start| start..toml.len()));
    tables
}

fn parse(toml: &str) -> Result<Dict, toml::de::Error> {
    DeTable::parse(toml).map(|table| to_dict(table.into_inner()))
}

/// The offset in `toml` at which each value begins, by its path.
fn value_offsets(toml: &str) -> ValueOffsets {
    let mut offsets = ValueOffsets::default();
    let root = DeTable::parse(toml).map(|table| (Vec::new(), DeValue::Table(table.into_inner())));
    let mut unvisited = Vec::from_iter(root);
    while let Some((path, value)) = unvisited.pop() {
        let mut visit = |segment, child: Spanned<_>| {
            let path = [&path[..], &[segment]].concat();
            offsets.insert(path.clone(), child.span().start);
            unvisited.push((path, child.into_inner()));
        };
        match value {
            DeValue::Table(table) => {
                table.into_iter().for_each(|(key, child)| {
                    visit(PathSegment::Key(key.into_inner().into()), child)
                });
            }
            DeValue::Array(items) => {
                (0..).zip(items).for_each(|(index, child)| visit(PathSegment::Index(index), child));
            }
            _ => {}
        }
    }
    offsets
}

fn to_dict(table: DeTable<'_>) -> Dict {
    let entries = table.into_iter();
    entries.map(|(key, value)| (key.into_inner().into(), to_value(value.into_inner()))).collect()
}

pub(super) fn to_value(value: DeValue<'_>) -> Value {
    match value {
        DeValue::String(text) => text.into_owned().into(),
        DeValue::Integer(number) => number.to_string().into(),
        DeValue::Float(number) => number.to_string().into(),
        DeValue::Boolean(truth) => truth.to_string().into(),
        DeValue::Datetime(time) => time.to_string().into(),
        DeValue::Array(items) => Value::Array(
            Tag::Default,
            items.into_iter().map(|item| to_value(item.into_inner())).collect(),
        ),
        DeValue::Table(table) => Value::Dict(Tag::Default, to_dict(table)),
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;
    use crate::testing::seeded;

    #[rustfmt::skip]
    const LINES: &[&str] = &[
        "[[grant]]", "[[grant]]", "[[grant]]", "  [[grant]] # a", "[[ grant ]]", "[['grant']]",
        "[grant.x]", "[[grant]] a = 1", "[log]", "[[egress]]", "grant = []", "a = 1", "b.c = 'é'",
        "d = [\n[['grant']],\n]", "e = \"\"\"\n[[grant]]\n\"\"\"", "f = {\ng = 1 }", "h = [", "]", "",
    ];

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, ..seeded() })]

        #[test]
        fn a_file_reads_the_same_in_parts_as_whole(lines in vec(select(LINES), 0..7)) {
            let (text, folder) = (lines.join("\n"), tempfile::tempdir().unwrap());
            let path = folder.path().join("settings");
            std::fs::write(&path, &text).unwrap();
            let read = SettingsFile::read(&path, &mut Diagnostics::default());
            prop_assert_eq!(read.is_some(), parse(&text).is_ok());
            let Some((file, mut values)) = read else { return Ok(()) };
            if let Some(Value::Array(_, grants)) = values.get_mut(GRANT) {
                grants.extend(file.grants());
            }
            prop_assert_eq!(values, parse(&text).unwrap());
            for (path, offset) in value_offsets(&text) {
                prop_assert_eq!(file.line_of(&path), Some(file.line_at(offset)));
            }
        }
    }
}
