//! The flags that give an API key its grants.

use std::path::PathBuf;

use super::{Result, api};
use crate::policy::GrantSpec;
use serde::Deserialize;

#[derive(clap::Args)]
pub(super) struct GrantArgs {
    /// A file with a JSON list of grants, for a key that needs more than one
    #[arg(long, value_name = "FILE", conflicts_with = "allow")]
    grants_file: Option<PathBuf>,
    /// Grant these: update, transfer, notify, recursion, tkey, delegate
    #[arg(long, value_name = "RIGHTS", value_delimiter = ',')]
    allow: Option<Vec<String>>,
    /// Only in these zones
    #[arg(long, value_delimiter = ',', requires = "allow")]
    zones: Option<Vec<String>>,
    /// Only at these names; * is one or more labels, and a last label self is the key's name
    #[arg(long, value_delimiter = ',', requires = "allow")]
    names: Option<Vec<String>>,
    /// Not at these names
    #[arg(long, value_name = "NAMES", value_delimiter = ',', requires = "allow")]
    except_names: Option<Vec<String>>,
    /// Only for these record types
    #[arg(long, value_delimiter = ',', requires = "allow")]
    types: Option<Vec<String>>,
    /// Not for these record types
    #[arg(long, value_name = "TYPES", value_delimiter = ',', requires = "allow")]
    except_types: Option<Vec<String>>,
    /// Only over TLS
    #[arg(long, requires = "allow")]
    require_tls: bool,
    /// Only for PTR and SRV records that point at these names
    #[arg(long, value_name = "NAMES", value_delimiter = ',', requires = "allow")]
    targets: Option<Vec<String>>,
    /// Only from these networks
    #[arg(long, value_name = "NETWORKS", value_delimiter = ',', requires = "allow")]
    from: Option<Vec<String>>,
    /// Sign toward the upstream with this key
    #[arg(long, value_name = "NAME", requires = "allow")]
    upstream_key: Option<String>,
    /// A key that is negotiated under the grant cannot negotiate another
    #[arg(long, requires = "allow")]
    not_renewable: bool,
    /// The longest that such a key lasts
    #[arg(long, value_name = "TIME", requires = "allow")]
    max_lifetime: Option<String>,
    /// Only try the grant: log what it would refuse
    #[arg(long, requires = "allow")]
    trial: bool,
}

impl GrantArgs {
    /// The grants, or `None` if no flag gives any.
    pub(super) fn specs(self) -> Result<Option<Vec<GrantSpec>>> {
        if let Some(path) = self.grants_file {
            return api::read(&path, parse_grants).map(Some);
        }
        let Some(allow) = self.allow else { return Ok(None) };
        Ok(Some(vec![GrantSpec {
            allow,
            zones: self.zones,
            names: self.names,
            except_names: self.except_names,
            types: self.types,
            except_types: self.except_types,
            targets: self.targets,
            require_tls: self.require_tls,
            from: self.from,
            upstream_key: self.upstream_key,
            renewable: self.not_renewable.then_some(false),
            max_lifetime: self.max_lifetime,
            enforce: self.trial.then_some(false),
        }]))
    }
}

/// Reads a list of grants, or what `grants suggest --json` prints for one key.
fn parse_grants(text: &str) -> serde_json::Result<Vec<GrantSpec>> {
    #[derive(Deserialize)]
    struct SuggestionsFile {
        suggestions: [SuggestionInFile; 1],
    }
    #[derive(Deserialize)]
    struct SuggestionInFile {
        grants: Vec<GrantSpec>,
    }
    if !text.trim_start().starts_with('{') {
        return serde_json::from_str(text);
    }
    let SuggestionsFile { suggestions: [only] } = serde_json::from_str(text)?;
    Ok(only.grants)
}
