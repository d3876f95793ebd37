//! Rewrites an update so that it can do no more than its grants allow.
//!
//! Start at [`NarrowedUpdate::write_look_up`] and [`NarrowedUpdate::write`]. The proxy first asks the
//! server what it needs to know, and then sends the update once. The answers only choose among safe
//! updates: a wrong one makes a prerequisite fail, or leaves a record undeleted.
//!
//! A query can be answered by a wildcard, or in part. So what it shows is confirmed by an update that
//! has only prerequisites, which the server checks exactly and which changes nothing.

use std::collections::VecDeque;

use crate::policy::{Denial, Guard, Narrowing, deletes_name};
use crate::proxy::failure::Failure;
use crate::wire::{
    Class, Flags, Frames, Header, MAX_MESSAGE, Message, MessageBuilder, Name, Opcode, Question,
    Rcode, Record, Section, Type,
};

/// An update that is to be narrowed, and what the server has said about the names in it.
pub(super) struct NarrowedUpdate {
    narrowing: Box<Narrowing>,
    original: Box<[u8]>,
    zone: Question,
    has_own_prerequisites: bool,
    /// Whether the update would be too long if it named every type that may be at each name.
    is_long: bool,
    look_ups: VecDeque<LookUp>,
    /// What is known of each of the narrowing's deletions, in their order.
    names: Vec<KnownTypes>,
    /// The data of each guarded set, if it exists and its guard accepts it.
    sets: Vec<Option<Vec<Vec<u8>>>>,
    /// What the update demands to be absent. This is known once all of the above is.
    absences: Vec<Absence>,
    /// The place among `absences` of one that the server has shown not to hold.
    failing: Option<usize>,
}

/// One thing to ask the server. A number is a place in the list that the variant is about.
#[derive(Clone, Copy)]
enum LookUp {
    /// Which types does a deleted name have?
    Types(usize),
    /// Does a deleted name lack every type that matters and that the server has not shown?
    NoOtherTypes(usize),
    /// What does a guarded set hold?
    Set(usize),
    /// Are the records that the server has shown a guarded set itself, and not a wildcard's?
    IsSet(usize),
    /// Do all absences hold? If not, the client is to hear which does not.
    AllAbsent,
    Absent(usize),
}

#[derive(Clone, Default)]
struct KnownTypes {
    shown: Vec<Type>,
    is_complete: bool,
}

/// Types that a name must not have, and why the update is refused if it does.
struct Absence {
    owner: Name,
    types: Vec<Type>,
    denial: Denial,
}

impl NarrowedUpdate {
    pub(super) fn new(narrowing: Box<Narrowing>, update: &Message<'_>) -> Box<Self> {
        let zone = update.head.question.clone();
        let mut narrowed = Box::new(Self {
            names: vec![KnownTypes::default(); narrowing.deletions.len()],
            sets: vec![None; narrowing.guarded.len()],
            narrowing,
            original: update.as_bytes().into(),
            zone: zone.unwrap_or_else(|| Question::new(Name::root(), Type::SOA)),
            has_own_prerequisites: update.header().count(Section::Answer) > 0,
            is_long: false,
            look_ups: VecDeque::new(),
            absences: Vec::new(),
            failing: None,
        });
        narrowed.plan_look_ups();
        narrowed
    }

    fn plan_look_ups(&mut self) {
        self.absences = self.find_absences();
        // Half of the message is kept free for the records that the look-ups will add.
        self.is_long = !self.write().is_ok_and(|update| update.first().len() <= MAX_MESSAGE / 2);
        for (index, deletion) in self.narrowing.deletions.values().enumerate() {
            if self.is_long || deletion.needs_types() {
                self.look_ups.push_back(LookUp::Types(index));
            }
        }
        for (index, guard) in self.narrowing.guarded.values().enumerate() {
            if !matches!(guard, Guard::AllNsDeleted) {
                self.look_ups.push_back(LookUp::Set(index));
            }
        }
        if self.look_ups.is_empty() {
            self.plan_absences();
        }
    }

