//! BIND's configuration: its keys, listeners, views, zones and ACLs. Start at [`NamedConf::load`].
//!
//! `syntax` turns files into statements, and `read` picks from those what bears on
//! who may do what. All other statements are skipped. `decide` applies the result to a request, and
//! `comparison` finds what would be decided differently behind a gate.
//!
//! The result need not be all that the server has: see [`View::unlisted`] and [`NamedConf::unread`].

mod acl;
mod budget;
pub mod comparison;
mod decide;
mod disk;
mod inherit;
mod key_references;
pub mod lexer;
mod listeners;
mod lists;
mod lmdb;
mod read;
mod recovery;
mod source;
mod syntax;
#[cfg(test)]
mod tests;
mod unlisted;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use zeroize::Zeroizing;

pub use self::acl::{Acl, Locality, Requester};
pub use self::decide::{AccessCheck, Action, ReceivedAs};
use self::disk::DiskFiles;
pub use self::key_references::{KeyReference, KeyReferences};
use self::recovery::Recovery;
pub use self::recovery::{KeptFiles, UnreadPart};
#[cfg(any(test, fuzzing))]
pub use self::source::ConfFile;
pub use self::source::{ConfFiles, Error, FaultKind, Position};
pub use self::unlisted::UnlistedZones;
use crate::util::files::FileSnapshot;
use crate::util::text::Place;
use crate::wire::Name;

/// How often the files are read again to get past a faulty statement. After that, only their earlier
/// texts count.
const MAX_RETRIES: usize = 16;

/// What a `named.conf` and the files that it includes say about who may do what.
pub struct NamedConf {
    /// Every `key` statement, at the top and in views.
    pub keys: Vec<KeyStatement>,
    /// Where the other statements name each key.
    pub key_references: KeyReferences,
    pub listeners: Vec<ListenStatement>,
    pub options: Options,
    /// The views of class IN. A configuration without views has one here, with no name.
    pub views: Vec<View>,
    /// How many `acl` statements there are.
    pub acl_count: usize,
    /// Where a list names an ACL that has no statement. The proxy cannot evaluate such a list.
    pub undefined_acls: Vec<Position>,
    pub limits: ServerLimits,
    /// The key that BIND makes at each start for `nsupdate -l`, if any zone or ACL accepts it.
    pub session_key: Option<SessionKey>,
    /// Whether the server itself agrees on keys by Diffie-Hellman.
    pub negotiates_keys: bool,
    /// The folder that the server takes for the root, if it has one.
    pub chroot: Option<PathBuf>,
    pub unread: Vec<UnreadPart>,
}

/// The values of `session-keyname` and `session-keyfile`.
pub struct SessionKey {
    pub name: Name,
    pub file: PathBuf,
}

/// The limits of BIND that the proxy keeps within.
#[derive(Clone, Copy)]
pub struct ServerLimits {
    /// The value of `tcp-clients`.
    pub tcp_clients: usize,
    /// The value of `recursive-clients`.
    pub recursive_clients: usize,
    /// The value of `transfers-out`.
    pub transfers: usize,
    /// The value of `update-quota`.
    pub updates: usize,
    /// The smallest `max-udp-size` of any view.
    pub max_udp_size: u16,
}

impl ServerLimits {
    /// What BIND does unless it is told otherwise.
    pub const DEFAULT: Self = Self {
        tcp_clients: 150,
        recursive_clients: 1000,
        transfers: 10,
        updates: 100,
        max_udp_size: 1232,
    };
}

impl NamedConf {
    /// Reads `main` and all that it includes, and adds their paths to `watched`. `earlier` is from the last
    /// reading, and the second result is for the next. This fails only if there is no such file as `main`.
    pub fn load(
        main: &Path,
        chroot: Option<&Path>,
        earlier: &KeptFiles,
        watched: &mut FileSnapshot,
    ) -> io::Result<(Self, KeptFiles)> {
        let (mut disk, main) = DiskFiles::new(main, chroot, watched)?;
        let (conf, kept) = Self::parse(&main, &mut disk, earlier)?;
        Ok((Self { chroot: chroot.map(Into::into), ..conf }, kept))
    }

