//! The `check` command, which says whether the settings are valid, and what they amount to.

use std::io::{self, Write};

use super::Result;
use super::review::Review;
use super::settings::{self, SettingsArgs};
use crate::config;
use crate::util::text::Diagnostics;

pub(super) async fn run(args: SettingsArgs) -> Result {
    let Review { loaded, warnings, denied, mut errors, reader } = Review::of(args.find()).await?;
    let differences = config::differences(&loaded);
    for lines in [warnings, denied, differences.warnings] {
        settings::print("warning", &lines)?;
    }
    errors.extend(differences.errors);
    if !errors.is_empty() {
        return Err(Diagnostics { errors, ..Diagnostics::default() }.into());
    }
    let readable = reader.map(|user| format!("user {user} may read the files"));
    for line in config::describe(&loaded).into_iter().chain(readable) {
        writeln!(io::stdout(), "ok: {line}")?;
    }
    Ok(())
}
