//! What an UPDATE would do, in words for the audit log. Start at [`UpdateSummary::parts`].

use std::fmt::Write;
use std::iter::Peekable;
use std::sync::Arc;

use crate::wire::{self, Class, Message, Record, Section};

/// The most octets that the two texts of one part take in a log line, escapes included. Docker splits a line at
/// 16 KiB, and the line's other fields can have several names of 1,200 octets each.
const MAX_PART: usize = 8192;

/// An update, kept as it came. Its text can be 200 times as long, so that is made only when a line is due.
#[derive(Clone)]
pub struct UpdateSummary(Arc<[u8]>);

impl UpdateSummary {
    pub(super) fn of(update: &Message<'_>) -> Self {
        Self(update.as_bytes().into())
    }

    pub(super) fn message(&self) -> Option<Message<'_>> {
        Message::scan(&self.0).ok()
    }

    /// The update's changes, in parts that each fit a log line. There is at least one part.
    pub fn parts(&self) -> impl Iterator<Item = SummaryPart> {
        let update = self.message().into_iter();
        let records = update.flat_map(|update| update.section(Section::Authority));
        SummaryParts { changes: records.map(describe).peekable(), is_done: false }
    }
}

/// Some of an update's changes.
#[derive(Default)]
pub struct SummaryPart {
    /// The verb, name and type of each change that begins in this part, as in `add www.example.com/A`.
    pub changes: String,
    /// The same changes with TTL and data, as `nsupdate` takes them. The parts' texts, one after another,
    /// list all changes with `; ` between them. Only a change that is too long for any part is cut.
    pub records: String,
    pub is_last: bool,
}

/// One change, or what is left of it, in both forms.
struct Change {
    brief: String,
    full: String,
}

struct SummaryParts<I: Iterator> {
    changes: Peekable<I>,
    is_done: bool,
}

impl<I: Iterator<Item = Change>> Iterator for SummaryParts<I> {
    type Item = SummaryPart;

    fn next(&mut self) -> Option<SummaryPart> {
        if self.is_done {
            return None;
        }
        let mut part = SummaryPart::default();
        let mut room = MAX_PART;
        while let Some(Change { brief, full }) = self.changes.peek_mut() {
            let len = logged_len(brief) + logged_len(full) + ", ; ".len();
            if len > room && !part.records.is_empty() {
                return Some(part);
            }
            if !part.changes.is_empty() {
                part.changes.push_str(", ");
            }
            part.changes.push_str(brief);
            if len > room {
                // No character takes more than two octets in the log, and all are ASCII.
                let fitting = (room - logged_len(brief)) / 2 - ", ; ".len();
                part.records.extend(full.drain(..fitting.min(full.len() - 1)));
                brief.clear();
                return Some(part);
            }
            part.records.push_str(full);
            room -= len;
            self.changes.next();
            if self.changes.peek().is_some() {
                part.records.push_str("; ");
            }
        }
        self.is_done = true;
        Some(SummaryPart { is_last: true, ..part })
    }
}

/// The length of `text` between quotes in a log of either format, or any length over [`MAX_PART`] if it is
/// that long.
fn logged_len(text: &str) -> usize {
    text.len() + text.bytes().take(MAX_PART).filter(|octet| b"\"\\".contains(octet)).count()
}

