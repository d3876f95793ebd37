//! Puts a key into certbot's credentials, or into the environment of lego or external-dns.

use super::KeyFormat;
use super::edit::{Edit, KeyText, MergeError};
use crate::key::Hash;
use crate::key::file::item::Word;
use crate::key::file::variables::{
    CERTBOT, ClientVariables, EXTERNAL_DNS, LEGO, NEWER_LEGO, assignments,
};

/// Whether `line` sets a variable of any name, as a shell would read it.
pub(super) fn is_assignment(line: &str) -> bool {
    let line = line.trim_start().trim_start_matches("export ");
    line.split_once('=').is_some_and(|(name, _)| {
        !name.is_empty() && name.bytes().all(|octet| octet.is_ascii_alphanumeric() || octet == b'_')
    })
}

/// The format of a file of variables.
pub(super) fn format_of(text: &str) -> KeyFormat {
    if has_prefix(text, CERTBOT.prefix) { KeyFormat::Certbot } else { KeyFormat::Env }
}

pub(super) fn merge_certbot<'a>(text: &'a str, key: &KeyText) -> Result<Edit<'a>, MergeError> {
    let mut edit = Edit::new(text);
    let algorithm = key.algorithm.to_string().to_ascii_uppercase();
    let line = |name: &str, value: &str| format!("{} = {value}", name.to_ascii_lowercase());
    set_key(&mut edit, text, &CERTBOT, key, &algorithm, line)?;
    if !has_prefix(text, "DNS_RFC2136_SERVER") {
        edit.warnings.push("has no dns_rfc2136_server, which certbot needs".into());
    }
    Ok(edit)
}

/// Sets the variables of each program that the file has any variable for. A file with none gets those of
/// both lego and external-dns.
pub(super) fn merge_env<'a>(text: &'a str, key: &KeyText) -> Result<Edit<'a>, MergeError> {
    if key.algorithm.hash == Hash::Md5 {
        return Err("format env has no hmac-md5, which lego and external-dns have dropped".into());
    }
    let programs =
        [("RFC2136_", &LEGO), ("DNSUPDATE_", &NEWER_LEGO), ("EXTERNAL_DNS_", &EXTERNAL_DNS)];
    let programs = programs.into_iter().filter(|(prefix, _)| has_prefix(text, prefix));
    let mut clients: Vec<_> = programs.map(|(_, client)| client).collect();
    if clients.is_empty() {
        clients = vec![&LEGO, &EXTERNAL_DNS];
    }
    let is_exported = text.lines().any(|line| line.trim_start().starts_with("export "));
    let export = if is_exported { "export " } else { "" };
    let line = |name: &str, value: &str| format!("{export}{name}={value}");
    let mut edit = Edit::new(text);
    for client in clients {
        // lego 4 needs the final dot, and external-dns refuses it.
        let dot = if client.prefix == EXTERNAL_DNS.prefix { "" } else { "." };
        set_key(&mut edit, text, client, key, &format!("{}{dot}", key.algorithm), line)?;
    }
    edit.warnings.dedup();
    Ok(edit)
}

fn has_prefix(text: &str, prefix: &str) -> bool {
    assignments(text).any(|(name, _)| name.starts_with(prefix))
}

/// Sets the three variables of `client` wherever they are, and adds a `line` for each that is missing.
fn set_key<'a>(
    edit: &mut Edit<'a>,
    text: &'a str,
    client: &ClientVariables,
    key: &KeyText,
    algorithm: &str,
    line: impl Fn(&str, &str) -> String,
) -> Result<(), MergeError> {
    let own: Vec<_> =
        assignments(text).filter(|(name, _)| name.starts_with(client.prefix)).collect();
    let is_elsewhere = |(name, value): &&(String, Word<'_>)| {
        name.ends_with("_FILE") && !value.text.is_empty() || value.text.contains(['$', '`'])
    };
    if let Some((_, value)) = own.iter().find(is_elsewhere) {
        return Err(value.error("this takes the key from another file or a variable").into());
    }
    let fields =
        [(client.name, &*key.name), (client.algorithm, algorithm), (client.secret, &key.secret)];
    for (suffix, new) in fields {
        let variable = format!("{}{suffix}", client.prefix);
        let old: Vec<_> = own.iter().filter(|(name, _)| *name == variable).collect();
        if old.is_empty() {
            if let Some((_, continued)) = own.iter().find(|(_, value)| is_continued(text, *value)) {
                let what = format!("this line is part of a command, so add {variable} by hand");
                return Err(continued.error(what).into());
            }
            edit.append(line(&variable, new) + "\n");
        }
        for (_, value) in old {
            if suffix == client.name && !value.text.is_empty() && !key.has_name(value.text) {
                edit.warn_of_replacement(key);
            }
            set_value(edit, value.text, new);
        }
    }
    Ok(())
}

fn is_continued(text: &str, value: Word<'_>) -> bool {
    text.lines().nth(value.line - 1).is_some_and(|line| line.trim_end().ends_with('\\'))
}

fn set_value<'a>(edit: &mut Edit<'a>, old: &'a str, new: &str) {
    let (before, after) = edit.around(old);
    // An empty value is found just before its comment. A shell allows no space after the `=`.
    if old.is_empty() && after.starts_with('#') {
        edit.insert_after(before.trim_end(), new);
    } else {
        edit.replace(old, new);
    }
}