    /// Settles what must be absent. A look-up must tell a failure of one such prerequisite from that of
    /// another, or of one of the client's own.
    fn plan_absences(&mut self) {
        self.absences = self.find_absences();
        if self.absences.len() + usize::from(self.has_own_prerequisites) > 1
            && !self.absences.is_empty()
        {
            self.look_ups.push_back(LookUp::AllAbsent);
        }
    }

    fn find_absences(&self) -> Vec<Absence> {
        let mut absences = Vec::new();
        for ((set, guard), data) in self.narrowing.guarded.iter().zip(&self.sets) {
            if data.is_none() {
                let types = vec![guard.harmless_without(set)];
                absences.push(Absence { owner: set.0.clone(), types, denial: guard.denial(set) });
            }
        }
        for (index, (owner, deletion)) in self.narrowing.deletions.iter().enumerate() {
            let mut types = self.types_at(index);
            types.retain(|&rtype| deletion.is_obstacle(rtype, *owner == self.zone.name));
            if !types.is_empty() {
                let denial = Denial::StaysInTheWay(owner.clone());
                absences.push(Absence { owner: owner.clone(), types, denial });
            }
        }
        absences
    }

    /// The types that a deleted name may have when the server comes to its deletion.
    fn types_at(&self, index: usize) -> Vec<Type> {
        let deletion = &self.narrowing.deletions[index];
        let KnownTypes { shown, is_complete } = &self.names[index];
        let mut types = deletion.possible_types(shown);
        if *is_complete {
            types.retain(|rtype| shown.contains(rtype) || deletion.added.contains(rtype));
        }
        types
    }

    /// The opcode and the question of the next look-up, until the update is ready to be sent.
    pub(super) fn next_look_up(&self) -> Option<(Opcode, Question)> {
        let (name, qtype) = match *self.look_ups.front()? {
            LookUp::Types(index) => {
                (self.narrowing.deletions.get_index(index)?.0.clone(), Type::ANY)
            }
            LookUp::Set(index) => self.narrowing.guarded.get_index(index)?.0.clone(),
            _ => return Some((Opcode::UPDATE, self.zone.clone())),
        };
        Some((Opcode::QUERY, Question { name, qtype, class: self.zone.class }))
    }

    pub(super) fn has_look_up(&self) -> bool {
        !self.look_ups.is_empty()
    }

