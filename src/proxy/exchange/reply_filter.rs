//! Takes out of a reply what its client may not see. Start at [`filter`].
//!
//! Most of this keeps the server's cache from clients that may not use recursion. The server sees the proxy,
//! not the client. Even with RD cleared it answers from its cache, gives
//! cached referrals, follows a CNAME into the cache and adds cached addresses. AA covers only the
//! first name in a reply, so for any other name the proxy asks the server whether that is in one of
//! its own zones. A server that offers the proxy no recursion needs none of this.

use std::mem;

use crate::proxy::decision::Visibility;
use crate::wire::{Error, Flags, Message, Name, Question, Rcode, Record, Section, Type};

/// Bounds the questions about one reply. Resolvers give up on CNAME chains at about this length.
const MAX_PROOFS: usize = 12;

/// Whether a reply with these flags could hold anything that is not within `visibility`.
pub(super) fn needs_filtering(flags: Flags, visibility: Visibility) -> bool {
    !visibility.other_names || !visibility.recursion && may_be_from_cache(flags)
}

fn may_be_from_cache(flags: Flags) -> bool {
    flags.has(Flags::RA) || !flags.has(Flags::AA)
}

/// What to do with a reply.
pub(super) enum FilterAction {
    Pass,
    Refuse,
    /// Leave out the records at these offsets, which are in order.
    Trim {
        rcode: Rcode,
        drop: Vec<usize>,
    },
    /// Ask the server this question, and then filter the reply again.
    Ask(Question),
}

/// A reply held back until the upstream answers `question`.
pub(super) struct HeldReply {
    pub(super) question: Question,
    pub(super) reply: Vec<u8>,
    pub(super) proofs: Vec<ZoneProof>,
}

impl HeldReply {
    /// Adds the proof that `answer` gives, and returns the held reply with all its proofs.
    pub(super) fn take_with_proof(&mut self, answer: &Message<'_>) -> (Vec<u8>, Vec<ZoneProof>) {
        let name = self.question.name.clone();
        let is_own = answer.header().flags.has(Flags::AA);
        let zone = is_own.then(|| apex_in(answer, &name).unwrap_or_else(|| name.clone()));
        self.proofs.push(ZoneProof { name, zone });
        (mem::take(&mut self.reply), mem::take(&mut self.proofs))
    }
}

/// The server's word on whether a name is in one of its own zones.
pub(super) struct ZoneProof {
    name: Name,
    /// The upstream's zone that holds the name, if one does.
    zone: Option<Name>,
}

/// Decides how much of `reply` the client may see, given the `proofs` gathered so far.
pub(super) fn filter(
    reply: &Message<'_>,
    proofs: &[ZoneProof],
    visibility: Visibility,
) -> Result<FilterAction, Error> {
    let filter = ReplyFilter { reply, proofs };
    let is_cache_hidden = !visibility.recursion && may_be_from_cache(reply.header().flags);
    let action = if is_cache_hidden { filter.own_zones()? } else { FilterAction::Pass };
    // The asked name and its SOA are in a zone of the server's own, so keeping only those also hides the cache.
    match (action, &reply.head.question) {
        (FilterAction::Pass | FilterAction::Trim { .. }, Some(question))
            if !visibility.other_names =>
        {
            filter.asked_name(&question.name)
        }
        (action, _) => Ok(action),
    }
}

struct ReplyFilter<'a> {
    reply: &'a Message<'a>,
    proofs: &'a [ZoneProof],
}

