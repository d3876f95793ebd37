//! Makes the part of the Helm chart's schema that lists the settings, so that Helm refuses a
//! misspelt one. The names are those that the loader asks for. Start at [`config_schema`].
//!
//! The schema checks names only. The loader takes most values in several forms, such as a list
//! written as one text, and the chart must refuse nothing that would load.

use std::collections::BTreeSet;
use std::{env, fs};

use super::tests::{all_settings, load_with};

const SCHEMA: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/helm/tsig-proxy/values.schema.json");

/// The text around the part of the schema that is made here.
const START: &str = "\n    \"config\": ";
const END: &str = ",\n    \"keys\": ";

/// The schema of the chart's value `config`.
fn config_schema() -> String {
    table_schema("", &all_settings("")).replace('\n', "\n    ")
}

/// The schema of the table whose settings begin with `prefix`, among the dotted names in `settings`.
fn table_schema(prefix: &str, settings: &BTreeSet<String>) -> String {
    let mut fields =
        vec![r#""type": ["object", "null"]"#.into(), r#""additionalProperties": false"#.into()];
    let mut properties = Vec::new();
    let mut dotted = Vec::new();
    for name in names_in(prefix, settings) {
        let inner_prefix = format!("{prefix}{name}.");
        let inner_names = names_in(&inner_prefix, settings);
        let schema = if inner_names.is_empty() {
            "{}".into()
        } else if is_list_of_tables(&format!("{prefix}{name}")) {
            object(&[format!(r#""items": {}"#, table_schema(&inner_prefix, settings))])
        } else {
            // The chart writes a key such as `log.level` as it is, and TOML reads that as a path.
            dotted.push(format!(r#""^{name}\\.({})$": {{}}"#, inner_names.join("|")));
            table_schema(&inner_prefix, settings)
        };
        properties.push(format!(r#""{name}": {schema}"#));
    }
    fields.push(format!(r#""properties": {}"#, object(&properties)));
    if !dotted.is_empty() {
        fields.push(format!(r#""patternProperties": {}"#, object(&dotted)));
    }
    object(&fields)
}

/// The names of the settings and tables that come right after `prefix`.
fn names_in<'a>(prefix: &str, settings: &'a BTreeSet<String>) -> Vec<&'a str> {
    let names = settings.iter().filter_map(|name| name.strip_prefix(prefix)?.split('.').next());
    names.collect::<BTreeSet<_>>().into_iter().collect()
}

fn is_list_of_tables(name: &str) -> bool {
    let (_, diagnostics) = load_with(&format!("[{name}]"), &[], Vec::new());
    diagnostics.errors.iter().any(|error| error.contains(&format!("as [[{name}]]")))
}

/// A JSON object with each of `fields` on a line of its own.
fn object(fields: &[String]) -> String {
    format!("{{\n  {}\n}}", fields.join(",\n").replace('\n', "\n  "))
}

#[test]
fn the_chart_lists_exactly_the_settings_that_are_read() {
    let schema = fs::read_to_string(SCHEMA).unwrap();
    let (before, rest) = schema.split_once(START).unwrap();
    let (_, after) = rest.split_once(END).unwrap();
    let expected = format!("{before}{START}{}{END}{after}", config_schema());
    if env::var_os("UPDATE_CHART").is_some() {
        fs::write(SCHEMA, expected).unwrap();
    } else {
        assert!(schema == expected, "run: UPDATE_CHART=1 cargo test --lib chart_schema");
    }
}
