//! A request that an operator asks about, but nobody has sent. Start at [`AccessQuestion`].

use std::net::{IpAddr, SocketAddr};
use std::{fmt, iter};

use crate::policy::{Grant, Identity};
use crate::wire::{Class, Flags, Frames, Header, Name, Opcode, Question, Section, Type};

/// Who would ask for what. Only `action` is required.
#[derive(Clone, Debug, Default)]
pub struct AccessQuestion {
    /// A key's name or an identity. Without one, the client does not sign.
    pub identity: Option<Identity>,
    /// Without an address, only the rules that admit every address apply.
    pub from: Option<IpAddr>,
    pub is_over_tls: bool,
    pub action: RequestKind,
    pub zone: Option<Name>,
    pub name: Option<Name>,
    /// Without a type, an update deletes every type at its name.
    pub rtype: Option<Type>,
    /// What an update's PTR or SRV record points at.
    pub target: Option<Name>,
    /// Whether an update deletes the records, and does not add one.
    pub deletes: bool,
}

/// What a client would do.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, strum::Display, strum::EnumString, strum::VariantNames,
)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum RequestKind {
    #[default]
    Query,
    Recursion,
    Update,
    Transfer,
    Notify,
    Tkey,
    Delegate,
}

impl AccessQuestion {
    /// Reads a client's address, also with the port and whatever else a log line or the status page has after it.
    pub fn parse_address(text: &str) -> Result<IpAddr, &'static str> {
        let word = text
            .trim()
            .trim_start_matches("client=")
            .split([',', ' ', '#'])
            .next()
            .unwrap_or_default();
        let address = word.parse::<SocketAddr>().map(|it| it.ip()).or_else(|_| word.parse());
        address
            .map(|it| it.to_canonical())
            .map_err(|_| "expected an IP address, with or without a port")
    }

    /// Checks that the parts fit the action. An error names the part that is at fault.
    pub fn check(&self) -> Result<(), (&'static str, String)> {
        let action = self.action;
        let is_update = self.action == RequestKind::Update;
        let is_about_zone = matches!(action, RequestKind::Transfer | RequestKind::Notify);
        let has_type = is_update || matches!(action, RequestKind::Query | RequestKind::Recursion);
        let has_target = is_update && matches!(self.rtype, Some(Type::PTR | Type::SRV));
        let is_in_zone = |zone| self.name.as_ref().is_none_or(|name| name.is_within(zone));
        let (part, what) = match (&self.zone, &self.name) {
            (None, None) if is_update || is_about_zone => {
                ("zone", format!("{action} needs a zone"))
            }
            (_, None) if action == RequestKind::Delegate => {
                ("name", "delegate needs a host".into())
            }
            (_, None) if is_update && self.rtype.is_some() => {
                ("name", "a type needs a name".into())
            }
            (Some(zone), Some(name)) if is_about_zone && zone != name => {
                ("name", format!("{action} is of a whole zone"))
            }
            (Some(zone), _) if !is_in_zone(zone) => {
                ("name", format!("it is not in zone {zone}; write the whole name"))
            }
            _ if self.rtype.is_some() && !has_type => ("type", format!("{action} takes none")),
            _ if self.rtype.is_some_and(|rtype| rtype.is_meta() && rtype != Type::ANY) => {
                ("type", "a zone cannot hold it".into())
            }
            _ if self.target.is_some() && !has_target => {
                ("target", "only an update of a PTR or SRV record has one".into())
            }
            _ if self.deletes && !is_update => ("delete", "only an update deletes".into()),
            _ => return Ok(()),
        };
        Err((part, what))
    }

    /// Supplies what a client with `grants` would know: an update's zone, and a record's target.
    pub(super) fn fill_in(&mut self, grants: &[&Grant]) {
        let (RequestKind::Update, Some(name)) = (self.action, &self.name) else { return };
        let ancestors: Vec<_> = iter::successors(Some(name.clone()), Name::parent).collect();
        let granted = || grants.iter().flat_map(|grant| grant.zones.iter().flatten());
        let named = ancestors.iter().find(|&zone| granted().any(|it| it.exact() == Some(zone)));
        let matched = ancestors
            .iter()
            .rfind(|zone| granted().any(|it| it.matches(zone, self.identity.as_ref())));
        self.zone = self.zone.as_ref().or(named).or(matched).or(ancestors.get(1)).cloned();
        if matches!(self.rtype, Some(Type::PTR | Type::SRV)) && !self.deletes {
            let own_name = self.identity.as_ref().and_then(Identity::own_name);
            self.target.get_or_insert(own_name.unwrap_or_else(|| name.clone()));
        }
    }

    /// The name that the request is about.
    pub(super) fn subject(&self) -> &Name {
        self.name.as_ref().or(self.zone.as_ref()).unwrap_or(Name::root_ref())
    }

    /// The message that such a client would send, as far as the policy looks at it.
    pub(super) fn to_message(&self) -> Frames {
        let mut frames = Frames::default();
        let subject = self.subject();
        let asked = self.rtype.unwrap_or(Type::A);
        let (flags, name, qtype) = match self.action {
            RequestKind::Query => (Flags::NONE, subject, asked),
            RequestKind::Recursion => (Flags::RD, subject, asked),
            RequestKind::Update => {
                (Opcode::UPDATE.into(), self.zone.as_ref().unwrap_or(subject), Type::SOA)
            }
            RequestKind::Transfer => (Flags::NONE, subject, Type::AXFR),
            RequestKind::Notify => (Opcode::NOTIFY.into(), subject, Type::SOA),
            RequestKind::Tkey | RequestKind::Delegate => (Flags::NONE, subject, Type::TKEY),
        };
        let mut builder = frames.builder(Header::new(0, flags));
        builder.question(&Question::new(name.clone(), qtype));
        if let (RequestKind::Update, Some(owner)) = (self.action, &self.name) {
            let rtype = self.rtype.unwrap_or(Type::ANY);
            let target = self.target.as_ref().map(Name::as_wire);
            let class = match (self.deletes || rtype == Type::ANY, target) {
                (false, _) => Class::IN,
                (true, Some(_)) => Class::NONE,
                (true, None) => Class::ANY,
            };
            // An SRV record's priority, weight and port come before its target.
            let fixed: &[u8] = if rtype == Type::SRV && target.is_some() { &[0; 6] } else { &[] };
            let data = [fixed, target.unwrap_or_default()];
            builder.record(Section::Authority, owner, (rtype, class, 0), &data);
        }
        builder.commit();
        frames
    }
}

