//! Rewrites an update so that it can do no more than its grants allow.
//!
//! Start at [`NarrowedUpdate::next_question`] and [`NarrowedUpdate::write`]. The answers to the
//! questions only choose among safe updates: a wrong answer makes a prerequisite fail, or leaves a
//! record undeleted.

use super::failure::Failure;
use crate::policy::{Denial, Narrowing};
use crate::wire::{
    Class, Frames, Header, MAX_MESSAGE, Message, MessageBuilder, Name, Question, Rcode, Record,
    Section, Type,
};

/// An update that is to be narrowed, and what the server has said about the names in it.
pub(super) struct NarrowedUpdate {
    narrowing: Box<Narrowing>,
    original: Box<[u8]>,
    /// The class of the zone.
    class: Class,
    has_own_prerequisites: bool,
    /// Whether one of those gives the data of a set. The server checks such ones last.
    has_own_value_prerequisites: bool,
    /// The answer to each look-up so far, in the order of the look-ups.
    answers: Vec<LookUpAnswer>,
}

/// What the server has said in answer to one look-up.
enum LookUpAnswer {
    /// The types at a name that is to be deleted.
    Types(Vec<Type>),
    /// The data of a guarded set whose targets are all granted. It is empty if there is no set.
    Granted(Vec<Vec<u8>>),
    /// A guarded set has a target that is not granted, unless the answer came from a wildcard.
    Foreign,
}

impl NarrowedUpdate {
    pub(super) fn new(narrowing: Box<Narrowing>, update: &Message<'_>) -> Box<Self> {
        Box::new(Self {
            narrowing,
            original: update.as_bytes().into(),
            class: update.head.question.as_ref().map_or(Class::IN, |zone| zone.class),
            has_own_prerequisites: update.header().count(Section::Answer) > 0,
            has_own_value_prerequisites: update
                .section(Section::Answer)
                .any(|record| !matches!(record.class, Class::ANY | Class::NONE)),
            answers: Vec::new(),
        })
    }

    /// The next thing to ask the server, until the update is ready to be sent.
    pub(super) fn next_question(&self) -> Option<Question> {
        let (name, qtype) = self.narrowing.look_ups.get(self.answers.len())?.clone();
        Some(Question { name, qtype, class: self.class })
    }

    /// Takes the reply to [`Self::next_question`]. An error counts as an empty answer.
    pub(super) fn take_answer(&mut self, reply: &Message<'_>) {
        let Some(question) = self.next_question() else { return };
        let at_name = |record: &Record<'_>| record.owner().as_ref() == Ok(&question.name);
        let records = reply.section(Section::Answer).filter(at_name);
        let answer = match self.narrowing.guarded.iter().find(|set| set.is_asked_by(&question)) {
            None => LookUpAnswer::Types(records.map(|record| record.rtype).collect()),
            Some(set) => records
                .filter(|record| record.rtype == set.rtype)
                .map(|record| record.expanded_rdata().ok().filter(|_| set.targets.admit(&record)))
                .collect::<Option<_>>()
                .map_or(LookUpAnswer::Foreign, LookUpAnswer::Granted),
        };
        self.answers.push(answer);
    }

    /// Writes the update without its signature, as far as the answers so far allow.
    pub(super) fn write(&self) -> Result<Frames, Failure> {
        let update = Message::scan(&self.original)?;
        let mut frames = Frames::default();
        let mut builder = frames.builder(Header::new(update.header().id, update.header().flags));
        builder.copy_filtered(&update, |record| record.section == Section::Answer)?;
        self.write_prerequisites(&mut builder);
        let mut deletions = self.narrowing.deletions.iter().peekable();
        let changes = update.records().filter(|record| record.section != Section::Answer);
        for (index, record) in changes.enumerate() {
            match deletions.next_if(|deletion| deletion.index == index) {
                Some(deletion) => {
                    let types = match self.answer_to(&deletion.owner, Type::ANY) {
                        Some(LookUpAnswer::Types(present)) => deletion.types(present),
                        _ => deletion.types(&[]),
                    };
                    builder.empty_records(Section::Authority, &deletion.owner, Class::ANY, &types);
                }
                None => builder.copy_record(&record)?,
            }
            if builder.len() > MAX_MESSAGE {
                return Err(Failure::RequestTooLarge);
            }
        }
        builder.commit();
        Ok(frames)
    }

    /// Demands that each guarded set is exactly as it was seen, or else that it does not exist.
    fn write_prerequisites(&self, builder: &mut MessageBuilder<'_>) {
        for set in &self.narrowing.guarded {
            match self.answer_to(&set.owner, set.rtype) {
                Some(LookUpAnswer::Granted(seen)) if !seen.is_empty() => {
                    for rdata in seen {
                        let kind = (set.rtype, self.class, 0);
                        builder.record(Section::Answer, &set.owner, kind, &[rdata]);
                    }
                }
                _ => builder.empty_records(Section::Answer, &set.owner, Class::NONE, &[set.rtype]),
            }
        }
    }

    /// Whether NXRRSET could mean that a set which was seen is only what a wildcard answers.
    pub(super) fn may_have_seen_wildcard(&self) -> bool {
        let is_seen =
            |answer: &_| matches!(answer, LookUpAnswer::Granted(seen) if !seen.is_empty());
        !self.has_own_value_prerequisites && self.answers.iter().any(is_seen)
    }

    /// Has the update demand from now on that none of the guarded sets exists.
    pub(super) fn assume_wildcards(&mut self) {
        for answer in &mut self.answers {
            if matches!(answer, LookUpAnswer::Granted(seen) if !seen.is_empty()) {
                *answer = LookUpAnswer::Foreign;
            }
        }
    }

    /// The denial that the server's `rcode` stands for, if a prerequisite of the proxy's caused it.
    /// Where one of the client's own may have, the client hears the server's word.
    pub(super) fn denial_behind(&self, rcode: Rcode) -> Option<Denial> {
        let mut guarded = self.narrowing.guarded.iter();
        let foreign = guarded.clone().find(|set| {
            matches!(self.answer_to(&set.owner, set.rtype), Some(LookUpAnswer::Foreign))
        });
        let set = match rcode {
            Rcode::YXRRSET if foreign.is_some() => foreign,
            Rcode::YXRRSET | Rcode::NXRRSET if !self.has_own_prerequisites => guarded.next(),
            _ => None,
        };
        set.map(|set| set.denial())
    }

    fn answer_to(&self, name: &Name, rtype: Type) -> Option<&LookUpAnswer> {
        let mut answers = self.narrowing.look_ups.iter().zip(&self.answers);
        answers
            .find(|((asked, qtype), _)| *qtype == rtype && asked == name)
            .map(|(_, answer)| answer)
    }
}