    /// Like [`Self::load`], from `files`.
    pub fn parse(
        main: &Path,
        files: &mut dyn ConfFiles,
        earlier: &KeptFiles,
    ) -> io::Result<(Self, KeptFiles)> {
        let mut recovery = Recovery::new(files, earlier);
        if let Err(error) = recovery.read(main) {
            let fault = Error::of_io(Place::File(main.into()), &error, &error);
            let is_denied = fault.kind == FaultKind::Denied;
            match recovery.fall_back(main, fault) {
                Some(_) => {}
                None if is_denied => recovery.give_up(),
                None => return Err(error),
            }
        }
        let mut retries = 0..MAX_RETRIES;
        let conf = loop {
            match read::configuration(main, recovery.read(main)?, &mut recovery) {
                Ok(conf) => break conf,
                Err(error) => {
                    if !recovery.mend(error) || retries.next().is_none() {
                        recovery.give_up();
                    }
                }
            }
        };
        let (unread, kept) = recovery.finish();
        Ok((Self { unread, ..conf }, kept))
    }

    /// Whether some statements are missing here, as they could not be read.
    pub fn has_gaps(&self) -> bool {
        self.unread.iter().any(|part| !part.has_earlier_text)
    }

    /// Whether any statement that has been read, other than `controls`, names this key.
    pub fn uses_key(&self, name: &Name) -> bool {
        self.key_references.of(name).iter().any(|it| !is_in_controls(it))
    }

    /// Whether a key is there for `rndc` and, as far as can be seen, nothing else. Without a `controls` statement, the
    /// server uses the key that has rndc's default name.
    pub fn is_control_key(&self, name: &Name) -> bool {
        let references = self.key_references.of(name);
        (!references.is_empty() || is_rndc_key(name)) && references.iter().all(is_in_controls)
    }

    /// The zones of class IN, each with its view.
    pub fn zones(&self) -> impl Iterator<Item = (&View, &Zone)> {
        self.views.iter().flat_map(|view| view.zones.iter().map(move |zone| (view, zone)))
    }

    /// What gives each view zones that [`Self::zones`] lacks.
    pub fn unlisted_zones(&self) -> impl Iterator<Item = (&View, &UnlistedZones)> {
        self.views.iter().flat_map(|view| view.unlisted.iter().map(move |zones| (view, zones)))
    }
}

fn is_in_controls(reference: &KeyReference) -> bool {
    reference.statement == "controls"
}

/// Whether `name` is the one that `rndc-confgen` gives to its key.
pub fn is_rndc_key(name: &Name) -> bool {
    name.as_wire().eq_ignore_ascii_case(b"\x08rndc-key\0")
}

/// A `key` statement, whose algorithm and secret have not been checked.
pub struct KeyStatement {
    pub name: Name,
    pub algorithm: String,
    pub secret: Zeroizing<String>,
    pub position: Position,
}

/// A `listen-on` or `listen-on-v6` statement, or the default for one.
#[derive(Clone, Debug)]
pub struct ListenStatement {
    pub ipv6: bool,
    pub port: u16,
    addresses: Arc<Acl>,
    /// Whether the listener takes plain DNS. TLS, HTTP and PROXYv2 are left to the server.
    pub is_plain: bool,
    pub position: Position,
}

impl ListenStatement {
    /// Whether the server listens on `address`, if its host has that address.
    pub fn covers(&self, address: IpAddr) -> bool {
        let own = Requester { address, locality: Locality::SameHost, key: None };
        address.is_ipv6() == self.ipv6 && self.addresses.admits(&own)
    }

    /// Whether the listener may be on any address but loopback.
    pub fn is_for_other_hosts(&self) -> bool {
        let networks = self.addresses.networks().into_iter().map(|network| network.addr());
        let unnamed = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
        networks.chain(unnamed).any(|address| !address.is_loopback() && self.covers(address))
    }

    /// The single addresses that the statement spells out.
    pub fn named_addresses(&self) -> Vec<IpAddr> {
        let networks = self.addresses.networks().into_iter();
        let single = networks.filter(|network| network.prefix_len() == network.max_prefix_len());
        single.map(|network| network.addr()).filter(|&address| self.covers(address)).collect()
    }
}

/// A view of class IN.
pub struct View {
    pub name: Option<String>,
    pub options: Options,
    pub zones: Vec<Zone>,
    pub unlisted: Vec<UnlistedZones>,
}

