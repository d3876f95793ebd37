//! All that is known of one identity's requests. Start at [`KeyUsage::add`].
//!
//! The store holds these types' field names.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::addresses::AddressSet;
use super::names::{NameEntry, NameRange, NameSet};
use super::types::TypeSet;
use super::{is_default, push};
use crate::policy::Identity;
use crate::util::time::Timestamp;
use crate::wire::{Message, Name, Section, Type};

/// How many zones, and how many names, an activity lists.
const MAX_NAMES: usize = 64;

/// How many names an activity of queries lists. Every query is compared with them.
const MAX_QUERIED_NAMES: usize = 8;

/// How many of an update's names can each make a full set more general. That takes time, so the update's other
/// names count as all of its zone.
const MAX_JOINS: usize = 32;

/// Beyond this many activities, those of one kind are no longer told apart by their upstream key.
const MAX_ACTIVITIES: usize = 32;

/// What a request has used a key for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UseKind {
    Update,
    Transfer,
    Notify,
    Query,
    /// A query that the server's resolver has answered.
    Recursion,
    /// The negotiation of a key.
    Tkey,
    /// The negotiation of a key on behalf of a host.
    Delegate,
    /// A TKEY query that needs no grant: a GSS handshake, a ping or a deletion.
    FreeTkey,
    /// The exchange of a token for a key.
    Exchange,
    Other,
    /// The proxy has signed another client's request with the key.
    Upstream,
    /// A host has used a key that this one has negotiated for it.
    ByHost,
}

impl UseKind {
    /// The word for this in a listing.
    pub fn label(self) -> &'static str {
        match self {
            Self::Update => "update",
            Self::Transfer => "transfer",
            Self::Notify => "notify",
            Self::Query => "query",
            Self::Recursion => "recursion",
            Self::Tkey | Self::FreeTkey => "tkey",
            Self::Delegate | Self::ByHost => "delegate",
            Self::Exchange => "exchange",
            Self::Other => "other",
            Self::Upstream => "upstream",
        }
    }

    /// Whether the request's question is a zone.
    pub fn is_about_zone(self) -> bool {
        matches!(self, Self::Update | Self::Transfer | Self::Notify)
    }

    fn name_capacity(self) -> usize {
        if matches!(self, Self::Query | Self::Recursion) { MAX_QUERIED_NAMES } else { MAX_NAMES }
    }
}

/// One request whose signature was good.
#[derive(Clone, Copy)]
pub struct KeyUse<'a> {
    pub kind: UseKind,
    pub time: Timestamp,
    /// Whether the proxy or the server has refused the request.
    pub is_refused: bool,
    pub client: Option<IpAddr>,
    pub is_over_tls: bool,
    /// Whether the server has verified the signature, and not the proxy.
    pub is_passed_on: bool,
    /// The key that a grant has chosen for the request.
    pub upstream_key: Option<&'a Name>,
    /// The gateway that has negotiated the key, if the identity is a host's.
    pub gateway: Option<&'a Identity>,
    /// The zone, the name in a query, or the host of a delegation.
    pub subject: Option<&'a Name>,
    pub update: Option<&'a Message<'a>>,
}

impl KeyUse<'_> {
    /// A use that is only counted.
    pub fn counted(kind: UseKind, time: Timestamp) -> Self {
        Self {
            kind,
            time,
            is_refused: false,
            client: None,
            is_over_tls: false,
            is_passed_on: false,
            upstream_key: None,
            gateway: None,
            subject: None,
            update: None,
        }
    }
}

/// The use of one key, signer or principal, and of the keys that were negotiated from it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct KeyUsage {
    /// When the proxy first had a key from a file, or a reload last brought it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub added: Timestamp,
    #[serde(default, skip_serializing_if = "is_default")]
    first_used: Timestamp,
    #[serde(default, skip_serializing_if = "is_default")]
    last_used: Timestamp,
    #[serde(default, skip_serializing_if = "is_default")]
    pub gateway: Option<Identity>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub activities: Box<[KeyActivity]>,
}

/// The requests of one kind that went under one upstream key, or those of that kind that were refused.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyActivity {
    pub kind: UseKind,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_refused: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub upstream_key: Option<Box<Name>>,
    pub requests: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_all_over_tls: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_passed_on: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub addresses: AddressSet,
    /// The requests' [`KeyUse::subject`]s, unless they were refused.
    #[serde(default, skip_serializing_if = "is_default")]
    pub subjects: NameSet,
    /// What the updates have changed, unless they were refused.
    #[serde(default, skip_serializing_if = "is_default")]
    pub changes: NameSet,
    /// Whether an update had an additional record whose name is outside its zone, such as glue.
    #[serde(default, skip_serializing_if = "is_default")]
    pub has_outside_records: bool,
}

impl KeyUsage {
    pub fn added_at(added: Timestamp) -> Self {
        Self { added, ..Self::default() }
    }