/// Says what a record of the update section means (RFC 2136 section 2.5).
fn describe(record: Record<'_>) -> Change {
    let adds = !matches!(record.class, Class::ANY | Class::NONE);
    let verb = if adds { "add" } else { "delete" };
    let rtype = record.rtype;
    let mut full = match record.owner() {
        Ok(owner) => format!("{verb} {owner:#}"),
        Err(_) => format!("{verb} (unreadable)"),
    };
    // The brief form has a final dot only for the root.
    let undotted = full.strip_suffix('.').filter(|rest| !rest.ends_with(' '));
    let brief = format!("{}/{rtype}", undotted.unwrap_or(&full));
    let _ = if adds { write!(full, " {} {rtype}", record.ttl) } else { write!(full, " {rtype}") };
    if record.class != Class::ANY {
        wire::write_data(&record, &mut full);
    }
    Change { brief, full }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{name, seeded};
    use crate::wire::Type;

    /// The parts of an update of the zone `owner`, whose records all have that name.
    fn parts(owner: &str, records: &[(Type, Class, &[u8])]) -> Vec<SummaryPart> {
        let counts = [0, 0x2800, 1, 0, records.len() as u16, 0].map(u16::to_be_bytes);
        let mut bytes = [counts.as_flattened(), name(owner).as_wire(), &[0, 6, 0, 1]].concat();
        for (rtype, class, data) in records {
            let fixed = [0xc00c, rtype.0, class.0, 0, 60, data.len() as u16];
            bytes.extend(fixed.into_iter().flat_map(u16::to_be_bytes).chain(data.iter().copied()));
        }
        UpdateSummary::of(&Message::scan(&bytes).unwrap()).parts().collect()
    }

    fn fits_a_line(part: &SummaryPart) -> bool {
        let logged = format!("{:?}{:?}", part.changes, part.records);
        logged.len() <= MAX_PART + 4 && part.records.bytes().all(|it| matches!(it, b' '..=b'~'))
    }

    #[test]
    fn each_kind_of_change_has_its_ttl_and_data() {
        for (record, text) in [
            ((Type::A, Class::IN, &b"\xc0\0\x02\x01"[..]), "add a. 60 A 192.0.2.1"),
            ((Type::MX, Class::NONE, b"\0\x0a\x02mx\xc0\x0c"), "delete a. MX 10 mx.a."),
            ((Type::TXT, Class::ANY, b""), "delete a. TXT"),
            ((Type::ANY, Class::ANY, b""), "delete a. ANY"),
            ((Type::TXT, Class::IN, b"\x04\"; \n\0"), r#"add a. 60 TXT "\034\059 \010" """#),
            ((Type(65280), Class::IN, b"\xab"), r"add a. 60 TYPE65280 \# 1 AB"),
            ((Type::A, Class::IN, b"\x01"), r"add a. 60 A \# 1 01"),
            ((Type::PTR, Class::IN, b"\xc0\xff"), r"add a. 60 PTR \# 2 C0FF"),
            ((Type::TXT, Class::IN, b""), r"add a. 60 TXT \# 0"),
        ] {
            assert_eq!(parts("a", &[record])[0].records, text);
        }
    }

    #[test]
    fn the_root_and_an_empty_update_have_a_part() {
        assert_eq!(parts(".", &[(Type::NS, Class::ANY, b"")])[0].changes, "delete ./NS");
        assert!(matches!(&parts("a", &[])[..], [part] if part.is_last && part.changes.is_empty()));
    }

    #[test]
    fn the_parts_of_the_largest_updates_fit_a_line_and_add_up_to_the_whole() {
        let owner = vec![r"\000".repeat(62); 4].join(".");
        let long_text = [255; 256 * 200];
        let mut records = vec![(Type::PTR, Class::IN, &b"\xc0\x0c"[..]); 100];
        records.insert(50, (Type::TXT, Class::IN, &long_text));
        let parts = parts(&owner, &records);
        assert!(parts.iter().all(fits_a_line));
        assert_eq!(parts.iter().position(|part| part.is_last), Some(parts.len() - 1));

        let mut expected = vec![format!("add {owner}. 60 PTR {owner}."); 100];
        let strings = format!(" \"{}\"", r"\255".repeat(255)).repeat(200);
        expected.insert(50, format!("add {owner}. 60 TXT{strings}"));
        assert!(parts.iter().map(|it| &*it.records).collect::<String>() == expected.join("; "));
        let named = parts.iter().flat_map(|part| part.changes.split_terminator(", "));
        assert!(named.eq(records.iter().map(|(rtype, ..)| format!("add {owner}/{rtype}"))));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_data_stays_text_and_cannot_pass_for_another_change(
            records in vec((25..66_u16, vec(any::<u8>(), 0..40)), 1..60),
            text in vec(any::<u8>(), 0..5000),
        ) {
            let caa = [b"\0\x01a", &text[..]].concat();
            let records = records.iter().map(|(rtype, data)| (Type(*rtype), Class::IN, &data[..]));
            let records = records.filter(|(rtype, ..)| !rtype.is_meta());
            let records: Vec<_> = records.chain([(Type::CAA, Class::IN, &caa[..])]).collect();
            let parts = parts("a", &records);
            prop_assert!(parts.iter().all(fits_a_line));
            let separators = parts.iter().map(|part| part.records.matches(';').count());
            prop_assert_eq!(separators.sum::<usize>(), records.len() - 1);
        }
    }
}