/// A `zone` statement of class IN.
#[derive(Clone)]
pub struct Zone {
    pub name: Name,
    pub kind: ZoneKind,
    pub options: Options,
    /// The addresses from which a secondary takes its data, and NOTIFY.
    pub primaries: Arc<Acl>,
    pub update_policy: Option<Arc<UpdatePolicy>>,
    /// The view that defines the zone, if this statement only refers to it with `in-view`.
    pub in_view: Option<Box<str>>,
}

/// The server's role for a zone. A mirror zone counts as a secondary.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ZoneKind {
    Primary,
    Secondary,
    /// A zone that the server is no authority for, such as `hint` or `forward`.
    Other,
}

/// A zone's `update-policy`. Only its `grant` rules are kept.
pub struct UpdatePolicy {
    pub position: Position,
    pub rules: Arc<[UpdateRule]>,
    /// Whether this is `update-policy local`.
    is_local: bool,
}

/// Whom a `grant` of an `update-policy` is for.
#[derive(Debug, PartialEq, Eq, Hash)]
pub enum UpdateRule {
    /// A key's name, which may be a wildcard.
    Key(Name),
    /// The rule goes by the client's address, as `tcp-self` does.
    Address,
    /// The rule goes by a Kerberos principal, or asks another program.
    Principal,
}

impl UpdateRule {
    /// Whether the rule names `key`, exactly or by a wildcard.
    pub fn is_for(&self, key: &Name) -> bool {
        let Self::Key(pattern) = self else { return false };
        match pattern.parent() {
            Some(parent) if pattern.labels().next() == Some(b"*") => {
                key.is_within(&parent) && *key != parent
            }
            _ => pattern == key,
        }
    }
}

/// The statements of `options`, a view or a zone that depend on who asks.
#[derive(Clone)]
pub struct Options {
    /// Where the block begins.
    pub position: Position,
    settings: Box<[AclSetting]>,
}

impl Options {
    /// Keeps the first of `settings` for each clause.
    fn new(position: Position, mut settings: Vec<AclSetting>) -> Self {
        settings.sort_by_key(|setting| setting.clause);
        settings.dedup_by_key(|setting| setting.clause);
        Self { position, settings: settings.as_slice().into() }
    }

    pub fn get(&self, clause: Clause) -> Option<&AclSetting> {
        self.settings.iter().find(|setting| setting.clause == clause)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Clause, &AclSetting)> {
        self.settings.iter().map(|setting| (setting.clause, setting))
    }
}

/// The value of one [`Clause`] in an `options`, `view` or `zone` block.
#[derive(Clone)]
pub struct AclSetting {
    clause: Clause,
    pub position: Position,
    /// The list of a statement that takes one. It is empty for any other. Equal lists are shared.
    pub acl: Arc<Acl>,
    /// The one port at which the list admits anyone, if `allow-transfer` has one.
    pub port: Option<NonZeroU16>,
    /// Whether the statement has an effect. It has none if it says `no`, has an empty block, or
    /// limits no rate.
    pub enabled: bool,
}

/// The keyword of a statement whose effect depends on who asks.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, strum::Display, strum::EnumString,
)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
pub enum Clause {
    AllowNotify,
    AllowQuery,
    AllowQueryCache,
    AllowQueryCacheOn,
    AllowQueryOn,
    AllowRecursion,
    AllowRecursionOn,
    AllowTransfer,
    AllowUpdate,
    AllowUpdateForwarding,
    Blackhole,
    MatchClients,
    MatchDestinations,
    MatchRecursiveOnly,
    RateLimit,
    Recursion,
    RequireServerCookie,
    Sortlist,
}

impl Clause {
    /// Whether the statement tests the address that was asked, and not the client's.
    fn is_on_destination(self) -> bool {
        use Clause::*;
        matches!(self, AllowQueryOn | AllowQueryCacheOn | AllowRecursionOn | MatchDestinations)
    }

    fn is_inherited_by_zones(self) -> bool {
        use Clause::*;
        matches!(
            self,
            AllowNotify
                | AllowQuery
                | AllowQueryOn
                | AllowTransfer
                | AllowUpdate
                | AllowUpdateForwarding
        )
    }
}