impl ReplyFilter<'_> {
    /// Keeps the records of `name`, and the SOA by which a client finds its zone. Behind an alias, even the
    /// result code and that SOA are about another name.
    fn asked_name(&self, name: &Name) -> Result<FilterAction, Error> {
        let is_alias =
            self.reply.section(Section::Answer).any(|record| record.rtype == Type::CNAME);
        let rcode = if is_alias { Rcode::NOERROR } else { self.reply.header().flags.rcode() };
        self.trim(rcode, |record| {
            Ok(record.owner()? == *name || record.rtype == Type::SOA && !is_alias)
        })
    }

    fn own_zones(&self) -> Result<FilterAction, Error> {
        let reply = self.reply;
        let flags = self.reply.header().flags;
        let has = |rtype| reply.section(Section::Authority).find(|record| record.rtype == rtype);
        let is_answered = reply.header().count(Section::Answer) > 0
            || flags.rcode() == Rcode::NXDOMAIN
            || has(Type::SOA).is_some();
        match (&reply.head.question, has(Type::NS)) {
            (Some(question), _) if flags.has(Flags::AA) => self.authoritative(question),
            _ if is_answered => Ok(FilterAction::Refuse),
            (_, Some(delegation)) if flags.has(Flags::RA) => self.referral(&delegation.owner()?),
            _ => Ok(FilterAction::Pass),
        }
    }

    /// A referral is the upstream's own if the name above the cut is.
    fn referral(&self, cut: &Name) -> Result<FilterAction, Error> {
        let Some(parent) = cut.parent() else {
            return Ok(FilterAction::Refuse);
        };
        match self.zone_holding(&parent) {
            Ok(Some(zone)) => self.trim(Rcode::NOERROR, |record| within(record, zone)),
            Ok(None) => Ok(FilterAction::Refuse),
            Err(ask) => Ok(FilterAction::Ask(ask)),
        }
    }

    /// Follows the chain of CNAMEs, and cuts it where it leaves the upstream's zones.
    fn authoritative(&self, question: &Question) -> Result<FilterAction, Error> {
        let rcode = self.reply.header().flags.rcode();
        let mut name = question.name.clone();
        let mut target = None;
        for record in self.reply.records().filter(|record| record.section != Section::Additional) {
            let owner = record.owner()?;
            let in_answer = record.section == Section::Answer;
            if let Some(next) = target.take_if(|_| !in_answer || owner != name) {
                match self.zone_holding(&next) {
                    Ok(Some(_)) => name = next,
                    Ok(None) => return self.cut_at(record.start()),
                    Err(ask) => return Ok(FilterAction::Ask(ask)),
                }
            }
            let follows = !matches!(question.qtype, Type::CNAME | Type::ANY);
            if follows && in_answer && record.rtype == Type::CNAME && owner == name {
                target = Some(record.rdata().name()?);
            }
        }
        let trim_to = |zone: &Name| {
            self.trim(rcode, |record| {
                Ok(record.section != Section::Additional || within(record, zone)?)
            })
        };
        if let Some(apex) = apex_in(self.reply, &name) {
            return trim_to(&apex);
        }
        // Under `minimal-responses no-auth` the reply names no zone, so the server has to say which it is.
        match (trim_to(&name)?, self.zone_holding(&name)) {
            (FilterAction::Trim { .. }, Ok(Some(zone))) => trim_to(zone),
            (FilterAction::Trim { .. }, Err(ask)) => Ok(FilterAction::Ask(ask)),
            (action, _) => Ok(action),
        }
    }

    /// Drops the records from `offset` on, except the DNSSEC proof that a wildcard answer needs.
    fn cut_at(&self, offset: usize) -> Result<FilterAction, Error> {
        let kept = self.reply.records().take_while(|record| record.start() < offset);
        let signature = kept.filter(|record| record.rtype == Type::RRSIG).last();
        let zone = signature.map(|signature| signature.signer()).transpose()?;
        self.trim(Rcode::NOERROR, |record| {
            let covered = match record.rtype {
                Type::RRSIG => Type(record.rdata().u16()?),
                rtype => rtype,
            };
            let is_proof =
                record.section == Section::Authority && matches!(covered, Type::NSEC | Type::NSEC3);
            match &zone {
                Some(zone) if is_proof => within(record, zone),
                _ => Ok(record.start() < offset),
            }
        })
    }

    fn trim(
        &self,
        rcode: Rcode,
        keep: impl Fn(&Record<'_>) -> Result<bool, Error>,
    ) -> Result<FilterAction, Error> {
        let mut drop = Vec::new();
        for record in self.reply.records() {
            if record.rtype != Type::OPT && !keep(&record)? {
                drop.push(record.start());
            }
        }
        let is_unchanged = drop.is_empty() && rcode == self.reply.header().flags.rcode();
        Ok(if is_unchanged { FilterAction::Pass } else { FilterAction::Trim { rcode, drop } })
    }

    /// The server's zone that holds `name`, or the question that would find it out. The question is
    /// for a CNAME, because the server follows no alias to answer that.
    fn zone_holding(&self, name: &Name) -> Result<Option<&Name>, Question> {
        match self.proofs.iter().find(|proof| proof.name == *name) {
            Some(proof) => Ok(proof.zone.as_ref()),
            None if self.proofs.len() == MAX_PROOFS => Ok(None),
            None => Err(Question::new(name.clone(), Type::CNAME)),
        }
    }
}

fn within(record: &Record<'_>, zone: &Name) -> Result<bool, Error> {
    Ok(record.owner()?.is_within(zone))
}

/// The apex that an authoritative reply about `name` shows, if it shows one.
fn apex_in(reply: &Message<'_>, name: &Name) -> Option<Name> {
    let apexes = reply
        .section(Section::Authority)
        .filter(|record| matches!(record.rtype, Type::SOA | Type::NS));
    apexes.filter_map(|record| record.owner().ok()).find(|apex| name.is_within(apex))
}