impl fmt::Display for AccessQuestion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let action = self.action;
        let subject = self.subject();
        match (action, &self.name, self.rtype.filter(|&rtype| rtype != Type::ANY)) {
            (RequestKind::Update, Some(_), None) => {
                write!(f, "deletion of every type at {subject}")
            }
            (RequestKind::Update, _, Some(rtype)) if self.deletes => {
                write!(f, "deletion of {subject} {rtype}")
            }
            (RequestKind::Update, _, Some(rtype)) => write!(f, "update of {subject} {rtype}"),
            (RequestKind::Update | RequestKind::Transfer | RequestKind::Notify, ..) => {
                write!(f, "{action} of zone {subject}")
            }
            (RequestKind::Tkey, ..) => action.fmt(f),
            _ => write!(f, "{action} for {subject}"),
        }?;
        if let Some(target) = &self.target {
            write!(f, " {target}")?;
        }
        if let (RequestKind::Update, Some(zone), Some(_)) = (action, &self.zone, &self.name) {
            write!(f, " in zone {zone}")?;
        }
        match &self.identity {
            Some(identity) => write!(f, " by {identity}"),
            None => f.write_str(" without a key"),
        }?;
        if let Some(from) = self.from {
            write!(f, " from {from}")?;
        }
        f.write_str(if self.is_over_tls { " over TLS" } else { "" })
    }
}