    pub fn first_used(&self) -> Option<Timestamp> {
        (!self.activities.is_empty()).then_some(self.first_used)
    }

    pub fn last_used(&self) -> Option<Timestamp> {
        (!self.activities.is_empty()).then_some(self.last_used)
    }

    /// Whether the server has verified any of the requests, and not the proxy.
    pub fn is_passed_on(&self) -> bool {
        self.activities.iter().any(|activity| activity.is_passed_on)
    }

    #[inline]
    pub fn add(&mut self, key_use: &KeyUse<'_>) {
        let KeyUse { kind, time, is_refused, upstream_key, .. } = *key_use;
        self.note_times(time, time);
        if self.gateway.is_none() {
            self.gateway = key_use.gateway.cloned();
        }
        let activity = self.activity(kind, is_refused, upstream_key);
        activity.count(1, key_use.is_over_tls, key_use.is_passed_on);
        if let Some(client) = key_use.client {
            activity.addresses.add(client.to_canonical().into());
        }
        let Some(subject) = key_use.subject.filter(|_| !is_refused) else { return };
        activity.subjects.add(subject, &TypeSet::default(), kind.name_capacity());
        if let Some(update) = key_use.update {
            activity.add_changes(update, subject);
        }
    }

    /// Adds what another replica, or another stretch of time, has seen.
    pub fn merge(&mut self, other: &Self) {
        self.added = self.added.max(other.added);
        self.gateway = self.gateway.take().or_else(|| other.gateway.clone());
        for theirs in &other.activities {
            self.note_times(other.first_used, other.last_used);
            let ours =
                self.activity(theirs.kind, theirs.is_refused, theirs.upstream_key.as_deref());
            ours.count(theirs.requests, theirs.is_all_over_tls, theirs.is_passed_on);
            theirs.addresses.iter().for_each(|network| ours.addresses.add(network));
            ours.has_outside_records |= theirs.has_outside_records;
            for entry in theirs.subjects.iter() {
                ours.subjects.add_entry(entry.clone(), theirs.kind.name_capacity());
            }
            theirs
                .changes
                .iter()
                .for_each(|entry| ours.changes.add_entry(entry.clone(), MAX_NAMES));
        }
    }

    fn note_times(&mut self, first: Timestamp, last: Timestamp) {
        self.first_used = self.first_used().map_or(first, |own| own.min(first));
        self.last_used = self.last_used.max(last);
    }

    /// Finds the activity that such requests belong to, or begins it.
    #[inline]
    fn activity(
        &mut self,
        kind: UseKind,
        is_refused: bool,
        upstream_key: Option<&Name>,
    ) -> &mut KeyActivity {
        let is_full = self.activities.len() >= MAX_ACTIVITIES;
        let is_of_kind = |it: &KeyActivity| it.kind == kind && it.is_refused == is_refused;
        let is_same =
            |it: &KeyActivity| is_of_kind(it) && it.upstream_key.as_deref() == upstream_key;
        let found = self.activities.iter().position(is_same);
        let found =
            found.or_else(|| self.activities.iter().position(|it| is_full && is_of_kind(it)));
        let index = found.unwrap_or(self.activities.len());
        if found.is_none() {
            push(&mut self.activities, KeyActivity::new(kind, is_refused, upstream_key));
        }
        &mut self.activities[index]
    }
}

impl KeyActivity {
    fn new(kind: UseKind, is_refused: bool, upstream_key: Option<&Name>) -> Self {
        Self {
            kind,
            is_refused,
            upstream_key: upstream_key.cloned().map(Box::new),
            requests: 0,
            is_all_over_tls: true,
            is_passed_on: false,
            addresses: AddressSet::default(),
            subjects: NameSet::default(),
            changes: NameSet::default(),
            has_outside_records: false,
        }
    }

    fn count(&mut self, requests: u64, are_over_tls: bool, are_passed_on: bool) {
        self.requests = self.requests.saturating_add(requests);
        self.is_all_over_tls &= are_over_tls;
        self.is_passed_on |= are_passed_on;
    }

    /// Adds the records of `update` that a grant would have to cover.
    fn add_changes(&mut self, update: &Message<'_>, zone: &Name) {
        let mut joins = 0;
        for record in
            update.records().filter(|it| it.section != Section::Answer && it.rtype != Type::OPT)
        {
            let Some(owner) = record.owner().ok().filter(|owner| owner.is_within(zone)) else {
                self.has_outside_records |= record.section == Section::Additional;
                continue;
            };
            let was_full = self.changes.iter().len() >= MAX_NAMES;
            let is_new = self.changes.add(&owner, &[record.rtype].into_iter().collect(), MAX_NAMES);
            if is_new && was_full {
                joins += 1;
                if joins == MAX_JOINS {
                    let range = NameRange::below(zone.to_lowercase());
                    let whole_zone = NameEntry { range, types: TypeSet::default(), names: 0 };
                    self.changes.add_entry(whole_zone, MAX_NAMES);
                }
            }
        }
    }
}