    /// Begins the message of [`Self::next_look_up`].
    pub(super) fn write_look_up<'a>(
        &self,
        id: u16,
        out: &'a mut Frames,
    ) -> Option<MessageBuilder<'a>> {
        let (opcode, question) = self.next_look_up()?;
        let mut builder = out.builder(Header::new(id, Flags::from(opcode)));
        builder.question(&question);
        match *self.look_ups.front()? {
            LookUp::Types(_) | LookUp::Set(_) => {}
            LookUp::NoOtherTypes(index) => {
                let (owner, deletion) = self.narrowing.deletions.get_index(index)?;
                let mut others = self.types_at(index);
                others.retain(|&rtype| {
                    !self.names[index].shown.contains(&rtype)
                        && (deletion.deletes(rtype) || deletion.is_obstacle(rtype, false))
                });
                builder.empty_records(Section::Answer, owner, Class::NONE, &others);
            }
            LookUp::IsSet(index) => self.require_set(index, &mut builder),
            LookUp::AllAbsent => self.absences.iter().for_each(|it| it.require(&mut builder)),
            LookUp::Absent(index) => self.absences[index].require(&mut builder),
        }
        Some(builder)
    }

    /// Whether an answer that came over UDP may say less than one over TCP would. BIND's `minimal-any`
    /// shows one type, without TC.
    pub(super) fn may_be_cut_short(&self, reply: &Message<'_>) -> bool {
        let mut types = reply.section(Section::Answer).map(|record| record.rtype);
        let has_one_type =
            types.next().is_some_and(|first| first != Type::CNAME && types.all(|it| it == first));
        matches!(self.look_ups.front(), Some(LookUp::Types(_))) && has_one_type
    }

    /// Takes the reply to [`Self::next_look_up`]. An error counts as an empty answer.
    pub(super) fn take_answer(&mut self, reply: &Message<'_>) {
        let (Some((_, question)), Some(look_up)) = (self.next_look_up(), self.look_ups.pop_front())
        else {
            return;
        };
        // The NS records of a delegation come as a referral.
        let records = reply.records().filter(|record| {
            (record.section == Section::Answer || record.rtype == Type::NS)
                && record.owner().as_ref() == Ok(&question.name)
        });
        let rcode = reply.header().flags.rcode();
        match look_up {
            LookUp::Types(index) => {
                self.names[index].shown = records.map(|record| record.rtype).collect();
                self.names[index].shown.dedup();
                if self.is_long {
                    self.look_ups.push_front(LookUp::NoOtherTypes(index));
                }
            }
            LookUp::NoOtherTypes(index) => self.names[index].is_complete = rcode == Rcode::NOERROR,
            LookUp::Set(index) => {
                let set: Vec<Record<'_>> =
                    records.filter(|it| it.rtype == question.qtype).collect();
                if !set.is_empty() && self.narrowing.guarded[index].accepts(&set) {
                    self.sets[index] = set.iter().map(|it| it.expanded_rdata().ok()).collect();
                    self.look_ups.push_front(LookUp::IsSet(index));
                }
            }
            LookUp::IsSet(index) if rcode == Rcode::NXRRSET => self.sets[index] = None,
            LookUp::IsSet(_) => {}
            LookUp::AllAbsent if rcode == Rcode::YXRRSET => {
                return self.look_ups.extend((0..self.absences.len()).map(LookUp::Absent));
            }
            LookUp::Absent(index) if rcode == Rcode::YXRRSET => {
                self.failing = Some(index);
                return self.look_ups.clear();
            }
            LookUp::AllAbsent | LookUp::Absent(_) => return,
        }
        if self.look_ups.is_empty() {
            self.plan_absences();
        }
    }

    /// Writes the update without its signature, as far as the answers so far allow.
    pub(super) fn write(&self) -> Result<Frames, Failure> {
        let update = Message::scan(&self.original)?;
        let mut frames = Frames::default();
        let mut builder = frames.builder(Header::new(update.header().id, update.header().flags));
        builder.copy_filtered(&update, |record| record.section == Section::Answer)?;
        (0..self.sets.len()).for_each(|index| self.require_set(index, &mut builder));
        self.absences.iter().for_each(|absence| absence.require(&mut builder));
        for record in update.records().filter(|record| record.section != Section::Answer) {
            let owner = record.owner()?;
            match self.narrowing.deletions.get_full(&owner) {
                Some((index, _, deletion)) if deletes_name(&record) => {
                    let mut types = self.types_at(index);
                    types.retain(|&rtype| deletion.deletes(rtype));
                    builder.empty_records(Section::Authority, &owner, Class::ANY, &types);
                }
                _ => builder.copy_record(&record)?,
            }
            if builder.len() > MAX_MESSAGE {
                return Err(Failure::RequestTooLarge);
            }
        }
        builder.commit();
        Ok(frames)
    }

    /// Demands that a guarded set is exactly as it was seen, if it was.
    fn require_set(&self, index: usize, builder: &mut MessageBuilder<'_>) {
        let Some(((owner, rtype), _)) = self.narrowing.guarded.get_index(index) else { return };
        for rdata in self.sets[index].iter().flatten() {
            builder.record(Section::Answer, owner, (*rtype, self.zone.class, 0), &[rdata]);
        }
    }

    /// The denial that the server's `rcode` stands for, if a prerequisite of the proxy's caused it.
    /// Where one of the client's own may have, the client hears the server's word.
    pub(super) fn denial_behind(&self, rcode: Rcode) -> Option<Denial> {
        match (rcode, self.failing) {
            (Rcode::YXRRSET, Some(index)) => Some(self.absences[index].denial.clone()),
            _ if self.has_own_prerequisites => None,
            (Rcode::YXRRSET, None) => Some(self.absences.first()?.denial.clone()),
            (Rcode::NXRRSET, _) => {
                let index = self.sets.iter().position(Option::is_some)?;
                self.narrowing.guarded.get_index(index).map(|(set, guard)| guard.denial(set))
            }
            _ => None,
        }
    }
}

impl Absence {
    fn require(&self, builder: &mut MessageBuilder<'_>) {
        builder.empty_records(Section::Answer, &self.owner, Class::NONE, &self.types);
    }
}
