//! What `check` and `doctor` both find in the settings, without asking the server. Start at [`Review::of`].

use super::Result;
use super::api::ApiClient;
use super::settings::{self, FoundSettings};
use super::unit::ServiceUnit;
use crate::config::{self, ApiKeys, LoadedSettings};
use crate::named::{FaultKind, UnreadPart};
use crate::store::StoreSettings;
use crate::util::files::FileSnapshot;

/// Settings that load, and what is wrong with them all the same.
pub(super) struct Review {
    pub(super) loaded: LoadedSettings,
    pub(super) warnings: Vec<String>,
    /// The parts of `named.conf` that the service may not read. It goes on without them.
    pub(super) denied: Vec<String>,
    pub(super) errors: Vec<String>,
    /// The service's user, if it has been seen to read all files.
    pub(super) reader: Option<String>,
}

impl Review {
    pub(super) async fn of(found: FoundSettings) -> Result<Self> {
        let (loaded, diagnostics) = found.load()?;
        let mut warnings = diagnostics.warnings;
        warnings.extend(config::unusable_grants(&loaded.rules, &api_keys(&found, &loaded).await));
        let unread = loaded.unread.clone();
        let mut review =
            Self { loaded, warnings, denied: Vec::new(), errors: Vec::new(), reader: None };
        unread.iter().for_each(|part| review.add(part));
        review.read_as_service(&found, &diagnostics.files);
        Ok(review)
    }

    fn add(&mut self, part: &UnreadPart) {
        let is_denied = part.error.kind == FaultKind::Denied;
        let lines = if is_denied { &mut self.denied } else { &mut self.errors };
        lines.push(part.to_string());
    }

    /// Reads the settings once more, with the rights of the service, as root can read what that cannot.
    ///
    /// Someone who tries a `named.conf` by flags is about to give it to the service too. Their other files are
    /// their own.
    fn read_as_service(&mut self, found: &FoundSettings, files: &FileSnapshot) {
        let is_in_place = self.loaded.config.upstream.intercept().is_some();
        let installed =
            ServiceUnit::installed().into_iter().find(|it| it.is_in_place() == is_in_place);
        let Some(unit) = found.unit.as_ref().or(installed.as_ref()) else { return };
        let has_units_file = |sources| settings::has_same_file(&sources, &found.sources);
        let is_units =
            found.unit.is_some() || settings::sources_of(unit).is_some_and(has_units_file);
        if !is_units && (found.sources.file.is_some() || self.loaded.named.is_none()) {
            return;
        }
        let account = match unit.account() {
            Ok(account) if account.uid == rustix::process::geteuid().as_raw() => return,
            Ok(account) => account,
            Err(why) if is_units => return self.errors.push(why),
            Err(why) => return self.warnings.push(why),
        };
        let user = unit.user();
        let Some((loaded, diagnostics)) = account.run(|| found.sources.load()) else {
            return self
                .warnings
                .push(format!("only root can test whether user {user} may read the files"));
        };
        let faults = self.denied.len() + self.errors.len();
        for part in loaded.iter().flat_map(|loaded| &loaded.unread) {
            if self.loaded.unread.iter().all(|known| known.error.place != part.error.place) {
                self.add(part);
            }
        }
        if is_units {
            self.errors.extend(diagnostics.errors);
            let paths = files.files().filter(|path| files.had_file(path));
            let hidden = paths.filter_map(|path| Some((path.display(), unit.hides(path)?))).next();
            self.errors.extend(hidden.map(|(path, setting)| {
                format!("{path}: {setting} hides it from {}; move it to /etc/tsig-proxy", unit.name)
            }));
        }
        if loaded.is_some() && self.denied.len() + self.errors.len() == faults {
            self.reader = Some(user.into());
        }
    }
}

/// Asks the installed service for its API keys, if it runs.
async fn api_keys(found: &FoundSettings, loaded: &LoadedSettings) -> ApiKeys {
    if loaded.config.store == StoreSettings::Memory {
        return ApiKeys::Impossible;
    }
    let ask = async {
        let api = ApiClient::of_service(found)?;
        let keys = api.list_keys(&[("source", "api")]).await.ok()?;
        keys.iter().map(|key| key["name"].as_str()?.parse().ok()).collect::<Option<_>>()
    };
    ask.await.map_or(ApiKeys::Unknown, ApiKeys::Known)
}
