//! The zones that `named.conf` does not spell out. Start at [`find`] and [`read_added_zones`].

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::acl::Acl;
use super::budget::MAX_BYTES;
use super::lists::ListReader;
use super::recovery::Recovery;
use super::source::{ConfFile, Error, Position};
use super::syntax::{self, Statement, StatementSink, all, first};
use super::{Options, Zone, ZoneKind};
use crate::util::files;
use crate::wire::Name;

/// The zones that one statement gives a view, and that the proxy cannot name.
pub struct UnlistedZones {
    /// Where they come from, in words that follow "the zones of".
    pub origin: String,
    /// Why the proxy does not know them.
    pub reason: String,
    /// For each kind that they can be of, a zone with no statement of its own. It has the root's name.
    pub examples: Vec<Zone>,
}

impl UnlistedZones {
    fn new(
        origin: String,
        reason: impl Into<String>,
        position: &Position,
        kinds: &[ZoneKind],
        primaries: Arc<Acl>,
    ) -> Self {
        let example = |&kind| Zone {
            name: Name::root(),
            kind,
            options: Options::new(position.clone(), Vec::new()),
            primaries: primaries.clone(),
            update_policy: None,
            in_view: None,
        };
        Self { origin, reason: reason.into(), examples: kinds.iter().map(example).collect() }
    }

    pub fn position(&self) -> &Position {
        &self.examples[0].options.position
    }
}

/// Finds the databases and catalogs of a view. `blocks` are its statements and those of `options`.
pub(super) fn find(blocks: [&[Statement]; 2], lists: &mut ListReader) -> Vec<UnlistedZones> {
    let origin = |keyword, it: &Statement| {
        format!("{keyword} \"{}\"", it.word(1).unwrap_or_default().escape_debug())
    };
    let mut found = Vec::new();
    for keyword in ["dyndb", "dlz"] {
        found.extend(all(blocks[0], keyword).map(|it| {
            let reason = "they are in the module's database";
            let kinds = &[ZoneKind::Primary];
            UnlistedZones::new(origin(keyword, it), reason, &it.position, kinds, Arc::default())
        }));
    }
    for it in innermost(blocks, "catalog-zones").into_iter().flat_map(Statement::children) {
        let reason = "the server learns of them from the catalog's records";
        let primaries = lists.primaries([it].into_iter(), &it.position);
        let origin = origin("catalog-zones", it);
        found.push(UnlistedZones::new(
            origin,
            reason,
            &it.position,
            &[ZoneKind::Secondary],
            primaries,
        ));
    }
    found
}

/// Gives `sink` the zones that `rndc addzone` has added to a view. There is a result if the view may have such
/// zones, and they cannot be read.
pub(super) fn read_added_zones(
    view: &str,
    blocks: [&[Statement]; 2],
    recovery: &mut Recovery<'_>,
    sink: StatementSink<'_>,
) -> Result<Option<UnlistedZones>, Error> {
    let Some(allowing) = innermost(blocks, "allow-new-zones") else { return Ok(None) };
    if !allowing.boolean()? {
        return Ok(None);
    }
    let reason = match added_zones_file(view, blocks, recovery) {
        Ok((path, file)) => match syntax::parse(path, file, recovery, sink) {
            Ok(_) => return Ok(None),
            Err(error) => format!("{}: {}", error.place, error.what),
        },
        Err(error) => error.to_string(),
    };
    let origin = "rndc addzone (allow-new-zones)".into();
    let kinds = &[ZoneKind::Primary, ZoneKind::Secondary];
    Ok(Some(UnlistedZones::new(origin, reason, &allowing.position, kinds, Arc::default())))
}

/// BIND names the file after the view, or after a digest if that name would not do. It is a database if BIND was
/// built with LMDB, and otherwise text.
fn added_zones_file(
    view: &str,
    blocks: [&[Statement]; 2],
    recovery: &mut Recovery<'_>,
) -> io::Result<(PathBuf, ConfFile)> {
    let value = |keyword| Some(Path::new(innermost(blocks, keyword)?.word(1)?));
    let directory = value("directory").unwrap_or(Path::new(""));
    let directory = directory.join(value("new-zones-directory").unwrap_or(Path::new("")));
    let digest = data_encoding::HEXLOWER.encode(&Sha256::digest(view));
    let is_plain = !view.contains(|it: char| it == '/' || it == '\\' || it.is_ascii_uppercase());
    let stems = [Some(&*digest), Some(&digest[..16]), is_plain.then_some(view)];
    for extension in ["nzd", "nzf"] {
        for stem in stems.into_iter().flatten() {
            let found = recovery.files.find(&format!("{stem}.{extension}"), Some(&directory));
            let Some(path) = found.ok().and_then(|mut paths| paths.pop()) else { continue };
            match recovery.files.read(&path, MAX_BYTES) {
                Ok(file) => return Ok((path, file)),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(files::error_at(&path, error)),
            }
        }
    }
    Err(io::Error::other("the server's directory has no .nzd or .nzf file for the view"))
}

fn innermost<'a>(blocks: [&'a [Statement]; 2], keyword: &str) -> Option<&'a Statement> {
    blocks.into_iter().find_map(|block| first(block, keyword))
}
