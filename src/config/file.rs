//! The settings file as values, and the line of each. Start at [`SettingsFile::read`].
//!
//! Parsed TOML takes about twenty times the room of its text, and a file can have tens of thousands
//! of grants. So the `[[grant]]` tables are kept as text, and are parsed one at a time. No piece
//! that is parsed may be over the limits in [`check_size`].

use std::cell::{OnceCell, RefCell};
use std::ops::Range;
use std::path::{Path, PathBuf};

use figment::value::{Dict, Tag, Value};
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use toml_parser::lexer::TokenKind;
use zeroize::Zeroizing;

use crate::util::text::{self, Diagnostics, Place};

/// The size limit of the settings file. Ten thousand grants take about 2 MB.
const MAX_FILE: u64 = 16 << 20;

/// The limits for one piece of TOML. Once parsed, a token takes up to some 200 octets, and a table
/// some 3,000.
const MAX_TOKENS: usize = 2_000_000;
const MAX_TABLES: usize = 100_000;

/// How deeply brackets may nest, and how many dots a key may have. The parser allows 80 of each, and
/// the 6,400 levels that those make together overflow the stack.
const MAX_DEPTH: usize = 8;

pub(super) const GRANT: &str = "grant";
const GRANT_HEADER: &str = "[[grant]]";

/// One step of the path from the top of the settings to a value.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum PathSegment {
    Key(String),
    Index(usize),
}

/// What is wrong with a piece of TOML, and at which offset if that is known.
#[derive(Debug)]
struct TomlError {
    offset: Option<usize>,
    what: String,
}

/// The text of a settings file that is valid TOML.
pub(super) struct SettingsFile {
    pub(super) path: PathBuf,
    text: Zeroizing<String>,
    line_ends: Vec<u32>,
    /// The grants that are kept as text, each from its header to the next header.
    grants: Vec<Range<usize>>,
    /// Where each of the other values begins. This is only built when a message needs it.
    offsets: OnceCell<ValueOffsets>,
    /// The index of the grant that the latest message was about, and where its values begin.
    grant_offsets: RefCell<Option<(usize, ValueOffsets)>>,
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
            grant_offsets: RefCell::new(None),
        };
        let values = file.values_beside_grants().or_else(|error| {
            // The file may also write grants in some other way, which only its whole text shows.
            file.grants.clear();
            check_size(&file.text).map_err(|too_large| error.unwrap_or(too_large))?;
            parse(&file.text)
        });
        match values {
            Ok(values) => Some((file, values)),
            Err(TomlError { offset, what }) => {
                diagnostics.error(&offset.map_or(whole, |offset| file.line_at(offset)), what);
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
            _ => self.offsets.get_or_init(|| ValueOffsets::of(&self.without_grants())).get(path)?,
        };
        Some(self.line_at(offset))
    }

    fn offset_in_grants(&self, path: &[PathSegment]) -> Option<usize> {
        let [PathSegment::Index(index), below @ ..] = path else {
            return Some(self.grants.first()?.start);
        };
        let table = self.grants.get(*index)?;
        if below.is_empty() {
            return Some(table.start);
        }
        let mut latest = self.grant_offsets.borrow_mut();
        latest.take_if(|(latest, _)| latest != index);
        let (_, offsets) =
            latest.get_or_insert_with(|| (*index, ValueOffsets::of(self.body(table))));
        Some(table.start + GRANT_HEADER.len() + offsets.get(below)?)
    }

    /// The values outside the grants. The error is `None` if
    /// there are no grants to set apart, or if the file also writes grants in some other way.
    fn values_beside_grants(&self) -> Result<Dict, Option<TomlError>> {
        if self.grants.is_empty() {
            return Err(None);
        }
        for table in &self.grants {
            parse_tables(self.body(table)).map_err(|error| TomlError {
                offset: Some(table.start + GRANT_HEADER.len() + error.offset.unwrap_or(0)),
                ..error
            })?;
        }
        let mut values = parse(&self.without_grants())?;
        match values.insert(GRANT.into(), Value::Array(Tag::Default, Vec::new())) {
            None => Ok(values),
            Some(_) => Err(None),
        }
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
    let mut tables = Vec::new();
    let mut begun = None;
    let mut depth = 0;
    let mut is_line_start = true;
    for token in toml_parser::Source::new(toml).lex() {
        let kind = token.kind();
        let offset = token.span().start();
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

/// Refuses TOML that would take too much memory to parse. The lexer itself takes none.
fn check_size(toml: &str) -> Result<(), TomlError> {
    let mut tokens = 0;
    let mut tables = 0;
    let mut is_line_start = true;
    for token in toml_parser::Source::new(toml).lex() {
        let kind = token.kind();
        let span = token.span();
        // A string with commas can stand for a list.
        tokens += 1 + toml.get(span.start()..span.end()).map_or(0, |text| match kind {
            TokenKind::Comma | TokenKind::Comment => 0,
            _ => text.matches(',').count(),
        });
        tables += usize::from(match kind {
            TokenKind::LeftCurlyBracket | TokenKind::Dot => true,
            TokenKind::LeftSquareBracket => is_line_start,
            _ => false,
        });
        if tokens > MAX_TOKENS || tables > MAX_TABLES {
            let what = format!(
                "there are over {MAX_TOKENS} tokens or {MAX_TABLES} tables, in one grant or outside \
                 the grants; begin each grant with a line of just {GRANT_HEADER}"
            );
            return Err(TomlError { offset: Some(span.start()), what });
        }
        is_line_start =
            kind == TokenKind::Newline || is_line_start && kind == TokenKind::Whitespace;
    }
    Ok(())
}

/// Refuses TOML that nests too deeply.
fn check_depth(toml: &str) -> Result<(), TomlError> {
    let mut brackets = 0_usize;
    let mut dots = 0;
    for token in toml_parser::Source::new(toml).lex() {
        match token.kind() {
            TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => brackets += 1,
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => {
                brackets = brackets.saturating_sub(1)
            }
            TokenKind::Dot => dots += 1,
            TokenKind::Equals | TokenKind::Comma | TokenKind::Newline => dots = 0,
            _ => {}
        }
        if brackets.max(dots) > MAX_DEPTH {
            let what = format!("brackets or dots nest over {MAX_DEPTH} deep");
            return Err(TomlError { offset: Some(token.span().start()), what });
        }
    }
    Ok(())
}

/// The values of `text`, if it is a TOML array.
pub(super) fn parse_array(text: &str) -> Option<Value> {
    check_depth(text).ok()?;
    DeValue::parse(text).map(Spanned::into_inner).ok().filter(DeValue::is_array).map(to_value)
}

fn parse_tables(toml: &str) -> Result<DeTable<'_>, TomlError> {
    check_size(toml)?;
    check_depth(toml)?;
    // The error's own rendering quotes the line, which could hold a password.
    DeTable::parse(toml).map(Spanned::into_inner).map_err(|error| TomlError {
        offset: error.span().map(|span| span.start),
        what: format!("not valid TOML: {}", error.message()),
    })
}

fn parse(toml: &str) -> Result<Dict, TomlError> {
    parse_tables(toml).map(to_dict)
}

/// Where each value of a piece of TOML begins.
///
/// The values are numbered from one, and zero stands for the top. The map leads from a value's
/// number and a step to the number and the offset of the value there.
#[derive(Default)]
struct ValueOffsets(foldhash::HashMap<(u32, PathSegment), (u32, u32)>);

impl ValueOffsets {
    fn of(toml: &str) -> Self {
        let mut offsets = Self::default();
        if let Ok(top) = DeTable::parse(toml) {
            offsets.add_children(0, DeValue::Table(top.into_inner()));
        }
        offsets
    }

    fn add_children(&mut self, parent: u32, value: DeValue<'_>) {
        let mut add = |segment, child: Spanned<DeValue<'_>>| {
            let number = self.0.len() as u32 + 1;
            self.0.insert((parent, segment), (number, child.span().start as u32));
            self.add_children(number, child.into_inner());
        };
        match value {
            DeValue::Table(table) => {
                for (key, child) in table {
                    add(PathSegment::Key(key.into_inner().into()), child);
                }
            }
            DeValue::Array(items) => {
                (0..).zip(items).for_each(|(index, child)| add(PathSegment::Index(index), child));
            }
            _ => {}
        }
    }

    fn get(&self, path: &[PathSegment]) -> Option<usize> {
        let mut found = None;
        for segment in path {
            let parent = found.map_or(0, |(number, _)| number);
            found = Some(*self.0.get(&(parent, segment.clone()))?);
        }
        found.map(|(_, offset)| offset as usize)
    }
}

fn to_dict(table: DeTable<'_>) -> Dict {
    let entries = table.into_iter();
    entries.map(|(key, value)| (key.into_inner().into(), to_value(value.into_inner()))).collect()
}

fn to_value(value: DeValue<'_>) -> Value {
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

    #[test]
    fn toml_that_would_take_too_much_stack_or_memory_is_refused() {
        let nested = |depth| {
            let level = format!("{}a = {{", "a.".repeat(depth));
            format!("{}b = 1{}", level.repeat(depth), "}".repeat(depth))
        };
        assert!(parse(&nested(MAX_DEPTH)).is_ok());
        for (text, expected) in [
            (nested(78), "brackets or dots nest over 8 deep"),
            (format!("a = [{}]", "{},".repeat(MAX_TABLES + 1)), "100000 tables"),
            (format!("a = '{}'", ",".repeat(MAX_TOKENS)), "2000000 tokens"),
        ] {
            assert!(parse(&text).unwrap_err().what.contains(expected), "{expected}");
        }
    }

    proptest! {
            #![proptest_config(ProptestConfig { cases: 2000, ..seeded() })]

            #[test]
            fn a_file_reads_the_same_in_parts_as_whole(lines in vec(select(LINES), 0..7)) {
                let text = lines.join("\n");
    let folder = tempfile::tempdir().unwrap();
                let path = folder.path().join("settings");
                std::fs::write(&path, &text).unwrap();
                let read = SettingsFile::read(&path, &mut Diagnostics::default());
                prop_assert_eq!(read.is_some(), parse(&text).is_ok());
                let Some((file, mut values)) = read else { return Ok(()) };
                if let Some(Value::Array(_, grants)) = values.get_mut(GRANT) {
                    grants.extend(file.grants());
                }
                prop_assert_eq!(values, parse(&text).unwrap());
                let whole = ValueOffsets::of(&text);
                let mut paths = vec![(0, Vec::new())];
                while let Some((number, path)) = paths.pop() {
                    for ((_, step), &(child, offset)) in whole.0.iter().filter(|it| it.0.0 == number) {
                        let path = [&path[..], std::slice::from_ref(step)].concat();
                        prop_assert_eq!(file.line_of(&path), Some(file.line_at(offset as usize)));
                        paths.push((child, path));
                    }
                }
            }
        }
}
